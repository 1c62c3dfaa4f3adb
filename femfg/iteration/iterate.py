"""What every iteration yields, once for each sweep."""

from __future__ import annotations

from dataclasses import dataclass

from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response, Stage
from femfg.errors import FemfgError


@dataclass(frozen=True)
class Iterate:
    """The current answer. After a sweep that was thrown away, it is the one before."""

    response: Response
    cost: Cost
    residual: float
    stage: Stage
    mu: float | None = None
    rejected: bool = False
    converged: bool = False


class GaveUp(FemfgError):
    """More sweeps would not help. ``status`` is "stalled" or "diverged"."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def first_stage(game: Game) -> Stage:
    """Early iterates dip below zero and are far from a narrow target, so logarithms start soft."""
    from femfg.iteration.damping import P
    if not game.logarithmic:
        return Stage()
    return Stage(smoothing=1e-3 if game.settings.smoothing < 1e-3 else 0.0, depth=P["L"])


def next_stage(game: Game) -> Stage:
    """Return the stage with a tenth of the smoothing and a floor twice as deep. Collective."""
    lower, depth = game.stage.smoothing / 10, 2 * game.stage.depth
    smoothing = lower if lower > 1.5 * game.settings.smoothing else 0.0
    if not smoothing and game.pricing.deepest < 1.3 * depth:
        depth = 0.0
    return Stage(smoothing=smoothing, depth=depth)
