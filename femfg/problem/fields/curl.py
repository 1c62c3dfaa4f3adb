"""A vorticity that is given by its velocity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.checks import Converted, checked
from femfg.problem.fields.plain import Field, FieldLike, as_vector
from femfg.problem.grid import Grid

_STEP = 1e-4
"""The step of the central differences, as a share of a cell."""


class Curl(Field):
    """The q that induces ``velocity``: ∂v/∂x − ∂u/∂y, or −u′ in 1D.

    In a flow with a deformation radius R it is that plus ψ/R².
    """

    key = "velocity"
    velocity: Converted[FieldLike | Sequence[FieldLike], tuple[Field, ...]] = checked(as_vector)

    @property
    def steady(self) -> bool:
        return all(component.steady for component in self.velocity)

    def vectors(self, grid: Grid, t: float) -> Array:
        """Return the velocity in the mesh's plane. Collective."""
        if len(self.velocity) != grid.dim:
            raise InputError(
                f"velocity: has {len(self.velocity)} components, but the domain is {grid.dim}D"
            )
        faults = checks.Faults()
        with faults.at("velocity"):
            components = [component.sample(grid, t) for component in self.velocity]
        faults.raise_any()
        return grid.in_plane(np.array(components))

    def values(self, grid: Grid, t: float) -> Array:
        moves, changes = [], []
        for step in _STEP * np.eye(grid.dim):
            ahead, behind = _moved(grid, step), _moved(grid, -step)
            moves.append(ahead.points - behind.points)
            changes.append(self.vectors(ahead, t) - self.vectors(behind, t))
        slopes = np.linalg.solve(np.transpose(moves, (2, 0, 1)), np.transpose(changes, (2, 0, 1)))
        curl = -slopes[:, 0, 0] if grid.dim == 1 else slopes[:, 0, 1] - slopes[:, 1, 0]
        return grid.from_curl(curl)


def _moved(grid: Grid, step: Array) -> Grid:
    """Return the grid with each point a little further on in its cell."""
    if grid.cells is None or grid.reference is None:
        return replace(grid, points=grid.points + step[:, None] * grid.weights ** (1 / grid.dim))
    rule = (grid.reference + step, np.ones(len(grid.reference)))
    return replace(Grid.on_cells(grid.mesh, grid.comm, grid.cells, rule), weights=grid.weights)
