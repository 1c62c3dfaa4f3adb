"""Taking a solver through the stages of a problem: from easy to real, and from soft to sharp."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from femfg.arrays import Array
from femfg.discretization.interface import Response, Stage
from femfg.discretization.system import System
from femfg.iteration.continuation import Continuation
from femfg.iteration.iterate import GaveUp, Iterate, Sweeps
from femfg.iteration.smoothing import LARGEST_SMOOTHING, first_stages, sharper
from femfg.iteration.solver import INTERMEDIATE_TOLERANCE, Solver

_IDLE = 2.5
"""A run must come nearer its answer in this many times the patience of one stage."""
_LARGEST_BIAS = 0.01
"""The bias of the smoothing, over the cost's scale, beyond which another start is tried first."""
_ENOUGH, _FINEST = 30, 1e-5
"""A soft stage is solved to a mismatch of 30 √ε, which is about how far the next one moves it."""


def staged(
    kind: type[Solver], system: System, start: Response | None = None, cold: bool = True
) -> Iterator[Iterate]:
    """Yield after each sweep until it converges. ``start`` belongs to the game's stage.

    A start that leads nowhere is dropped for a cold one, if ``cold``.
    """
    solver = kind(system)
    sweeps, best, since = _stages(solver, start, cold), math.inf, 0
    easiest: dict[Stage, float] = {}
    del start
    for iterate in sweeps:
        yield iterate
        factor, logarithms = iterate.stage.diffusion, replace(iterate.stage, diffusion=1.0)
        if factor > easiest.get(logarithms, 0):
            # New logarithms, or an easier start, cannot be held to what came before.
            best, easiest[logarithms] = math.inf, factor
        # Progress is measured by (diffusion factor)³ × residual.
        distance = factor**3 * max(solver.mismatch, INTERMEDIATE_TOLERANCE * (factor > 1))
        best, since = (distance, 0) if distance < best / 2 else (best, since + 1)
        suspect = since == solver.noisy_patience and system.findings(iterate.response)
        if suspect or since > _IDLE * solver.patience:
            raise GaveUp("stalled", f"{since} sweeps have brought it no nearer", solver.warnings)


def _stages(solver: Solver, start: Response | None, cold: bool) -> Iterator[Iterate]:
    system = solver.system
    if start is not None:
        warm = _from_start(solver, start)
        del start
        if (yield from warm) and (yield from _finish(solver, has_fallback=True)):
            return
    stages, lowest = first_stages(system) * cold, math.inf
    for stage in stages:
        continuation = Continuation(solver, stage)
        has_fallback = stage is not stages[-1]
        if (yield from continuation.from_rest()) and (yield from _finish(solver, has_fallback)):
            return
        lowest = min(lowest, continuation.reached)
    cause = f" ({solver.failure})" if solver.failure else ""
    status, reason = "diverged", f"not even an easier problem converges{cause}"
    if lowest == 1:
        status, reason = "stalled", f"the residual stays at {solver.current.residual:.2g}"
    elif lowest < math.inf:
        status, reason = "stalled", f"it is solved with {lowest:.3g} times D, not below{cause}"
    raise GaveUp(status, reason, solver.warnings)


def single_sweep(system: System) -> Iterator[Iterate]:
    """The paper's Algorithm 1, for a flow and a coupling that do not depend on the density."""
    system.stage = Stage()
    response = system.best_responses.sweep(
        system.best_responses.at_rest(), system.settings.tolerance / 10
    )
    assessment = system.best_responses.assess(response)
    yield Iterate(response, assessment.cost, assessment.residual, Stage(), converged=True)


def _from_start(solver: Solver, start: Response) -> Sweeps[bool]:
    stage, state = solver.system.stage, solver.state_of(start)
    if stage.diffusion > 1:
        del start
        return (yield from Continuation(solver, stage).descend(stage.diffusion, state))
    solver.system.stage = replace(stage, weight=1.0)
    first = solver.begin(state, start)
    del start, state
    return (yield from first) and (yield from solver.converge())


def _finish(solver: Solver, has_fallback: bool) -> Sweeps[bool]:
    """Sharpen the logarithms, and meet the tolerance."""
    system = solver.system
    # The guarded smoothing bears some noise, and gains less from a larger ε.
    stop_on_noise = system.logarithms is not None and not system.stage.guarded
    checkpoint: Array | None = None
    while system.stage.soft:
        enough = _ENOUGH * math.sqrt(max(system.stage.smoothing, _FINEST))
        if not (yield from solver.converge(enough, stop_on_noise=stop_on_noise)):
            break
        if checkpoint is None or 20 * system.stage.smoothing > LARGEST_SMOOTHING:
            # Noise outlives its cause, so a fallback starts from before it.
            checkpoint = solver.snapshot()
        system.stage = sharper(system)
        if not (yield from solver.restage()):
            break
    else:
        if (
            yield from solver.converge(
                system.settings.tolerance, final=True, stop_on_noise=stop_on_noise
            )
        ):
            return True
    if system.logarithms is None:
        return False
    return (
        yield from _raise_smoothing(
            solver, solver.snapshot() if checkpoint is None else checkpoint, has_fallback
        )
    )


def _raise_smoothing(solver: Solver, checkpoint: Array, has_fallback: bool) -> Sweeps[bool]:
    """End at an ε above the noise of unresolved tails. The health check reports what that costs.

    If ``has_fallback``, there is another way to try, and a costly ε counts as a failure.
    """
    system = solver.system
    assert system.logarithms is not None
    while (smoothing := 10 * system.logarithms.smoothing) < 5 * LARGEST_SMOOTHING:
        system.stage = replace(system.stage, smoothing=min(smoothing, LARGEST_SMOOTHING))
        if not (yield from solver.begin(checkpoint)):
            continue
        if has_fallback and system.logarithms.bias(solver.current.response) > _LARGEST_BIAS:
            return False
        stop_on_noise = 2 * smoothing < LARGEST_SMOOTHING
        if (
            yield from solver.converge(
                system.settings.tolerance, final=True, stop_on_noise=stop_on_noise
            )
        ):
            return True
    return False
