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


def first_smoothing(game: Game) -> float:
    """Early iterates dip below zero, so the entropy starts out smoothed this much."""
    return 1e-3 if game.logarithmic and game.settings.smoothing < 1e-3 else 0.0


def next_smoothing(game: Game) -> float:
    """Return a tenth of the stage's smoothing, or 0 for the problem's own."""
    lower = game.stage.smoothing / 10
    return lower if lower > 1.5 * game.settings.smoothing else 0.0
