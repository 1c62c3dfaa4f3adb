"""The problem's own scales, from which a method and its stages are chosen. They have no units."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.gains import Gains
from femfg.discretization.game import Game
from femfg.discretization.interface import Scales
from femfg.problem.terms import dot


def measure(game: Game) -> Scales:
    """Return those of the game's stage. Collective."""
    return game.once(("scales", game.stage), lambda: _measure(game))


def _measure(game: Game) -> Scales:
    space, grid = game.space, game.grid
    q, slope = space.values(game.initial), space.gradients(game.initial)
    size, steep = grid.integrate(np.array([q * q, dot(slope, slope)])).sum(axis=1)
    width = min(math.sqrt(size / steep) if steep else math.inf, grid.mesh.length)
    batch = game.batch(game.initial[:, None], slice(0, 1))

    def speed(u: Array) -> float:
        return math.sqrt(grid.integrate(dot(u, u)[..., 0, :] * abs(q)).sum() / game.mass)

    lifetime = min(game.time.duration, width**2 / game.diffusion)
    turning = speed(game.equations.induced(batch)) * lifetime / width if game.coupled else 0.0
    peclet = speed(game.equations.flow(batch) * game.node_spacing) / (2 * game.diffusion)
    gains = Gains(
        game, np.broadcast_to(game.initial[:, None], (len(q), game.time.steps + 1, space.size))
    )
    shares = (abs(game.initial) + game.floor) * space.lumped
    terminal = grid.sum((gains.terminal * shares).sum()) / (grid.sum(shares.sum()) or 1.0)
    return Scales(turning, peclet, gains.running, float(terminal))
