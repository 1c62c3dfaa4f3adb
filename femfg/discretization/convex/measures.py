"""Measures of health for the convex method, and for caps. Each is collective."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.problem.fields.plain import Field


def turnover(game: Game, density: Array) -> float:
    """Return the share of the mass that a step takes from its place, on average over the time."""
    change = abs(np.diff(density, axis=0)) @ game.space.lumped
    return float(game.grid.sum(change @ game.time.widths)) / (2 * game.mass * game.time.duration)


def edge_bias(game: Game, final: Array, target: Field) -> float:
    """Return about what the grids save by blurring an exact target: D times the entropy gained.

    The elements blur it into ``final``, and the last half step blurs that by diffusion.
    """
    space, solve = game.space, game.space.solver(game.diffusion * game.time.widths[-1] / 2)
    blurred = space.values(solve(space.form(final)))
    both = np.maximum([target.sample(game.grid, game.problem.end), blurred], 1e-300)
    both /= game.grid.integrate(both)[:, None]
    sharp, soft = game.grid.integrate(both * np.log(both))
    return float(game.value_scale * game.mass * (sharp - soft))


def over_cap(game: Game, density: Array, cap: Field) -> float:
    """Return the greatest share of the mass that is above the cap."""
    excess = [
        np.maximum(game.space.values(q) - cap.sample(game.grid, t), 0) @ game.grid.weights
        for q, t in zip(density, game.time.times, strict=True)
    ]
    return float(game.grid.sum(np.array(excess)).max()) / game.mass
