"""Densities that keep within their bounds at every point of every cell."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.fem.space import FemSpace
from femfg.mesh.reference import element

_PASSES = 6
"""More change the result by less than a percent of its error."""
_FLOOR = 1e-13
"""This share of the peak is added everywhere, so that rounding cannot turn a zero negative."""


def bernstein(cell_type: str, degree: int, reference: Array) -> Array:
    """Return Bernstein's polynomials at reference points, in the order of Lagrange's."""
    powers = np.rint(degree * element(cell_type, degree).points).astype(int)
    axes = [[0, 1]] if cell_type == "triangle" else [[axis] for axis in range(powers.shape[1])]
    factorial = np.array([math.factorial(n) for n in range(degree + 1)])
    table = np.ones((len(reference), len(powers)))
    for simplex in axes:
        x, n = reference[:, simplex], powers[:, simplex]
        x, n = np.column_stack([x, 1 - x.sum(axis=1)]), np.column_stack([n, degree - n.sum(axis=1)])
        table *= factorial[-1] * (x[:, None] ** n / factorial[n]).prod(axis=2)
    return table


class Limiter:
    """Turns the L2 projection of a density between 0 and a cap into a field between them.

    A polynomial lies between its least and its greatest Bernstein coefficient. The density's
    averages against those polynomials are such coefficients, but they blur it. The projection
    differs from them by exchanges of mass within each cell, and as much of these is made as the
    bounds allow. So no mass is lost, and away from the bounds the projection is kept. Collective.
    """

    def __init__(self, space: FemSpace) -> None:
        basis, grid = space.basis, space.grid
        assert grid.reference is not None
        self._space, self._dofs = space, space.functions.dofmap.list
        self._table = bernstein(grid.mesh.cell_type, basis.degree, grid.reference)
        self._to_nodes = bernstein(grid.mesh.cell_type, basis.degree, basis.element.points)
        self._from_nodes = np.linalg.inv(self._to_nodes)
        self._shares = self._moments(np.ones(len(grid.weights)))
        self._volumes = self._joined(self._shares)

    def _moments(self, values: Array) -> Array:
        weighted = values * self._space.grid.weights
        return np.asarray(weighted.reshape(-1, len(self._table)) @ self._table)

    def _joined(self, by_cell: Array) -> Array:
        summed = np.bincount(self._dofs.ravel(), by_cell.ravel(), self._space.size)
        return self._space.assemble(summed.astype(float))

    def __call__(self, projection: Array, cap: Array | None, mass: float) -> Array:
        """Return the coefficients of the field, with ``mass``. ``cap`` is given at the points."""
        moments = self._moments(self._space.values(projection))
        remaining = self._shares * (projection[self._dofs] @ self._from_nodes.T) - moments
        top = np.inf if cap is None else self._joined(self._moments(cap)) / self._volumes
        field = self._scaled(np.clip(self._joined(moments) / self._volumes, 0, top), top, mass)
        for _ in range(_PASSES):
            least, most = -field[self._dofs], (top - field)[self._dofs]
            moved = np.clip(remaining, least * self._shares, most * self._shares)
            gains, losses = np.maximum(moved, 0), np.maximum(-moved, 0)
            given, taken = (part.sum(axis=1, keepdims=True) + 1e-300 for part in (gains, losses))
            both = np.minimum(given, taken)
            moved = gains * (both / given) - losses * (both / taken)
            field, remaining = (
                np.clip(field + self._joined(moved) / self._volumes, 0, top),
                remaining - moved,
            )
        nodal = np.empty(self._space.size)
        nodal[self._dofs] = field[self._dofs] @ self._to_nodes.T
        return nodal + _FLOOR * self._space.grid.largest(field)

    def _scaled(self, field: Array, top: Array | float, mass: float) -> Array:
        """Scale a field to a mass, which an iterate has only to its tolerance."""
        slack = np.minimum(field, top - field)
        have, free = self._space.grid.sum(
            np.array([(part[self._dofs] * self._shares).sum() for part in (field, slack)])
        )
        if have > mass:
            return np.asarray(field * (mass / have))
        return field + slack * min((mass - have) / (free or 1.0), 1.0)
