"""A surface as the kernel sees it."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import invert
from femfg.mesh.graph import pair_keys, partners
from femfg.mesh.reference import element, facet_corners
from femfg.particles import kernel
from femfg.particles.cells import Cells
from femfg.problem.grid import Grid


class SurfaceCells(Cells):
    """A place's offset is its reference coordinates about the centre.

    Attributes:
        shape, entry, edges: Members of the kernel's ``Surface``.
    """

    def _fill_table(self) -> None:
        mesh, corners = self.mesh, facet_corners(self.mesh.cell_type)
        self.table, self.lattice = np.zeros(len(mesh.cells), kernel.FACE), ()
        self.table["next"][:, : len(corners)] = mesh.neighbours
        ends = mesh.vertices[:, corners]
        other, first = partners(pair_keys(ends).ravel()), ends[..., 0].ravel()
        entry = 2 * (other % len(corners)) + (first != first[other])
        self.entry = np.zeros((len(mesh.cells), 4), np.int32)
        self.entry[:, : len(corners)] = entry.reshape(mesh.neighbours.shape)
        start, end = element(mesh.cell_type, 1).points[corners].swapaxes(0, 1)
        self.edges = np.hstack([start - self.centre, end - start])
        nodal = element(mesh.cell_type, mesh.order).points
        tangents = np.moveaxis(mesh.map(nodal)[1], -1, 1)
        self.shape = np.ascontiguousarray(
            self._to_monomials(nodal, mesh.order, mesh.order + 1) @ tangents
        )
        # That of a sphere of the same area.
        self.curvature = 4 * np.pi / mesh.measure

    def walls(self, cells: Array, facets: Array) -> tuple[Array, Array, Array]:
        start, step = np.hsplit(self.edges[facets], 2)
        jacobian = self.mesh.map_each(self.centre + start + step / 2, cells)[1]
        across = step[:, ::-1] * (1, -1)
        outward = across * np.sign((across * start).sum(axis=1, keepdims=True))
        normals = np.einsum("pji,pj->pi", invert(jacobian), outward)
        lengths = np.linalg.norm(np.einsum("pij,pj->pi", jacobian, step), axis=1)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True), lengths, 0 * lengths

    def fitted(self, grid: Grid, values: Array) -> Array:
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
