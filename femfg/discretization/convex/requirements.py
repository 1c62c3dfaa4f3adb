"""What the convex method needs of a game's terms and of its time steps. All is collective."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from femfg.discretization.convex.proximal import derivatives
from femfg.discretization.game import Game
from femfg.discretization.model.model import Statement
from femfg.discretization.quantities import DENSITY
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem import convexity
from femfg.problem.checks import is_built_in
from femfg.symbolic.expression import substitute

_END_STEP, _GRADINGS = 0.3, (0.5, 0.95)
"""The end steps over the time that diffusion takes between nodes, and the range of the grading."""
_DENSITIES = np.geomspace(1e-3, 30, 16)
"""The multiples of the peak density at which a price must not fall."""


def convex_time_grid(game: Game) -> TimeGrid:
    """Return midpoint steps. The q of a damped one would be the very target, which may ring.

    At the ends they are about as short as diffusion takes from node to node. Longer ones would
    miss a jump's layer. In shorter ones the elements take it below zero, which is slow to undo.
    """
    problem, settings, mesh = game.problem, game.settings, game.grid.mesh
    if problem.steady:
        return game.time
    grading = settings.grading or 0.0
    diffusion = game.grid.largest(game.equations.diffusivity(game.initial_batch()))
    if settings.grading is None and diffusion:
        passage = (mesh.measure / game.space.dofs) ** (2 / mesh.cell_dim) / diffusion
        step = problem.duration / settings.steps
        grading = float(np.clip(1 - _END_STEP * passage / step, *_GRADINGS))
    span = (problem.start, problem.horizon, settings.steps)
    discounts = [crowd.discount for crowd in problem.crowds]
    return TimeGrid(*span, grading, 0, settings.layer or 0.0, discounts)


def obstacles(game: Game) -> Iterator[str]:
    """Yield what the method cannot serve. Ask only for the first."""
    yield from convexity.obstacles(game.problem)
    for s in game.model.dynamics:
        if not is_built_in(type(s.term)) and not _is_linear_dynamics(game, s):
            yield f"{type(s.term).__name__}, which is no source, decay, drift or diffusion"
    for when, costs in game.model.costs.items():
        for s in costs:
            name, crowd = type(s.term).__name__, game.problem.crowds[s.population]
            if not is_built_in(type(s.term)) and not _uses_own_density_only(game, s):
                yield f"{name}, a cost on a boundary, of a gradient or of another population"
            if convexity.has_potential(crowd, s.term):
                if _decreases(game, s, when):
                    yield f"a {when} price that falls as the density grows"
            elif not (s.term.convex or s.linear):
                yield f"a cost that is not known to be convex ({name})"
    diffusivities = game.equations.diffusivity(game.initial_batch())
    at_exits = [game.grid.largest(diffusivities[rows]) for rows, _ in game.boundaries.exits]
    if game.settings.degree == 1 and any(at_exits):
        yield "an exit under diffusion with degree 1, which has no second derivative there"
    if not game.closed:
        yield from _decay_obstacles(game)


def _decreases(game: Game, cost: Statement, when: str) -> bool:
    """Tell whether a price falls as q grows, at some sampled densities and times."""
    times = np.linspace(game.problem.end, game.problem.start, 1 if when == "terminal" else 3)
    peak = np.full((len(times), len(game.grid.weights)), game.peak)
    slopes = (
        derivatives(game, cost.population, [cost], n * peak, times, game.peak, 2)
        for n in _DENSITIES
    )
    return game.grid.largest(np.array([np.any(slope < 0) for slope in slopes], float)) > 0


def _decay_obstacles(game: Game) -> Iterator[str]:
    """A midpoint step of over 2/decay would take the density below zero."""
    time = convex_time_grid(game)
    rates = (game.equations.decay(game.batch_at(None, t[None])) for t in time.middles)
    least, most = np.array([[f(r, initial=0) for f in (np.min, np.max)] for r in rates]).T
    if game.grid.largest(-least) > 0:
        yield "births in proportion to the density"
    if (worst := game.grid.largest(most * time.widths)) >= 2 and not time.steady:
        yield f"so fast a decay in {time.steps} time steps; take {math.ceil(time.steps * worst)}"


def _uses_own_density_only(game: Game, cost: Statement) -> bool:
    variables = game.model.variables
    slopes = variables.partial(cost.form, variables.density)
    slopes += variables.indirect(cost.form, variables.density)
    others = [n for n in range(len(variables.density)) if n != cost.population]
    return set(cost.form) <= {None} and all(f[others].is_zero for f in slopes.values())


def _is_linear_dynamics(game: Game, term: Statement) -> bool:
    """Tell whether it is linear in φ, and affine in its own q, whose gradient only makes a flux."""
    variables, table, row = game.model.variables, game.model.variables.table, term.population
    own = range(row, len(variables.density), variables.count)
    allowed = {(i, j) for i in own for j in own if i != row or j == row}
    for region, rate in variables.partial(term.form, variables.value).items():
        matrix = table.jacobian(rate, variables.density, True)
        used = {
            (i, j) for i, line in enumerate(matrix) for j, f in enumerate(line) if not f.is_zero
        }
        if DENSITY in table.depends(matrix) or not used <= (allowed if region is None else set()):
            return False
    return term.local and not term.form.map(lambda f: substitute(f, variables.value, 0.0))
