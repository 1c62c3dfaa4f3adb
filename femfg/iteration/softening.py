"""The stages through which logarithmic costs are sharpened."""

from __future__ import annotations

from dataclasses import replace

from femfg.discretization.interface import Stage
from femfg.discretization.operations import Operations

SOFTEST = 1e-3
"""The largest smoothing that a run starts from, or falls back to."""
_STRONG = 0.2


def first_stages(game: Operations) -> list[Stage]:
    """Return the ways to begin, the more promising first.

    A weak KL cost leaves mass where Q is tiny, so the true log Q is needed from the start. A
    strong one empties the tails or presses them onto Q, so they begin on a floor well above ε.
    """
    if not game.logarithmic:
        return [Stage()]

    def above(smoothing: float) -> float:
        return smoothing if smoothing > game.settings.smoothing else 0.0

    weak = Stage(smoothing=above(SOFTEST), depth=30)
    strong = Stage(smoothing=above(1e-5), depth=7, guarded=True)
    running, terminal = game.kl_weights
    if not running + terminal:
        return [replace(weak, depth=0.0)]
    pressing = terminal + 0.1 * running * game.duration > _STRONG * game.crossing
    steep = (
        game.deepest > 1.1 * weak.depth and terminal > 4 * game.temperature / game.stage.diffusion
    )
    return [strong, weak] if pressing or steep else [weak, strong]


def sharper(game: Operations) -> Stage:
    """Return the stage with a tenth of the smoothing and a deeper floor. Collective."""
    lower, depth = game.stage.smoothing / 10, 1.5 * game.stage.depth
    return replace(
        game.stage,
        smoothing=lower if lower > 1.5 * game.settings.smoothing else 0.0,
        depth=depth if game.deepest > 1.1 * depth else 0.0,
    )
