"""The problem's own scales, from which a method and its stages are chosen. They have no units."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from femfg.discretization.game import Game
from femfg.discretization.stiffness import Gains
from femfg.problem.controls import dot


class Scales(NamedTuple):
    """They are measured on the initial density."""

    turning: float
    """The radians through which its own flow turns it, before it diffuses or the horizon comes."""
    peclet: float
    """Speed × node spacing / 2D, where the mass is."""
    running_gain: float
    terminal_gain: float
    """The factors by which a sweep amplifies an error in the prices."""


def measure(game: Game) -> Scales:
    """Collective."""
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
    u, spacing = batch.flow, space.spacing.prod(axis=0) ** (1 / grid.mesh.cell_dim)
    peclet = speed(None if u is None else u * spacing) / (2 * game.diffusion)
    gains = Gains(
        game, np.broadcast_to(game.initial[:, None], (len(q), game.time.steps + 1, space.size))
    )
    shares = (abs(game.initial) + game.floor) * space.lumped
    terminal = grid.sum((gains.terminal * shares).sum()) / (grid.sum(shares.sum()) or 1.0)
    return Scales(turning, peclet, gains.running, float(terminal))
