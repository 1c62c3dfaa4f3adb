"""Some facets of the boundary, whole on every rank."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.mesh.reference import element, facet_corners, quadrature
from femfg.particles.cells import Cells
from femfg.problem.grid import Grid

_INSIDE = 1e-9
"""A particle enters this share of its cell away from the boundary."""


class Stretch:
    """``facets`` are rows (cell, local facet), in the order of the PDE's rims.

    A rim has some points on each facet. Each stands for a *patch*, as long as its weight.
    """

    def __init__(self, cells: Cells, facets: Array, grid: Grid) -> None:
        assert grid.cells is not None
        self.facets, self._cells, self._comm = facets, cells, grid.comm
        self._own, kind = np.isin(facets[:, 0], grid.cells), cells.mesh.cell_type
        ends = element(kind, 1).points[facet_corners(kind)][facets[:, 1]]
        self._first, self._edge = ends[:, 0], ends[:, -1] - ends[:, 0]
        degree = 1 if kind == "interval" else 2 * cells.basis.degree + 1
        along, self._lengths = quadrature("interval", degree)
        self._along = along[:, 0]
        self._begins = (self._along[:, None] > self._along) @ self._lengths

    def gather(self, values: Array) -> Array:
        """Return (facets, patches), from values at this rank's points. Collective."""
        whole = np.zeros((len(self.facets), len(self._along)))
        whole[self._own] = values.reshape(-1, len(self._along))
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return whole

    def draw(self, masses: Array, random: Array) -> Array:
        """Return places that follow the patches' masses, from two uniform numbers for each."""
        shares = masses.cumsum()
        facet, patch = np.divmod(
            np.searchsorted(shares, random[:, 0] * shares[-1]), masses.shape[1]
        )
        along = self._begins[patch] + random[:, 1] * self._lengths[patch]
        reference = self._first[facet] + along[:, None] * self._edge[facet]
        reference += _INSIDE * (self._cells.centre - reference)
        return self._cells.places(self.facets[facet, 0], reference)

    def evaluate(self, values: Array, facet: Array, places: Array) -> Array:
        """Return the polynomials through the points' values, at one place on each ``facet``."""
        edge, offset = self._edge[facet], self._cells.references(places) - self._first[facet]
        along = (offset * edge).sum(axis=1) / np.maximum((edge**2).sum(axis=1), 1)
        weights = np.vander(along, len(self._along)) @ np.linalg.inv(np.vander(self._along))
        return np.asarray((weights * values[facet]).sum(axis=1))
