"""The time steps of the convex method."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.stepping.timegrid import TimeGrid

_SHORT, _GRADINGS = 0.3, (0.5, 0.95)
"""The end steps over that time of passage, and the range of the grading."""


def convex_time_grid(game: Game) -> TimeGrid:
    """Return midpoint steps. The q of a damped one would be the very target, which may ring.

    At the ends they are about as short as diffusion takes from node to node. Longer ones would
    miss a jump's layer. In shorter ones the elements take it below zero, which is slow to undo.
    """
    problem, settings, mesh = game.problem, game.settings, game.grid.mesh
    grading = settings.grading or 0.0
    if settings.grading is None and game.diffusion:
        passage = (mesh.measure / game.space.dofs) ** (2 / mesh.cell_dim) / game.diffusion
        step = problem.duration / settings.steps
        grading = float(np.clip(1 - _SHORT * passage / step, *_GRADINGS))
    span = (problem.start, problem.horizon, settings.steps)
    return TimeGrid(*span, grading, 0, settings.layer or 0.0, [problem.discount])


def resampled(levels: Array, old: Array, new: Array) -> Array:
    """Interpolate values of shape (levels, nodes) linearly from some times to others."""
    place = np.interp(new, old, np.arange(len(old)))
    before = np.minimum(place.astype(int), len(old) - 2)
    return np.asarray(levels[before] + (place - before)[:, None] * np.diff(levels, axis=0)[before])
