"""Measures of health for the convex method, and for caps. Each is collective."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.quantities import DENSITY_VALUES
from femfg.discretization.space import apply

_LAYER_SHARE = 0.6
"""With this factor `exit_layer` is within a factor of 3 of the error in Hopf–Cole solutions."""


def _masses(game: Game, density: Array) -> Array:
    """Return each population's greatest mass, or if it has none the game's."""
    masses = game.grid.sum(abs(density) @ game.space.lumped).max(axis=1)
    return np.where(masses > 0, masses, game.mass)


def turnover(game: Game, density: Array) -> float:
    """Return the share of its mass that a step takes from its place, on average over the time.

    It is that of the population for which it is greatest.
    """
    change = abs(np.diff(density, axis=1)) @ game.space.lumped
    moved = game.grid.sum(change @ game.time.widths) / _masses(game, density)
    return float(moved.max()) / (2 * game.time.duration)


def edge_bias(game: Game, final: Array) -> float:
    """Return about what the grids save by blurring exact targets: D times the entropy gained.

    The elements blur them into ``final``, and the last half step blurs that by diffusion.
    """
    space, grid, bias = game.space, game.grid, 0.0
    diffusivities = game.equations.diffusivity(game.end_batch(final))[:, 0]
    for row, crowd in enumerate(game.problem.crowds):
        if crowd.target is None or not crowd.diffusion or not game.masses[row]:
            continue
        weighted = grid.integrate(diffusivities[row] * space.values(final[row]))
        solve = space.solver(weighted / game.masses[row] * game.time.widths[-1] / 2)
        blurred = space.values(solve(space.form(final[row])))
        both = np.maximum([crowd.target.sample(grid, crowd.end), blurred], 1e-300)
        both /= grid.integrate(both)[:, None]
        sharp, soft = grid.integrate(both * np.log(both))
        bias += weighted * (sharp - soft)
    return float(bias / game.reference_mobility)


def exit_layer(game: Game, density: Array, value: Array) -> float:
    """Return about how much too low the cost is, where agents avoid an exit despite diffusion.

    There φ has a boundary layer, and if the elements miss it then φ + toll > 0. The estimate is
    that excess, up to 2D / mobility, times the flux that would diffuse out of the cell beside it.
    """
    time, space, total = game.time, game.space, 0.0
    for rows, exits in game.boundaries.exits:
        row, facets = rows.start, exits.facets.values()
        cells = (sum(map(abs, exits.lifts), abs(exits.lifts[0])) > 0).T * space.grid.weights
        average = sparse.csr_array(cells / cells.sum(axis=1)[:, None])
        depth = np.concatenate([each.depth.sum(axis=1) for each in facets])
        weights = np.concatenate([each.weights for each in facets])
        for steps, batch in game.batches_of(density):
            q = apply(average, batch[DENSITY_VALUES][row])
            diffusion = apply(average, game.equations.diffusivity(batch)[row])
            excess = apply(exits.values, time.value(value, steps)[row]) + exits.toll(batch.times)
            excess = np.clip(excess, 0, 2 * diffusion / game.mobilities[row])
            flux = diffusion * q / (depth * (game.settings.degree + 1) ** 2)
            total += (flux * excess) @ weights @ time.weights[row, steps]
    return _LAYER_SHARE * float(game.grid.sum(total))


def over_cap(game: Game, density: Array) -> float:
    """Return the greatest share of a population's mass that is above its cap."""
    grid, excess = game.grid, np.zeros(density.shape[:2])
    for row, crowd in enumerate(game.problem.crowds):
        for n, t in enumerate(game.time.times) if crowd.cap is not None else ():
            above = game.space.values(density[row, n]) - crowd.cap.sample(grid, t)  # type: ignore[union-attr]
            excess[row, n] = np.maximum(above, 0) @ grid.weights
    return float((grid.sum(excess).max(axis=1) / _masses(game, density)).max())
