"""The continuation in the smoothing of logarithmic costs."""

from __future__ import annotations

from dataclasses import replace

from femfg.discretization.interface import Stage
from femfg.discretization.system import System

LARGEST_SMOOTHING = 1e-3
"""The largest smoothing that a run starts from, or falls back to."""
_STRONG = 0.2


def first_stages(system: System) -> list[Stage]:
    """Return the ways to begin, the more promising first.

    A weak KL cost leaves mass where Q is tiny, so the true log Q is needed from the start. A
    strong one empties the tails or presses them onto Q, so they begin on a floor well above ε.
    """
    if (logs := system.logarithms) is None:
        return [Stage()]

    def above(smoothing: float) -> float:
        return smoothing if smoothing > system.settings.smoothing else 0.0

    weak = Stage(smoothing=above(LARGEST_SMOOTHING), depth=30)
    strong = Stage(smoothing=above(1e-5), depth=7, guarded=True)
    if not logs.kl_weight:
        return [replace(weak, depth=0.0)]
    pressing = logs.kl_weight > _STRONG
    steep = logs.depth > 1.1 * weak.depth and logs.strong_end
    return [strong, weak] if pressing or steep else [weak, strong]


def sharper(system: System) -> Stage:
    """Return the stage with a tenth of the smoothing and a deeper floor. Collective."""
    assert system.logarithms is not None
    lower, depth = system.stage.smoothing / 10, 1.5 * system.stage.depth
    return replace(
        system.stage,
        smoothing=lower if lower > 1.5 * system.settings.smoothing else 0.0,
        depth=depth if system.logarithms.depth > 1.1 * depth else 0.0,
    )
