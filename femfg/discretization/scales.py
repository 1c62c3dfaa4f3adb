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
    width = min(math.sqrt(size / steep) if steep else math.inf, grid.mesh.measure ** (1 / grid.dim))
    state = velocity.state(game.pricing.net(q)[None]) if velocity.coupled else np.empty(0)

    def speed(u: np.ndarray | None) -> float:
        return 0.0 if u is None else math.sqrt(grid.integrate(dot(u, u) * abs(q)).sum() / game.mass)

    lifetime = min(game.time.duration, width**2 / game.diffusion)
    turning = speed(velocity.induced(state)) * lifetime / width if velocity.coupled else 0.0
    u, spacing = (
        velocity.total(state, game.time.times[:1]),
        space.spacing.prod(axis=0) ** (1 / grid.dim),
    )
    peclet = speed(None if u is None else u * spacing) / (2 * game.diffusion)
    gains = Gains(
        game, np.broadcast_to(game.initial[:, None], (len(q), game.time.steps + 1, space.size))
    )
    terminal = grid.sum((gains.terminal * abs(game.initial)).sum(axis=0) @ space.lumped) / game.mass
    return Scales(turning, peclet, gains.running, float(terminal))
