"""The time steps of the convex method."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.stepping.timegrid import TimeGrid

_GRADING = 0.5
"""With diffusion. In much shorter steps the elements take a jump below zero, and the control must
undo that, which is slow to converge."""


def convex_time_grid(game: Game) -> TimeGrid:
    """Return midpoint steps. The q of a damped one would be the very target, which may ring."""
    problem, settings = game.problem, game.settings
    grading = _GRADING * bool(game.diffusion) if settings.grading is None else settings.grading
    span = (problem.start, problem.horizon, settings.steps)
    return TimeGrid(*span, grading, 0, settings.layer or 0.0, [problem.discount])


def resampled(levels: Array, old: Array, new: Array) -> Array:
    """Interpolate values of shape (levels, nodes) linearly from some times to others."""
    place = np.interp(new, old, np.arange(len(old)))
    before = np.minimum(place.astype(int), len(old) - 2)
    return np.asarray(levels[before] + (place - before)[:, None] * np.diff(levels, axis=0)[before])
