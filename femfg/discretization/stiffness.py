"""How strongly the prices answer a change in the density, which sets how far a sweep may go."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.pricing import Batch
from femfg.problem.costs import Energy, Term

_NUDGE = 0.01
_LEVELS = 5


def _curvature(game: Game, terms: tuple[Term, ...], density: Array, times: Array) -> Array:
    """Return |q F″(q)| at the nodes, by scaling the density a little."""
    before, after = (
        np.asarray(game.pricing(terms, Batch(game.pricing, q, times), True).loads)
        for q in (density, density * (1 + _NUDGE))
    )
    return abs(game.space.assemble(after - before)) / (_NUDGE * game.lumped)


class Gains:
    """The factors by which a sweep amplifies an error in the prices, near a density. Collective."""

    def __init__(self, game: Game, density: Array) -> None:
        self.running = _running_gain(game, density)
        self.terminal = _terminal_gain(game, density[:, -1])


def _running_gain(game: Game, density: Array) -> float:
    """Return about the largest factor by which a sweep amplifies an error in P. Collective.

    A price wave (k, ω) changes q by q k² / (ω² + D²k⁴), and the slowest has ω = π / 2T. So a local
    cost gains q F″ T / πD at most, and the energy, whose F″ is 1/k², gains q / ω² whatever D is.
    """
    steps = np.linspace(0, game.time.steps - 1, _LEVELS).astype(int)
    q, gain = density[:, steps], 0.0
    shares = abs(q) * game.space.lumped
    shares /= game.grid.sum(shares.sum())
    for term in game.problem.running:
        if term.linear or game.problem.on == "flow":
            continue
        curvature = _curvature(game, (term,), q, game.time.middles[steps])
        own = float(game.grid.sum((curvature * shares).sum())) * game.time.duration
        own /= math.pi * game.diffusion
        if isinstance(term, Energy):
            typical = float(game.grid.sum((abs(q) * shares).sum()))
            typical *= term.weight * game.stage.weight
            own = min(own, typical * (2 * game.time.duration / math.pi) ** 2 / 2)
        gain += own
    return float(gain)


def _terminal_gain(game: Game, final: Array) -> Array:
    """Return the same for G′ at each node, q G″ / 2D. Collective."""
    terms = tuple(term for term in game.problem.terminal if not term.linear)
    if game.exact or not terms or game.problem.on == "flow":
        return np.zeros(final.shape)
    # Mass may arrive where there is none yet. A logarithm's gain, though, only falls there.
    floors = {True: 0.1 * game.pricing.epsilon, False: 0.03 * game.grid.largest(abs(final))}
    gain = np.zeros(final.shape)
    for logarithmic, floor in floors.items():
        if group := tuple(term for term in terms if term.logarithmic == logarithmic):
            q = (abs(final) + floor)[:, None]
            gain += _curvature(game, group, q, game.time.times[-1:])[:, 0]
    return np.asarray(gain / (2 * game.diffusion))
