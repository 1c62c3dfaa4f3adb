"""The methods by name, the choice among them, and giving up on one that leads nowhere."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.discretization.operations import Operations
from femfg.errors import InputError
from femfg.iteration.anderson import Anderson
from femfg.iteration.convex import convex
from femfg.iteration.descent import Descent
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.mu_search import mu_search
from femfg.iteration.newton import Newton
from femfg.iteration.solver import ROUGHLY
from femfg.iteration.stages import single_sweep, staged

logger = logging.getLogger(__name__)

METHODS: dict[str, Callable[[Operations, Response | None], Iterator[Iterate]]] = {
    "anderson": partial(staged, Anderson),
    "descent": partial(staged, Descent),
    "newton": partial(staged, Newton),
    "convex": convex,
    "mu-search": mu_search,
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
"""From this sweep on, a run ends if two iterates this far apart are hopeless. One may be so only
because its stage has just begun."""
_USABLE = 0.01
"""The residual under which a stalled iterate is a better start for the convex method than none."""


def obstacle(game: Operations, method: str) -> str | None:
    """Return why a method cannot serve a game, if it cannot."""
    if method in ("newton", "convex") and game.settings.backend != "fem":
        return 'needs the backend "fem"'
    if method == "convex":
        return game.not_convex and f"cannot serve {game.not_convex}"
    if game.needs_convex:
        return 'needs diffusion and takes no cap; "convex" serves this game'
    if game.steady and method != "newton":
        return 'marches in time; a steady state needs "newton"'
    if game.selfish and method in ("descent", "mu-search"):
        return 'lowers the cost, which selfish players do not; take "anderson" or "newton"'
    if game.exact and game.signed and method == "anderson":
        return 'meets an exact target by its logarithm; a signed one needs "descent" or "newton"'
    if method == "mu-search" and not game.mixable:
        return (
            "mixes velocities, so it takes no flux control, exit or rotating background, and no "
            "mobility or limit that a mixture could break"
        )
    if game.exact and method == "mu-search":
        return 'needs a finite cost; "exact" takes any other'
    if method == "descent" and game.settings.scheme == "imex":
        return 'needs the exact gradient of the scheme "midpoint"'
    if method == "newton" and game.newton is None:
        return "needs a PETSc with MUMPS, and few enough cells and steps for its factors to fit"
    return None


def choose(game: Operations) -> list[str]:
    """Return the methods to try, the most promising first. Collective."""
    method = game.settings.method
    method = "convex" if method == "auto" and game.needs_convex else method
    if method != "auto":
        idle = game.decoupled and not (game.exact or game.needs_convex or method == "convex")
        if (reason := obstacle(game, method)) and not idle:
            raise InputError(f'method: "{method}" {reason}')
        return [method]
    surest = [] if obstacle(game, "convex") else ["convex"]
    if game.decoupled:
        return ["anderson", *surest]
    if game.steady and (reason := obstacle(game, "newton")):
        raise InputError(f"horizon: a steady state is found by Newton's method, which {reason}")
    scales, order = game.scales, ["anderson", "newton", "descent"]
    if game.signed or (scales.turning > _FAST and game.dim > 1):
        order = ["descent", "newton", "anderson"]
    elif max(scales.running_gain, scales.terminal_gain) > _STIFF or (
        game.congested and game.dim == 1
    ):
        order = ["newton", "anderson", "descent"]
    if game.newton != "direct" and scales.running_gain < _LONG:
        order.sort(key="newton".__eq__)
    if not (able := [method for method in order if not obstacle(game, method)]):
        raise InputError(f'method: none serves this game; "descent" {obstacle(game, "descent")}')
    direct = game.newton == "direct"
    return able[: _ATTEMPTS if direct or not surest else 1] + surest


def _hopeless(game: Operations, last: Iterate, near: bool) -> bool:
    """Tell whether a health check fails badly, or warns of a run that never came ``near``."""
    return any(f.severe or not near for f in game.findings(last.response, last.cost))


def _impatient(game: Operations) -> bool:
    """Tell whether the convex method is a quicker way to an exact target than a long approach."""
    chosen = game.exact and game.settings.method == "auto"
    return chosen and not obstacle(game, "convex") and game.newton != "direct"


def _single(game: Operations, method: str) -> bool:
    return game.decoupled and method != "convex"


def _begin(game: Operations, method: str, start: Response | None) -> Iterator[Iterate]:
    return single_sweep(game) if _single(game, method) else METHODS[method](game, start)


def iterate(game: Operations, methods: list[str], start: Response | None) -> Iterator[Iterate]:
    """Yield after each sweep. A method that gives up hands its last iterate to the next."""
    sweeps, bad, near, last, (method, *others) = 0, 0, False, None, methods
    steps = _begin(game, method, start)
    warnings: Sequence[str] = ()
    del start  # The method frees it as soon as it can.
    while True:
        try:
            for last in steps:
                yield last if _single(game, method) else replace(last, method=method)
                sweeps += 1
                near |= last.stage.diffusion == 1 and last.residual < ROUGHLY
                if method == "convex" or sweeps % _INTERVAL:
                    continue
                if not near and _impatient(game):
                    raise GaveUp("stalled", f"it is far from the target after {sweeps} sweeps")
                if sweeps < _VERDICT - _INTERVAL:
                    continue
                if (bad := bad + 1 if _hopeless(game, last, near) else 0) > 1:
                    others = [other for other in others if other == "convex"]
                    raise GaveUp("stalled", f"it has not converged in {sweeps} sweeps")
            return
        except (GaveUp, SweepFailed) as failure:
            if isinstance(failure, SweepFailed):
                others = [other for other in others if other == "convex"]
            game.stage = last.stage if last else Stage()
            if method != "convex" and isinstance(failure, GaveUp):
                warnings = failure.warnings = failure.warnings or warnings
            if not others:
                raise
            logger.info("changing from %s to %s, as %s", method, others[0], failure)
            method, *others = others
            usable = last and (method != "convex" or last.residual < _USABLE)
            steps = _begin(game, method, last.response if last and usable else None)
