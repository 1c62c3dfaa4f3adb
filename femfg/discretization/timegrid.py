"""The times of the steps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from femfg.arrays import Array

GRADING = 0.8
"""The solution moves fastest near both ends, and this grading suits smooth data."""


class TimeGrid:
    """t = start + (end − start)(s − grading sin(2πs)/2π), for uniform s from 0 to 1."""

    def __init__(self, start: float, end: float, steps: int, grading: float) -> None:
        s = np.linspace(0, 1, steps + 1)
        elapsed = (end - start) * (s - grading * np.sin(2 * np.pi * s) / (2 * np.pi))
        self.steps, self.grading, self.duration = steps, grading, end - start
        self.times, self.widths = start + elapsed, np.diff(elapsed)
        self.times[-1] = end
        self.middles = middle(self.times[:, None])[:, 0]

    def batches(self, size: int) -> Iterator[slice]:
        """Yield the steps in runs of ``size``."""
        return (slice(n, min(n + size, self.steps)) for n in range(0, self.steps, size))


def middle(levels: Array, steps: slice = slice(None)) -> Array:
    """Return midpoint values, from values whose last two axes are time levels and nodes."""
    return (levels[..., :-1, :][..., steps, :] + levels[..., 1:, :][..., steps, :]) / 2


def bracket(times: Array, t: float, points: int = 2) -> tuple[int, Array]:
    """Return the first of the nearest levels and their weights, for interpolation at ``t``."""
    points = min(points, len(times))
    first = int(np.clip(np.searchsorted(times, t) - points // 2, 0, len(times) - points))
    near = times[first : first + points]
    others = ~np.eye(points, dtype=bool)
    return first, np.array(
        [np.prod((t - near[o]) / (x - near[o])) for x, o in zip(near, others, strict=True)]
    )
