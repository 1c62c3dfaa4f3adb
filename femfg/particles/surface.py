"""A surface as the kernel sees it."""

from __future__ import annotations

import ctypes

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.mesh.graph import pair_keys, partners
from femfg.mesh.reference import element, facet_corners
from femfg.particles import kernel
from femfg.particles.cells import Cells
from femfg.problem.grid import Grid


class SurfaceCells(Cells):
    """A place's offset is its reference coordinates about the centre."""

    def _kernel_geometry(self) -> ctypes.Structure:
        mesh, corners = self.mesh, facet_corners(self.mesh.cell_type)
        ends = mesh.vertices[:, corners]
        other, first = partners(pair_keys(ends).ravel()), ends[..., 0].ravel()
        entry = 2 * (other % len(corners)) + (first != first[other])
        self._entry = np.zeros((len(mesh.cells), 4), np.int32)
        self._entry[:, : len(corners)] = entry.reshape(mesh.neighbours.shape)
        start, end = element(mesh.cell_type, 1).points[corners].swapaxes(0, 1)
        self._edges = np.hstack([start - self.centre, end - start])
        nodal = element(mesh.cell_type, mesh.order).points
        tangents = np.moveaxis(mesh.map(nodal)[1], -1, 1)
        values = np.concatenate([self._nodes[:, None], tangents], axis=1)
        monomials = self._to_monomials(nodal, mesh.order, mesh.order + 1)
        self._shape = np.ascontiguousarray(monomials @ values)
        # This is the curvature of a sphere of the same area.
        self.curvature = 4 * np.pi / mesh.measure
        arrays = kernel.pointers(shape=self._shape, entry=self._entry, edge=self._edges)
        return kernel.Surface(**arrays, edges=len(corners), order=mesh.order)

    def fit_to(self, grid: Grid, values: Array) -> Array:
        """Return local fields from values at a grid's points. They may jump at a crease.

        Collective.
        """
        assert grid.reference is not None
        table, leading = self.tabulate(grid.reference), values.shape[:-1]
        local = np.zeros((*leading, *self.basis.cell_dofs.shape))
        local[..., grid.cells, :] = (
            values.reshape(*leading, -1, len(table)) @ np.linalg.pinv(table).T
        )
        grid.comm.Allreduce(MPI.IN_PLACE, local)
        return local

    def places(self, cells: Array, reference: Array) -> Array:
        places = np.zeros(len(cells), kernel.PLACE)
        places["cell"], places["offset"] = cells, reference - self.centre
        return places

    def positions(self, places: Array) -> Array:
        return self.mesh.map_each(self.references(places), places["cell"])[0]

    def references(self, places: Array) -> Array:
        return np.asarray(places["offset"] + self.centre)
