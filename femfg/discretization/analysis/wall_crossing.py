"""Finding a wall that a given velocity crosses where there is mass, as at the edge of open sea."""

from __future__ import annotations

from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.findings import Finding
from femfg.discretization.game import Game
from femfg.problem.boundaries import stretches
from femfg.problem.fields.data import GridData
from femfg.problem.fields.reactive import Reactive
from femfg.problem.problem import Problem

_LIMIT = 0.05
"""The share of the mass that the velocity may press against walls without a word."""
_LEVELS = 12
_SYMPTOMS = ("negative_mass", "spacing_over_width", "peclet")
"""The findings that a layer of mass along a wall brings about."""


def with_wall_crossings(game: Game, density: Array, found: list[Finding]) -> list[Finding]:
    """Put such walls before the other findings, of which they may be the cause. Collective.

    A formula that presses on a wall is taken as meant, as long as the mesh resolves the layer.
    """
    symptoms = [finding for finding in found if finding.name in _SYMPTOMS]
    crossings = []
    for crowd, rows in zip(game.problem.crowds, game.model.rows, strict=True):
        parts = [part for field in crowd.flow.drift or () for part in (field, *field.inner())]
        doubtful = symptoms or any(isinstance(part, GridData) for part in parts)
        given = parts and not any(isinstance(part, Reactive) for part in parts)
        if doubtful and given and (message := _message(game, crowd, density[rows])):
            crossings.append(Finding("wall_crossing", message, any(f.severe for f in symptoms)))
    return crossings + found


def _message(game: Game, crowd: Problem, density: Array) -> str | None:
    mesh, grid = game.grid.mesh, game.grid
    unclaimed = mesh.neighbours < 0
    for facets in stretches(crowd.boundaries, mesh).values():
        unclaimed[tuple(facets.T)] = False
    if not unclaimed.any():
        return None
    pressed = np.zeros(unclaimed.shape)
    pressed[unclaimed] = _pressed(game, crowd, density, np.argwhere(unclaimed))
    mass = grid.sum(abs(density).sum(axis=0) @ game.space.lumped).max()
    if not pressed.sum() > _LIMIT * mass:
        return None
    cell, side = np.unravel_index(pressed.argmax(), pressed.shape)
    names = [n for n, f in mesh.boundaries.items() if (f == [cell, side]).all(axis=1).any()]
    if name := min(names, key=lambda name: len(mesh.boundaries[name]), default=None):
        wall, advice = f'"{name}"', f'set boundaries.{name}.kind = "exit"'
    else:
        place = mesh.to_places(mesh.points[mesh.cells[cell]].mean(axis=0))
        wall = f"near ({', '.join(f'{x:.6g}' for x in place)})"
        advice = 'name it in domain.boundaries, and give it the kind "exit"'
    return (
        f"The given flow crosses the wall {wall} where there is mass, which piles up there as it "
        f'cannot leave. To let it leave, {advice}. If a wall is meant, give it the kind "wall".'
    )


def _pressed(game: Game, crowd: Problem, density: Array, facets: Array) -> Array:
    """Return ∫∫ |q| max(u·n, 0) ds dt on each facet. Collective."""
    # It loads DOLFINx, which the spectral backend does without. That has no walls.
    from femfg.discretization.fem.facets import FacetQuadrature

    space: Any = game.space
    rule, times = FacetQuadrature(space, facets), game.time.times
    levels = np.unique(np.linspace(0, len(times) - 1, _LEVELS).round().astype(int))
    # A steady state is watched for as long as diffusion takes to cross the domain.
    span = game.grid.mesh.length**2 / (game.diffusion or 1) if crowd.steady else crowd.duration
    local = np.zeros(len(rule.weights))
    for level in levels[-1:] if crowd.steady else levels:
        outward = rule.outward(crowd.flow.drift or (), min(float(times[level]), crowd.end))
        q = abs(rule.values(density[:, level])).sum(axis=0)
        local += q * np.maximum(outward, 0) * rule.weights
    own = np.flatnonzero(np.isin(facets[:, 0], np.asarray(game.grid.cells)))
    sums = np.zeros(len(facets))
    sums[own] = local.reshape(len(own), len(local) // max(len(own), 1)).sum(axis=1)
    return game.grid.sum(sums) * span / (1 if crowd.steady else len(levels))
