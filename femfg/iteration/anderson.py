"""The default iteration: Anderson mixing of the frozen data, with continuation."""

from __future__ import annotations

from collections.abc import Iterator

from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.iteration.accelerator import Accelerator, Sweeps
from femfg.iteration.continuation import Continuation, finish
from femfg.iteration.damping import P
from femfg.iteration.iterate import GaveUp, Iterate

_RESOLUTION = "The mesh or the time step is probably too coarse: raise the cells and the steps"


def anderson(game: Game, start: Response | None = None) -> Iterator[Iterate]:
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
        if (yield from warm) and (yield from finish(accelerator)):
            return
    closest = Continuation(accelerator, "diffusion")
    for continuation in (closest, Continuation(accelerator, "weight")):
        if (yield from continuation.from_rest()):
            if (yield from finish(accelerator)):
                return
            raise GaveUp(
                "stalled", f"the residual no longer falls at {accelerator.residual:.2g}. {_RESOLUTION}"
            )
    cause = f" ({accelerator.failure})" if accelerator.failure else ""
    if closest.reached < float("inf"):
        lowest = closest.reached * game.problem.diffusion
        raise GaveUp(
            "stalled", f"it converges at diffusion {lowest:.3g} but not below{cause}. {_RESOLUTION}"
        )
    raise GaveUp("diverged", f"not even an easier problem converges{cause}. {_RESOLUTION}")


def _single_sweep(game: Game) -> Iterate:
    """Algorithm 1: neither the flow nor the prices depend on the density."""
    try:
        response = game.sweep(game.still(), game.settings.tolerance / 10)
        assessment = game.assess(response)
    except SweepFailed as failure:
        raise GaveUp("diverged", f"{failure}. {_RESOLUTION}") from None
    return Iterate(response, assessment.cost, assessment.residual, Stage(), converged=True)


def _from_start(accelerator: Accelerator, start: Response) -> Sweeps[bool]:
    stage = accelerator.game.stage
    started = yield from accelerator.begin(start.frozen, 1, start)
    del start
    if not started or not (yield from accelerator.converge(P["stol"], P["pat"])):
        return False
    by, ease = ("weight", 1 / stage.weight) if stage.weight < 1 else ("diffusion", stage.diffusion)
    return (yield from Continuation(accelerator, by).descend(ease))
