"""The mesh as the kernel sees it, and polynomials on its cells."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis, invert
from femfg.mesh import MeshData
from femfg.mesh.facets import directed_nodes
from femfg.mesh.reference import CORNERS, determinant, element, quadrature
from femfg.particles import kernel

STRAIGHT = 1e-10
"""A cell that bends by less than this much of its size is straight."""


class Cells:
    """Geometry and tables for a basis. *Local* arrays have cells, then nodes, as first axes."""

    curvature = 0.0
    """A typical Gaussian curvature."""

    def __init__(self, basis: LagrangeBasis) -> None:
        self.basis, self.mesh = basis, (mesh := basis.mesh)
        self.centre = element(mesh.cell_type, 1).points.mean(axis=0)
        self.origins = mesh.points[mesh.cells[:, 0]]
        self._nodes = mesh.points[mesh.cells] - self.origins[:, None]
        self.sizes = np.linalg.norm(np.ptp(self._nodes, axis=1), axis=1)
        self.geometry = self._kernel_geometry()

        self.nodes = basis.element.points
        self.rule = quadrature(mesh.cell_type, 2 * basis.degree + 2 * mesh.order - 1)
        self.volumes = determinant(mesh.map(self.rule[0])[1]) * self.rule[1]
        self._at_rule = self.tabulate(self.rule[0])
        root = np.sqrt(self.rule[1])
        self._from_rule = np.linalg.pinv(root[:, None] * self._at_rule) * root
        self._monomials = self._to_monomials(self.nodes, basis.degree, basis.degree + 1)
        # Gradients are taken just inside, since a curved cell's map may be singular at a corner.
        inner = self.centre + 0.9 * (self.nodes - self.centre)
        tables = basis.element.tabulate(1, inner)[..., 0]
        self._slopes, self._from_inner = tables[1:], np.linalg.inv(tables[0])
        self._inverse = np.ascontiguousarray(invert(mesh.map(inner)[1]).transpose(2, 3, 0, 1))

    def _to_monomials(self, points: Array, degree: int, columns: int) -> Array:
        """Return the map from values at ``points`` to coefficients in the kernel's order."""
        dim = self.mesh.cell_dim
        powers = np.array(list(np.ndindex((columns,) * dim)))[:, ::-1]
        used = (powers.sum(1) if self.mesh.cell_type == "triangle" else powers.max(1)) <= degree
        matrix = np.zeros((len(powers), len(points)))
        matrix[used] = np.linalg.inv(((points - self.centre)[:, None] ** powers[used]).prod(axis=2))
        return matrix

    def _kernel_geometry(self) -> ctypes.Structure:
        """Return the mesh as the kernel takes it. It points into arrays that this object keeps."""
        self.table = np.zeros(len(self.mesh.cells), kernel.CELL)
        self.table["size"] = self.sizes
        self._fill_maps()
        (self._fill_ends if self.mesh.dim == 1 else self._fill_edges)()
        return kernel.Plane(self.table.ctypes.data, *self._find_lattice())

    def _fill_maps(self) -> None:
        mesh, table, dim = self.mesh, self.table, self.mesh.dim
        shape = self._to_monomials(element(mesh.cell_type, mesh.order).points, mesh.order, 3)
        shape = shape @ self._nodes
        linear = [1, 3][:dim]
        inverse = invert(shape[:, linear].swapaxes(1, 2))
        table["inverse"][:, :dim, :dim] = inverse
        table["bias"][:, :dim] = -np.einsum("cij,cj->ci", inverse, shape[:, 0])
        table["shape"][:, : 3**dim, :dim] = shape
        if dim == 1:
            table["shape"][:, 3, 1] = 1
        bend = abs(np.delete(shape, [0, *linear], axis=1)).max(axis=(1, 2))
        table["warped"] = bend > STRAIGHT * table["size"]

    def _fill_ends(self) -> None:
        length, beyond = self._nodes[:, 1, 0], self.mesh.neighbours
        self.table["normal"][:, 0, :2], self.table["offset"][:, 1] = (-1, 1), length
        shifts = np.column_stack([length[beyond[:, 0]], -length])
        self.table["shift"][:, :2, 0] = np.where(beyond < 0, 0, shifts)

    def _fill_edges(self) -> None:
        mesh, table, nodes = self.mesh, self.table, self._nodes
        corners, count = directed_nodes(mesh.cell_type, 1), CORNERS[mesh.cell_type]
        start, end = nodes[:, corners[:, 0]], nodes[:, corners[:, 1]]
        chord, middle = end - start, (start + end) / 2
        bulge = 4 * (nodes[:, count : 2 * count] - middle) if mesh.order == 2 else 0 * chord
        table["curve"][:, :count] = np.stack([start, chord + bulge, -bulge], axis=2)
        table["curved"] = abs(bulge).max(axis=(1, 2)) > STRAIGHT * table["size"]
        normal = chord[..., ::-1] * (1, -1) / np.linalg.norm(chord, axis=2, keepdims=True)
        table["normal"][..., :count] = normal.swapaxes(1, 2)
        table["offset"][:, :count] = (normal * start).sum(axis=2)
        beyond = mesh.neighbours
        cell, facet = np.nonzero(beyond >= 0)
        other = beyond[cell, facet]
        # The neighbour runs along the same edge the other way round.
        ends = mesh.vertices[:, corners]
        back = (ends[other] == ends[cell, facet, None, ::-1]).all(axis=2).argmax(axis=1)
        table["shift"][cell, facet] = middle[other, back] - middle[cell, facet]

    def _find_lattice(self) -> tuple[Any, ...]:
        """Return the lattice of the kernel's plane, if equal cells fill a box without slits."""
        mesh, spacing = self.mesh, self._nodes[0].max(axis=0)
        upright = element(mesh.cell_type, mesh.order).points * spacing
        if mesh.cell_type == "triangle" or not (abs(self._nodes - upright) < 1e-9 * spacing).all():
            return ()
        index = np.rint((self.origins - mesh.bounds[:, 0]) / spacing).astype(int)
        counts = index.max(axis=0) + 1
        cell, facet = np.nonzero(mesh.neighbours < 0)
        behind = index[cell] + np.rint(self.table["normal"][cell, : mesh.dim, facet])
        slit = ((behind >= 0) & (behind < counts)).all(axis=1).any()
        if counts.prod() != len(index) or slit:
            return ()
        self.table["index"][:, : mesh.dim] = index
        self._numbers = np.empty(counts, np.int32)
        self._numbers[tuple(index.T)] = np.arange(len(index))
        return self._numbers.ctypes.data, *(
            tuple(a.tolist()) for a in (counts, spacing, 1 / spacing)
        )

    def tabulate(self, reference: Array) -> Array:
        """Return the basis functions at reference points, (points, nodes)."""
        return np.asarray(
            self.basis.element.tabulate(0, np.ascontiguousarray(reference))[0, ..., 0]
        )

    def local(self, coefficients: Array) -> Array:
        """Return each cell's nodal values, (..., cells, nodes), from whole coefficient vectors."""
        return np.asarray(coefficients[..., self.basis.cell_dofs])

    def at_rule(self, local: Array) -> Array:
        """Return the values at the quadrature points, whose weights are ``volumes``."""
        return np.asarray(local @ self._at_rule.T)

    def fit(self, values: Array) -> Array:
        """Return the local field that is closest in L² to values at the quadrature points."""
        return np.asarray(values @ self._from_rule.T)

    def integrate(self, values: Array) -> Array:
        """Return the integral over each cell, from values at the quadrature points."""
        return np.asarray((values * self.volumes).sum(axis=-1))

    def gradient(self, local: Array) -> Array:
        """Return the gradient in each cell, (dim, ..., cells, nodes); exact on affine cells."""
        slopes, axes = [local @ table.T for table in self._slopes], range(self.mesh.dim)
        inner = [sum(self._inverse[j, i] * slope for j, slope in enumerate(slopes)) for i in axes]
        return np.array(inner) @ self._from_inner.T

    def polynomials(self, local: Array) -> Array:
        """Return the kernel's table, (cells, terms, channels), from (channels, cells, nodes)."""
        return np.ascontiguousarray(np.moveaxis(local @ self._monomials.T, 0, -1))

    def places(self, cells: Array, reference: Array) -> Array:
        """Return the kernel's form of one reference point in each cell."""
        places = np.zeros(len(cells), kernel.PLACE)
        places["cell"] = cells
        places["offset"][:, : self.mesh.dim] = map_points(self.mesh, cells, reference)[0]
        return places

    def positions(self, places: Array) -> Array:
        """Return the coordinates, (count, dim)."""
        return np.asarray(self.origins[places["cell"]] + places["offset"][:, : self.mesh.dim])

    def references(self, places: Array) -> Array:
        """Return the reference coordinates, (count, dim)."""
        places, out = np.ascontiguousarray(places), np.empty((len(places), 2))
        cells = self.table.ctypes.data
        kernel.library().references(cells, places.ctypes.data, len(places), out.ctypes.data)
        return np.asarray(out[:, : self.mesh.dim] + self.centre)

    def evaluate(self, local: Array, places: Array) -> Array:
        """Return a scalar field, (cells, nodes), at the places."""
        values = np.empty(len(places))
        for part in batches(len(places)):
            table = self.tabulate(self.references(places[part]))
            values[part] = np.einsum("pn,pn->p", table, local[places["cell"][part]])
        return values


def map_points(mesh: MeshData, cells: Array, reference: Array) -> tuple[Array, Array]:
    """Return the offset from the first corner, and det J, of one reference point in each cell."""
    table = element(mesh.cell_type, mesh.order).tabulate(1, np.ascontiguousarray(reference))[..., 0]
    nodes = mesh.points[mesh.cells[cells]]
    mapped = table.swapaxes(0, 1) @ (nodes - nodes[:, :1])
    return mapped[:, 0], determinant(mapped[:, 1:].swapaxes(1, 2))


def batches(count: int, size: int = 16384) -> list[slice]:
    """Return runs of particles whose work arrays stay small."""
    return [slice(begin, begin + size) for begin in range(0, count, size)]
