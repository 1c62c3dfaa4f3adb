"""The problem's own scales, from which a method and its stages are chosen. They have no units."""

from __future__ import annotations

import math

import numpy as np

from femfg.discretization.game import Game
from femfg.discretization.interface import Scales
from femfg.discretization.stiffness import Gains
from femfg.problem.controls import dot


def measure(game: Game) -> Scales:
    """Return those of the game's stage. Collective."""
    if game.stage not in game.measured:
        game.measured[game.stage] = _measure(game)
    return game.measured[game.stage]


def _measure(game: Game) -> Scales:
    space, grid, velocity = game.space, game.grid, game.velocity
    q, slope = space.values(game.initial), space.gradients(game.initial)
    size, steep = grid.integrate(np.array([q * q, dot(slope, slope)])).sum(axis=1)
    width = min(math.sqrt(size / steep) if steep else math.inf, grid.mesh.length)
    batch = game.batch(game.initial[:, None], slice(0, 1))

    def speed(u: np.ndarray | None) -> float:
        if u is None:
            return 0.0
        return math.sqrt(grid.integrate(dot(u, u) * abs(batch.populations)).sum() / game.mass)

    lifetime = min(game.time.duration, width**2 / game.diffusion)
    turning = speed(batch.induced) * lifetime / width if velocity.coupled else 0.0
    u, spacing = batch.flow, game.reach
    peclet = speed(None if u is None else u * spacing) / (2 * game.diffusion)
    gains = Gains(
        game, np.broadcast_to(game.initial[:, None], (len(q), game.time.steps + 1, space.size))
    )
    shares = (abs(game.initial) + game.floor) * space.lumped
    terminal = grid.sum((gains.terminal * shares).sum()) / (grid.sum(shares.sum()) or 1.0)
    return Scales(turning, peclet, gains.running, float(terminal))
