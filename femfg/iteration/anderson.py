"""The default iteration: Anderson mixing of the frozen data, with continuation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from femfg.discretization.interface import Frozen, Response, Stage, SweepFailed
from femfg.discretization.operations import Operations
from femfg.iteration.accelerator import ROUGHLY, Accelerator, Sweeps
from femfg.iteration.continuation import Continuation
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.softening import SOFTEST, first_stages, sharper

_BEARABLE = 0.01
_ADVICE = "The mesh or the time step is probably too coarse: raise the cells and the steps"


def anderson(game: Operations, start: Response | None = None) -> Iterator[Iterate]:
    """Yield after each sweep until it converges. ``start`` belongs to the game's stage.

    Every iterate is a real best response. A start that leads nowhere is dropped for a cold one.
    """
    if game.decoupled:
        yield _single_sweep(game)
        return
    accelerator = Accelerator(game)
    if start is not None:
        warm = _from_start(accelerator, start)
        del start
        if (yield from warm) and (yield from _finish(accelerator, choosy=True)):
            return
    stages, lowest = first_stages(game), math.inf
    for stage, by in [*((stage, "diffusion") for stage in stages), (stages[0], "weight")]:
        if by == "weight" and lowest == 1:
            break
        continuation = Continuation(accelerator, stage, by)
        choosy = stage is not stages[-1]
        if (yield from continuation.from_rest()) and (yield from _finish(accelerator, choosy)):
            return
        if by == "diffusion" or continuation.reached == 1:
            lowest = min(lowest, continuation.reached)
    cause = f" ({accelerator.failure})" if accelerator.failure else ""
    if lowest == 1:
        raise GaveUp("stalled", f"the residual stays at {accelerator.residual:.2g}. {_ADVICE}")
    if lowest < math.inf:
        least = lowest * game.diffusion / game.stage.diffusion
        raise GaveUp(
            "stalled", f"it is solved at diffusion {least:.3g}, not below{cause}. {_ADVICE}"
        )
    raise GaveUp("diverged", f"not even an easier problem converges{cause}. {_ADVICE}")


def _single_sweep(game: Operations) -> Iterate:
    """Algorithm 1: neither the flow nor the prices depend on the density."""
    game.stage = Stage()
    try:
        response = game.best_response(game.still(), game.settings.tolerance / 10)
        assessment = game.assess(response)
    except SweepFailed as failure:
        raise GaveUp("diverged", f"{failure}. {_ADVICE}") from None
    return Iterate(response, assessment.cost, assessment.residual, Stage(), converged=True)


def _from_start(accelerator: Accelerator, start: Response) -> Sweeps[bool]:
    stage, first = accelerator.game.stage, accelerator.begin(start.frozen, start)
    del start
    if not (yield from first) or not (yield from accelerator.converge()):
        return False
    by, ease = ("weight", 1 / stage.weight) if stage.weight < 1 else ("diffusion", stage.diffusion)
    return (yield from Continuation(accelerator, stage, by).descend(ease))


def _finish(accelerator: Accelerator, choosy: bool = False) -> Sweeps[bool]:
    """Sharpen the logarithms, and meet the tolerance.

    Where the tails are not resolved, their noise keeps a small ε from converging. The run then
    ends at an ε above the noise, and the health check reports what that costs. If ``choosy``,
    there is another way to try, and a costly ε counts as a failure.
    """
    game, tolerance = accelerator.game, accelerator.game.settings.tolerance
    # The guarded smoothing bears some noise, and gains less from a larger ε.
    wary = game.logarithmic and not game.stage.guarded
    start: Frozen | None = None
    while game.stage.soft:
        enough = 30 * math.sqrt(max(game.stage.smoothing, 1e-5))
        if not (yield from accelerator.converge(enough, wary=wary)):
            break
        if start is None or game.stage.smoothing > SOFTEST / 20:
            # Noise outlives its cause, so a fallback starts from before it.
            start = accelerator.snapshot()
        game.stage = sharper(game)
        accelerator.reprice()
    else:
        if (yield from accelerator.converge(tolerance, final=True, wary=wary)):
            return True
        if not game.logarithmic:
            # A fresh history often ends a stall close to the answer.
            accelerator.forget()
            near = accelerator.mismatch < ROUGHLY
            return near and (yield from accelerator.converge(tolerance, final=True))
    start = start or accelerator.snapshot()
    while (smoothing := game.smoothing) < SOFTEST / 2:
        game.stage = replace(game.stage, smoothing=min(10 * smoothing, SOFTEST))
        if not (yield from accelerator.begin(start)):
            continue
        bias = game.smoothing_bias(accelerator.current.response) if choosy else 0.0
        if abs(bias) > _BEARABLE * accelerator.current.assessment.cost.scale:
            return False
        if (yield from accelerator.converge(tolerance, final=True, wary=20 * smoothing < SOFTEST)):
            return True
    return False
