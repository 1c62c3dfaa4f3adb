"""How strongly the coupling answers a change in the density, which sets how far a sweep may go."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.model.model import Statement, When
from femfg.discretization.quantities import (
    DENSITY_VALUES,
    GUARDED,
    PARAMETERS,
    RELATIVE_PEAKS,
)
from femfg.symbolic.expression import Expr, concatenate, substitute

_STEP = 0.01
_LEVELS = 5


def convexity(game: Game, when: When, q: Array) -> Array:
    """Return a lower bound of q F″(q), for any values q ≥ 0 of the shape (parts, times, ·).

    It counts the convex costs whose second derivative needs no data.
    """
    variables, table = game.model.variables, game.model.variables.table
    values, guarded = variables.density[: variables.count], variables.parameters[GUARDED]

    def of_part(statement: Statement, row: int) -> Expr | float:
        slope = table.gradient(statement.form.get(None, 0 * values[0]), values[[row]], True)
        second = table.released(table.gradient(slope[0], values[[row]], True)[0])
        alone = [*(values[row] * (other == row) for other in range(len(values))), 0.0]
        second = substitute(second, concatenate([values, guarded]), alone)
        given = (DENSITY_VALUES, RELATIVE_PEAKS, *PARAMETERS)
        known = all(e.quantity in given for e in table.entries(second))
        return values[row] * second if known else 0.0

    def make() -> Expr:
        convex = [s for s in game.model.costs[when] if s.term.convex and s.local]
        return concatenate(sum(of_part(s, row) for s in convex) for row in range(len(values)))

    batch = game.batch_at(None, np.zeros(q.shape[1])).on(SimpleNamespace(weights=q[0, 0]))
    batch[DENSITY_VALUES] = q
    return np.fmax(game.equations.kernel(("convexity", when), make)(batch), 0.0)


def _curvature(game: Game, costs: Sequence[Statement], density: Array, times: Array) -> Array:
    """Return |q F″(q)| of some costs at the nodes, by scaling the density a little. Collective."""
    change = np.empty(density.shape)
    for first in range(0, len(times), length := game.spans[0].stop):
        part = slice(first, first + length)
        before, after = (
            game.equations.variation(costs, game.batch_at(q, times[part]))
            for q in (density[:, part], density[:, part] * (1 + _STEP))
        )
        change[:, part] = after - before
    return abs(game.space.assemble(change)) / (_STEP * game.lumped)


class Gains:
    """The factors by which a sweep amplifies an error in the coupling. Collective."""

    def __init__(self, game: Game, density: Array) -> None:
        self.value_scale = game.value_scales[:, 0]
        self.running = _running_gain(game, density)
        self.terminal = _terminal_gain(game, density[:, -1])


def _running_gain(game: Game, density: Array) -> float:
    """Return about the largest factor by which a sweep amplifies an error in P.

    A wave (k, ω) in P changes q by q k² / (ω² + D²k⁴), and the slowest has ω = π / 2T. So a local
    cost gains q F″ T / πD at most, and the energy, whose F″ is 1/k², gains q / ω² whatever D is.
    """
    steps = np.linspace(0, game.time.steps - 1, _LEVELS).astype(int)
    q = abs(density[:, steps]) + game.floor if game.floor.any() else density[:, steps]
    gain = np.zeros(game.peaks.shape)
    shares = abs(q) * game.space.lumped
    shares /= np.maximum(game.by_population(shares), np.finfo(float).tiny)
    nonlinear = [statement for statement in game.model.costs["running"] if not statement.linear]
    for term in {id(statement.term): statement.term for statement in nonlinear}.values():
        costs = [statement for statement in nonlinear if statement.term is term]
        curvature = _curvature(game, costs, q, game.time.middles[steps])
        own = game.by_population(curvature * shares) * game.time.duration
        own /= math.pi * game.value_scales
        if term.convex and not costs[0].local:
            typical = game.by_population(abs(q) * shares)
            typical *= term.weight * game.stage.weight * game.reference_mobilities
            own = np.minimum(own, typical * (2 * game.time.duration / math.pi) ** 2 / 2)
        gain += own
    return float(gain.max())


def _terminal_gain(game: Game, final: Array) -> Array:
    """Return the same for G′ at each node, q G″ / 2D."""
    nonlinear = [statement for statement in game.model.costs["terminal"] if not statement.linear]
    gain = np.zeros(final.shape)
    if not nonlinear:
        return gain
    # Mass may arrive where there is none yet. A logarithm's gain, though, only falls there.
    floors = {True: 0.1 * game.epsilons, False: 0.03 * game.largest(abs(final))}
    for logarithmic, floor in floors.items():
        if costs := [s for s in nonlinear if s.logarithmic == logarithmic]:
            q = abs(final[:, None]) + floor + game.floor
            gain += _curvature(game, costs, q, game.time.times[-1:])[:, 0]
    return np.asarray(gain / (2 * game.value_scales[:, 0]))
