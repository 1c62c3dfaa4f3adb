"""The methods by name, the choice among them, and giving up on one that leads nowhere."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from femfg.discretization.interface import Property, Response, Stage, SweepFailed
from femfg.discretization.system import System
from femfg.errors import InputError, Unserved
from femfg.iteration import convex, mu_search
from femfg.iteration.anderson import Anderson
from femfg.iteration.descent import Descent
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.newton import Newton
from femfg.iteration.solver import INTERMEDIATE_TOLERANCE, Solver
from femfg.iteration.stages import single_sweep, staged
from femfg.iteration.steady import steady_state

logger = logging.getLogger(__name__)


class Method(NamedTuple):
    sweeps: Callable[[System, Response | None], Iterator[Iterate]]
    requires: tuple[Property, ...]


def _staged(solver: type[Solver]) -> Method:
    return Method(partial(staged, solver), solver.requires)


METHODS = {
    "anderson": _staged(Anderson),
    "descent": _staged(Descent),
    "newton": _staged(Newton),
    "convex": Method(convex.convex, convex.REQUIRES),
    "mu-search": Method(mu_search.mu_search, mu_search.REQUIRES),
}
_FAST = 6.0
"""The radians of turning from which a frozen flow costs more sweeps than descent does."""
_STIFF = 100.0
"""The gain from which mixing takes longer than Newton's direct steps."""
_LONG = 3000.0
"""The running gain from which it takes longer than Newton's steps by GMRES."""
_ATTEMPTS = 2
"""Where two methods fail, so does a third as a rule, unless it is the convex one."""
_VERDICT, _INTERVAL = 100, 25
"""From this sweep on, a run ends if two iterates this far apart fail a health check. One may only
because its stage has just begun."""
_TRIAL = 100
"""The sweeps in which a second method must come twice as near as the first one did."""
_USABLE = 0.01
"""The residual under which a stalled iterate is a better start for the convex method than none."""


def _method(name: str) -> Method:
    """Return a built-in method, or a subclass of `Solver` by its module and name."""
    if name in METHODS:
        return METHODS[name]
    solvers: list[type[Solver]] = [Solver]  # type: ignore[type-abstract]
    for solver in solvers:
        solvers += solver.__subclasses__()
    for solver in reversed(solvers):
        if f"{solver.__module__}.{solver.__qualname__}" == name:
            return _staged(solver)
    raise InputError(f"method: there is no subclass {name} of Solver. Import its module first")


def obstacle(system: System, method: str) -> str | None:
    """Return why a method cannot serve a game, if it cannot."""
    return next(filter(None, map(system.lacks, _method(method).requires)), None)


def choose(system: System) -> list[str]:
    """Return the methods to try, the most promising first. Collective."""
    method = system.settings.method
    needs_convex = system.lacks(Property.PARABOLIC)
    method = "convex" if method == "auto" and needs_convex else method
    if method != "auto":
        idle = system.traits.decoupled and not (needs_convex or method == "convex")
        if (reason := obstacle(system, method)) and not idle:
            raise Unserved(f'method: "{method}" {reason}')
        return [method]
    surest = [] if obstacle(system, "convex") else ["convex"]
    if system.traits.decoupled:
        return ["anderson", *surest]
    if system.lacks(Property.EVOLUTION) and (reason := obstacle(system, "newton")):
        if surest:
            return surest
        raise Unserved(f"horizon: a steady state is found by Newton's method, which {reason}")
    scales, order = system.scales, ["anderson", "newton", "descent"]
    if system.traits.signed or (scales.turning > _FAST and system.traits.dim > 1):
        order = ["descent", "newton", "anderson"]
    elif max(scales.running_gain, scales.terminal_gain) > _STIFF or (
        system.traits.congested and system.traits.dim == 1
    ):
        order = ["newton", "anderson", "descent"]
    if system.coupled.linear_method != "direct" and scales.running_gain < _LONG:
        order.sort(key="newton".__eq__)
    if system.traits.unequal:
        order.sort(key="descent".__eq__)
    if not (able := [method for method in order if not obstacle(system, method)]):
        raise Unserved(f'method: none serves this game; "descent" {obstacle(system, "descent")}')
    return able[: 1 if _convex_is_second(system) else _ATTEMPTS] + surest


def _convex_is_second(system: System) -> bool:
    """Tell whether the convex method is quicker than the second of the others."""
    suits = system.traits.plain_transport and not obstacle(system, "convex")
    return suits and system.coupled.linear_method != "direct"


def _unresolved(system: System, last: Iterate, near: bool) -> bool:
    """Tell whether a health check fails badly, or warns of a run that never came ``near``."""
    return any(f.severe or not near for f in system.findings(last.response))


def _distance(last: Iterate) -> float:
    """Return (diffusion factor)³ × residual, by which progress is measured."""
    factor = last.stage.diffusion
    return factor**3 * max(last.residual, INTERMEDIATE_TOLERANCE * (factor > 1))


def _prefers_convex(system: System) -> bool:
    """Tell whether the convex method is a quicker way to an exact target than a long approach."""
    chosen = bool(system.lacks(Property.FREE_END)) and system.settings.method == "auto"
    return chosen and _convex_is_second(system)


def _single(system: System, method: str) -> bool:
    return system.traits.decoupled and method != "convex"


def _begin(system: System, method: str, start: Response | None) -> Iterator[Iterate]:
    if system.traits.steady and method == "newton":
        return steady_state(system, start)
    if _single(system, method):
        return single_sweep(system)
    return _method(method).sweeps(system, start)


def iterate(system: System, methods: list[str], start: Response | None) -> Iterator[Iterate]:
    """Yield after each sweep. A method that gives up hands its last iterate to the next."""
    sweeps, bad, near, last, (method, *others) = 0, 0, False, None, methods
    steps = _begin(system, method, start)
    warnings: Sequence[str] = ()
    nearest, deadline = math.inf, math.inf
    del start  # The method frees it as soon as it can.
    while True:
        try:
            for last in steps:
                yield last if _single(system, method) else replace(last, method=method)
                sweeps += 1
                near |= last.stage.diffusion == 1 and last.residual < INTERMEDIATE_TOLERANCE
                if (distance := _distance(last)) < nearest:
                    nearest, deadline = distance, math.inf
                if sweeps > deadline and method != "convex" and not last.converged:
                    raise GaveUp("stalled", "the second method has come no nearer than the first")
                if method == "convex" or last.converged or sweeps % _INTERVAL:
                    continue
                if not near and _prefers_convex(system):
                    raise GaveUp("stalled", f"it is far from the target after {sweeps} sweeps")
                if sweeps < _VERDICT - _INTERVAL:
                    continue
                if (bad := bad + 1 if _unresolved(system, last, near) else 0) > 1:
                    others = [other for other in others if other == "convex"]
                    raise GaveUp("stalled", f"it has not converged in {sweeps} sweeps")
            return
        except (GaveUp, SweepFailed) as failure:
            if isinstance(failure, SweepFailed):
                others = [other for other in others if other == "convex"]
            system.stage = last.stage if last else Stage()
            if method != "convex" and isinstance(failure, GaveUp):
                warnings = failure.warnings = failure.warnings or warnings
            if not others:
                raise
            logger.info("changing from %s to %s, as %s", method, others[0], failure)
            method, *others = others
            nearest, deadline = nearest / 2, sweeps + _TRIAL
            usable = last and (method != "convex" or last.residual < _USABLE)
            steps = _begin(system, method, last.response if last and usable else None)
