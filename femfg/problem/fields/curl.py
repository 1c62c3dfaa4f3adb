"""A vorticity that is given by its velocity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.reference import determinant
from femfg.mesh.surface import require_two_sides
from femfg.problem import checks
from femfg.problem.checks import Converted, checked
from femfg.problem.fields.plain import Field, FieldLike, as_vector, vector_values
from femfg.problem.grid import Grid

_STEP = 1e-4
"""The step of the central differences, as a share of a cell."""
_POLAR, _POLAR_STEP = 1e-3, 0.1
"""Within so many degrees of a pole the step is longer, as data need not quite agree across it."""


class Curl(Field):
    """The q that induces ``velocity``: ∂v/∂x − ∂u/∂y, −u′ in 1D, or n·∇×u on a surface.

    In a flow with a deformation radius R it is that plus ψ/R².
    """

    key = "velocity"
    velocity: Converted[FieldLike | Sequence[FieldLike], tuple[Field, ...]] = checked(as_vector)

    @property
    def steady(self) -> bool:
        return all(component.steady for component in self.velocity)

    def vectors(self, grid: Grid, t: float) -> Array:
        """Return the velocity as it lies along the domain. Collective."""
        faults = checks.Faults()
        with faults.at("velocity"):
            vectors = vector_values(self.velocity, grid, t)
        faults.raise_any()
        return vectors

    def values(self, grid: Grid, t: float) -> Array:
        require_two_sides(grid.mesh, "a curl")
        curl = self._differences(grid, t, _STEP)
        if grid.mesh.radius:
            polar = abs(grid.coordinates["lat"]) > 90 - _POLAR
            if grid.largest(1.0 * polar) > 0:
                curl = np.where(polar, self._differences(grid, t, _POLAR_STEP), curl)
        return grid.from_curl(curl)

    def _differences(self, grid: Grid, t: float, size: float) -> Array:
        """Return the circulation round a small parallelogram at each point, over its area."""
        moves, changes = [], []
        for step in size * np.eye(grid.mesh.cell_dim):
            ahead, behind = _moved(grid, step), _moved(grid, -step)
            moves.append(ahead.points - behind.points)
            changes.append(self.vectors(ahead, t) - self.vectors(behind, t))
        if grid.dim == 1:
            return np.asarray(-changes[0][0] / moves[0][0])
        circulation = (changes[0] * moves[1] - changes[1] * moves[0]).sum(axis=0)
        return np.asarray(circulation / determinant(np.transpose(moves)))


def _moved(grid: Grid, step: Array) -> Grid:
    """Return the grid with each point a little further on in its cell."""
    if grid.cells is None or grid.reference is None:
        return replace(grid, points=grid.points + step[:, None] * grid.weights ** (1 / grid.dim))
    rule = (grid.reference + step, np.ones(len(grid.reference)))
    return replace(Grid.on_cells(grid.mesh, grid.comm, grid.cells, rule), weights=grid.weights)
