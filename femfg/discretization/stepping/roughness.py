"""Choosing the ends of the time grid from how rough the data are."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.space import LinearSolver, Space
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem.consistency import finite_log_goal
from femfg.problem.costs import KL, Distance, Exact
from femfg.problem.fields.plain import Field
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_SMOOTH, _ROUGH, _EXACT = (0.8, 0), (0.95, 2), (1.0, 2)
"""The grading and the damped steps for smooth data, rough data and an exact target."""
_DEEP = 40
"""A KL target is narrow if it falls by this many e-folds."""
_LONG = 10
"""A horizon is long if the slowest mode of diffusion decays by this many e-folds in it."""
_THINNEST = 1e-5
"""The shortest end layer, as a share of the horizon. The damped steps take what is faster."""
_FAST = 200
"""Data are rough if their gradient decays this many times faster than the horizon passes."""


def choose_time_grid(
    problem: Problem, settings: Settings, space: Space, initial: Array, mass_solve: LinearSolver
) -> TimeGrid:
    """Return the grid of the settings, with what they leave open filled in. Collective."""
    ends = [*initial]
    for term in problem.terminal:
        fields = [value for value in vars(term).values() if isinstance(value, Field)]
        if not fields and isinstance(term, Distance) and problem.target is not None:
            fields = [problem.target]
        ends += [mass_solve(space.load(f.sample(space.grid, problem.horizon))) for f in fields]
    fastest = max(_decay_rate(data, space, mass_solve) for data in ends)
    decays = fastest * problem.diffusion * problem.duration
    grading, damped = _ROUGH if (rough := decays > _FAST) else _SMOOTH
    for term in problem.terminal:
        if isinstance(term, KL) and problem.on == "density":
            log, grid = finite_log_goal(problem, term, space.grid, problem.horizon), space.grid
            # The price is ragged in the tails that a narrow or a strong target empties.
            narrow = grid.largest(log) + grid.largest(-log) > _DEEP
            if narrow or term.weight > 4 * problem.diffusion:
                grading, damped = _ROUGH
    if any(isinstance(term, Exact) for term in problem.terminal):
        grading, damped = _EXACT
    layer = settings.layer or 0.0
    if settings.layer is settings.grading is None and rough and (grading, damped) != _EXACT:
        layer = problem.duration * max(1 / decays, _THINNEST) * _settles(problem, space)
    grading = 0.0 if layer else grading
    grading = grading if settings.grading is None else settings.grading
    damped = damped if settings.damped_steps is None else settings.damped_steps
    if settings.scheme == "imex":
        damped = 0  # That scheme damps by itself.
    return TimeGrid(problem.start, problem.horizon, settings.steps, grading, damped, layer)


def _settles(problem: Problem, space: Space) -> bool:
    """Tell whether the data are steady, and the horizon is long enough to forget both ends."""
    own = [value for _, term in problem.terms() for value in vars(term).values()]
    fields = [problem.target, problem.flow.source, *(problem.flow.drift or ()), *own]
    steady = all(f.steady for f in fields if isinstance(f, Field)) and not any(map(callable, own))
    mesh = space.grid.mesh
    length = np.ptp(mesh.bounds, axis=1).max() / (2 if len(mesh.periods) == mesh.dim else 1)
    return bool(steady and problem.diffusion * problem.duration * (np.pi / length) ** 2 > _LONG)


def _decay_rate(data: Array, space: Space, mass_solve: LinearSolver) -> float:
    """Return ∫(Δf)² / ∫|∇f|², the rate at which unit diffusion wears the gradient down."""
    slope, grid = space.gradients(data), space.grid
    bend = space.values(mass_solve(space.load(vector=slope)))
    integrands = np.array([space.values(data) ** 2, (slope**2).sum(axis=0), bend**2])
    size, steep, curved = grid.integrate(integrands)
    flat = steep * grid.mesh.measure ** (2 / grid.dim) <= 1e-12 * size
    return 0.0 if flat else float(curved / steep)
