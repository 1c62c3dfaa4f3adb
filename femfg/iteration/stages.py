"""Taking a solver through the stages of a problem: from easy to real, and from soft to sharp."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from femfg.arrays import Array
from femfg.discretization.interface import Response, Stage
from femfg.discretization.operations import Operations
from femfg.iteration.continuation import Continuation
from femfg.iteration.iterate import GaveUp, Iterate, Sweeps
from femfg.iteration.softening import SOFTEST, first_stages, sharper
from femfg.iteration.solver import ROUGHLY, Solver

_IDLE = 2.5
"""A run must come nearer its answer in this many times the patience of one stage."""
_BEARABLE = 0.01
"""The bias of the smoothing, over the cost's scale, beyond which another start is tried first."""
_ENOUGH, _FINEST = 30, 1e-5
"""A soft stage is solved to a mismatch of 30 √ε, which is about how far the next one moves it."""


def staged(
    kind: type[Solver], game: Operations, start: Response | None = None
) -> Iterator[Iterate]:
    """Yield after each sweep until it converges. ``start`` belongs to the game's stage.

    A start that leads nowhere is dropped for a cold one.
    """
    solver = kind(game)
    sweeps, best, since = _stages(solver, start), math.inf, 0
    easiest: dict[Stage, float] = {}
    del start
    for iterate in sweeps:
        yield iterate
        ease, logarithms = iterate.stage.diffusion, replace(iterate.stage, diffusion=1.0)
        if ease > easiest.get(logarithms, 0):
            # New logarithms, or an easier start, cannot be held to what came before.
            best, easiest[logarithms] = math.inf, ease
        # Halving the ease is worth as much as three halvings of the residual.
        distance = ease**3 * max(solver.mismatch, ROUGHLY * (ease > 1))
        best, since = (distance, 0) if distance < best / 2 else (best, since + 1)
        suspect = since == solver.noisy_patience and game.findings(iterate.response, iterate.cost)
        if suspect or since > _IDLE * solver.patience:
            raise GaveUp("stalled", f"{since} sweeps have brought it no nearer", solver.warnings)


def _stages(solver: Solver, start: Response | None) -> Iterator[Iterate]:
    game = solver.game
    if start is not None:
        warm = _from_start(solver, start)
        del start
        if (yield from warm) and (yield from _finish(solver, choosy=True)):
            return
    stages, lowest = first_stages(game), math.inf
    for stage in stages:
        continuation = Continuation(solver, stage)
        choosy = stage is not stages[-1]
        if (yield from continuation.from_rest()) and (yield from _finish(solver, choosy)):
            return
        lowest = min(lowest, continuation.reached)
    cause = f" ({solver.failure})" if solver.failure else ""
    status, reason = "diverged", f"not even an easier problem converges{cause}"
    if lowest == 1:
        status, reason = "stalled", f"the residual stays at {solver.current.residual:.2g}"
    elif lowest < math.inf:
        status, reason = "stalled", f"it is solved with {lowest:.3g} times D, not below{cause}"
    raise GaveUp(status, reason, solver.warnings)


def single_sweep(game: Operations) -> Iterator[Iterate]:
    """The paper's Algorithm 1, for a flow and prices that do not depend on the density."""
    game.stage = Stage()
    response = game.best_response(game.still(), game.settings.tolerance / 10)
    assessment = game.assess(response)
    yield Iterate(response, assessment.cost, assessment.residual, Stage(), converged=True)


def _from_start(solver: Solver, start: Response) -> Sweeps[bool]:
    stage, state = solver.game.stage, solver.state_of(start)
    if stage.diffusion > 1:
        del start
        return (yield from Continuation(solver, stage).descend(stage.diffusion, state))
    solver.game.stage = replace(stage, weight=1.0)
    first = solver.begin(state, start)
    del start, state
    return (yield from first) and (yield from solver.converge())


def _finish(solver: Solver, choosy: bool) -> Sweeps[bool]:
    """Sharpen the logarithms, and meet the tolerance."""
    game = solver.game
    # The guarded smoothing bears some noise, and gains less from a larger ε.
    wary = game.logarithmic and not game.stage.guarded
    calm: Array | None = None
    while game.stage.soft:
        enough = _ENOUGH * math.sqrt(max(game.stage.smoothing, _FINEST))
        if not (yield from solver.converge(enough, wary=wary)):
            break
        if calm is None or 20 * game.stage.smoothing > SOFTEST:
            # Noise outlives its cause, so a fallback starts from before it.
            calm = solver.snapshot()
        game.stage = sharper(game)
        if not (yield from solver.restage()):
            break
    else:
        if (yield from solver.converge(game.settings.tolerance, final=True, wary=wary)):
            return True
    if not game.logarithmic:
        return False
    return (yield from _soften(solver, solver.snapshot() if calm is None else calm, choosy))


def _soften(solver: Solver, calm: Array, choosy: bool) -> Sweeps[bool]:
    """End at an ε above the noise of unresolved tails. The health check reports what that costs.

    If ``choosy``, there is another way to try, and a costly ε counts as a failure.
    """
    game = solver.game
    while (smoothing := 10 * game.smoothing) < 5 * SOFTEST:
        game.stage = replace(game.stage, smoothing=min(smoothing, SOFTEST))
        if not (yield from solver.begin(calm)):
            continue
        now = solver.current
        if choosy and abs(game.smoothing_bias(now.response)) > _BEARABLE * now.cost.scale:
            return False
        wary = 2 * smoothing < SOFTEST
        if (yield from solver.converge(game.settings.tolerance, final=True, wary=wary)):
            return True
    return False
