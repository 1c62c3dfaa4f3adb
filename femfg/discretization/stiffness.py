"""How strongly the prices answer a change in the density, which sets how far a sweep may go."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from operator import is_

import numpy as np

from femfg.arrays import Array
from femfg.discretization.batch import Batch
from femfg.discretization.game import Game
from femfg.problem.costs import Energy, Term

_NUDGE = 0.01
_LEVELS = 5


def _curvature(
    game: Game, part: str, only: Callable[[Term], bool], density: Array, times: Array
) -> Array:
    """Return |q F″(q)| of some terms at the nodes, by scaling the density a little."""
    length, pricing = game.batches[0].stop, game.pricing
    parts = [slice(n, n + length) for n in range(0, len(times), length)]
    before, after = (
        pricing.loads(
            *(pricing(part, Batch(pricing, q[:, n], times[n]), True, only=only) for n in parts)
        )
        for q in (density, density * (1 + _NUDGE))
    )
    return abs(game.space.assemble(after - before)) / (_NUDGE * game.lumped)


def _terms(game: Game, part: str) -> list[Term]:
    """Return the terms whose prices answer the density, each once."""
    terms = (term for crowd in game.problem.crowds for term in getattr(crowd, part))
    found = {id(term): term for term in terms if not term.linear}
    return [] if game.problem.on == "flow" else list(found.values())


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
    q, gain = abs(density[:, steps]) + game.floor if game.floor else density[:, steps], 0.0
    shares = abs(q) * game.space.lumped
    shares /= game.grid.sum(shares.sum()) or 1.0
    for term in _terms(game, "running"):
        curvature = _curvature(game, "running", partial(is_, term), q, game.time.middles[steps])
        own = float(game.grid.sum((curvature * shares).sum())) * game.time.duration
        own /= math.pi * game.temperature
        if isinstance(term, Energy):
            typical = float(game.grid.sum((abs(q) * shares).sum()))
            typical *= term.weight * game.stage.weight * game.agility
            own = min(own, typical * (2 * game.time.duration / math.pi) ** 2 / 2)
        gain += own
    return float(gain)


def _terminal_gain(game: Game, final: Array) -> Array:
    """Return the same for G′ at each node, q G″ / 2D. Collective."""
    terms = _terms(game, "terminal")
    if game.exact or not terms:
        return np.zeros(final.shape)
    # Mass may arrive where there is none yet. A logarithm's gain, though, only falls there.
    floors = {True: 0.1 * game.pricing.epsilon, False: 0.03 * game.grid.largest(abs(final))}
    gain = np.zeros(final.shape)
    for logarithmic, floor in floors.items():
        if group := [term for term in terms if term.logarithmic == logarithmic]:
            q, end = (abs(final) + floor + game.floor)[:, None], game.time.times[-1:]
            gain += _curvature(game, "terminal", group.__contains__, q, end)[:, 0]
    return np.asarray(gain / (2 * game.temperature))
