"""Choosing the ends of the time grid from how rough the data are."""

from __future__ import annotations

from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization.data_error.time_profiles import TimeProfile
from femfg.discretization.semidiscrete import Semidiscrete
from femfg.discretization.space import LinearSolver, Space
from femfg.discretization.stepping.adaptive import adapted, through
from femfg.discretization.stepping.timegrid import EulerGrid, SteadyGrid, TimeGrid
from femfg.mesh import MeshData
from femfg.problem.costs import KL, Distance, Exact, Functional
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_SMOOTH, _NONSMOOTH, _EXACT = (0.8, 0), (0.95, 2), (1.0, 2)
"""The grading and the damped steps for smooth data, rough data and an exact target."""
_SPINNING = (0.4, 0)
"""The same for smooth data on a spinning sphere. Its waves last, so the longest step counts."""
_DEEP = 40
"""A KL target is narrow if it falls by this many e-folds."""
_FLAT = 1e-10
"""Data that vary by this share of their size are constant but for rounding."""
_LONG = 10
"""A horizon is long if the slowest mode of diffusion decays by this many e-folds in it."""
_THINNEST = 1e-5
"""The shortest end layer, as a share of the horizon. The damped steps take what is faster."""
_FAST = 200
"""Data are rough if their gradient decays this many times faster than the horizon passes."""


def choose_time_grid(game: Semidiscrete, time_profiles: dict[int, list[TimeProfile]]) -> TimeGrid:
    """Return the grid of the settings, with what they leave open filled in. Collective."""
    problem, settings, space, grid = game.problem, game.settings, game.space, game.grid
    diffusion, discounts = (
        game.diffusion_operator.typical,
        [crowd.discount for crowd in problem.crowds],
    )
    if problem.steady:
        duration = _slowest(grid.mesh) / diffusion if diffusion else 1.0
        return SteadyGrid(problem.start, duration, discounts)
    span = (problem.start, problem.horizon, settings.steps)
    if settings.monotone:
        adjust = partial(_adjusted, settings, time_profiles)
        return EulerGrid(*span, settings.grading or 0.0, settings.layer or 0.0, discounts, adjust)
    if not diffusion:  # Nothing decays, so the ends are like any other time.
        ends = (settings.grading or 0.0, settings.damped_steps or 0, settings.layer or 0.0)
        return TimeGrid(*span, *ends, discounts, partial(_adjusted, settings, time_profiles))
    terms = [(crowd, term) for crowd in problem.crowds for term in crowd.terminal]
    data = [*game.initial]
    for crowd, term in terms:
        fields = [value for value in vars(term).values() if isinstance(value, Field)]
        if not fields and isinstance(term, Distance) and crowd.target is not None:
            fields = [crowd.target]
        given = (field for field in fields if not isinstance(field, Reactive))
        data += [game.project(field.sample(grid, problem.horizon)) for field in given]
    fastest = max(_decay_rate(end, space, game.mass_solve) for end in data)
    decays = fastest * diffusion * problem.duration
    # Data that miss a boundary's condition are as rough as a jump.
    sudden = any(way.kind != "wall" for c in problem.crowds for way in c.boundaries.values())
    smooth = _SPINNING if getattr(problem.crowds[0].flow, "rotation", None) else _SMOOTH
    grading, damped = _NONSMOOTH if (nonsmooth := decays > _FAST) or sudden else smooth
    slopes = game.typical_slopes(problem.duration) * problem.duration / grid.mesh.length
    each = zip(problem.crowds, game.diffusion_operator.typicals, slopes, strict=False)
    value_scales = {crowd: typical * slope for crowd, typical, slope in each}
    for crowd, term in terms:
        if isinstance(term, KL) and problem.on == "density":
            log = term.log_goal(crowd, grid, problem.horizon)
            # The coupling oscillates in the tails that a narrow or a strong target empties.
            narrow = grid.largest(log) + grid.largest(-log) > _DEEP
            if narrow or term.weight > 4 * value_scales[crowd]:
                grading, damped = _NONSMOOTH
    if any(isinstance(term, Exact) for _, term in terms):
        grading, damped = _EXACT
    layer = settings.layer or 0.0
    if settings.layer is settings.grading is None and nonsmooth and (grading, damped) != _EXACT:
        settles = diffusion * problem.duration > _LONG * _slowest(grid.mesh) and _unchanging(
            problem
        )
        layer = problem.duration * max(1 / decays, _THINNEST) * settles
    grading = 0.0 if layer else grading
    grading = grading if settings.grading is None else settings.grading
    damped = damped if settings.damped_steps is None else settings.damped_steps
    if settings.scheme == "imex":
        damped = 0  # That scheme damps by itself.
    return TimeGrid(
        *span, grading, damped, layer, discounts, partial(_adjusted, settings, time_profiles)
    )


def _adjusted(
    settings: Settings, time_profiles: dict[int, list[TimeProfile]], levels: Array
) -> Array:
    if settings.times:
        levels = through(levels, settings.times)
    if settings.follow_data:
        levels = adapted(levels, [profile for each in time_profiles.values() for profile in each])
    return levels


def _slowest(mesh: MeshData) -> float:
    """Return about the time in which unit diffusion wears the longest wave down by an e-fold."""
    length = np.ptp(mesh.bounds, axis=1).max() / (2 if len(mesh.periods) == mesh.dim else 1)
    return float(length / np.pi) ** 2


def _unchanging(problem: Problem) -> bool:
    """Tell whether the data are steady, so that a long horizon forgets both ends."""
    code = any(isinstance(term, Functional) for _, term in problem.terms())
    return not code and all(f.steady for c in problem.crowds for _, f in c.fields())


def _decay_rate(data: Array, space: Space, mass_solve: LinearSolver) -> float:
    """Return ∫(Δf)² / ∫|∇f|², the rate at which unit diffusion wears the gradient down."""
    slope, grid = space.gradients(data), space.grid
    bend = space.values(mass_solve(space.load(vector=slope)))
    integrands = np.array([space.values(data) ** 2, (slope**2).sum(axis=0), bend**2])
    size, steep, curved = grid.integrate(integrands)
    flat = steep * grid.mesh.measure ** (2 / grid.mesh.cell_dim) <= _FLAT**2 * size
    return 0.0 if flat else float(curved / steep)
