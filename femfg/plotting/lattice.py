"""Evenly spaced points in every cell, on the mesh as it lies before periodic sides are joined."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.chart import Chart
from femfg.mesh.graph import number_points, pair_keys
from femfg.mesh.reference import CORNERS, facet_corners
from femfg.result.difference import Difference
from femfg.result.probe import CellProbe, Probe
from femfg.result.record import Record


class Lattice:
    """The mesh with each edge cut into ``divisions``.

    ``points`` holds each position in the chart once, with both sides of a periodic seam. ``cells``
    lists the points of each of the mesh's cells, in the order of VTK's Lagrange cells.
    The fields of ``minus`` are subtracted.
    """

    def __init__(self, record: Record, divisions: int, minus: Record | None = None) -> None:
        mesh = record.basis.mesh
        self.cell_type = kind = mesh.cell_type
        self._steps = np.array(_vtk_order(mesh.cell_type, divisions))
        reference = self._steps / divisions
        corners = mesh.cells[:, : CORNERS[kind]]
        first, self.cells = number_points(kind, corners, self._steps, divisions)
        self.points = Chart(mesh)(mesh.map(reference)[0].reshape(-1, mesh.dim)[first])

        uses, joined = first, self.cells
        if len(mesh.periods):
            uses, joined = number_points(kind, mesh.vertices, self._steps, divisions)
        rows = joined.ravel()[first]
        self._uses, self._mean = uses[rows], _averaging(joined.ravel())[rows]
        cells = np.arange(len(mesh.cells))
        self._probe: Probe | Difference
        if minus is None:
            self._probe = CellProbe(record, cells, reference)
        else:
            each = cells.repeat(len(reference)), np.tile(reference, (len(cells), 1))
            self._probe = Difference(record, *each, minus)

    @classmethod
    def smooth(cls, record: Record, minus: Record | None = None) -> Lattice:
        """Return a lattice so fine that straight lines between its points look like curves."""
        mesh, degree = record.basis.mesh, record.basis.degree
        wanted = (1500 if mesh.dim == 1 else 60_000) / len(mesh.cells)
        return cls(
            record, max(degree, mesh.order, min(round(wanted ** (1 / mesh.cell_dim)), 64)), minus
        )

    def __call__(self, field: str, t: float) -> Array:
        """Return a field at the points. A vector is averaged where cells meet. Collective."""
        values = self._probe(field, t)
        if values.ndim == 1:
            return values.take(self._uses)
        return np.array([self._mean @ component for component in values.T]).T

    @cached_property
    def pieces(self) -> Array:
        """The points of the small straight cells, anticlockwise."""
        index = {tuple(step): n for n, step in enumerate(self._steps.tolist())}
        shapes = {
            "interval": [[(0,), (1,)]],
            "triangle": [[(0, 0), (1, 0), (0, 1)], [(0, 0), (0, 1), (-1, 1)]],
            "quadrilateral": [[(0, 0), (1, 0), (1, 1), (0, 1)]],
        }[self.cell_type]
        moved = (self._steps[:, None, None] + np.array(shapes)).tolist()
        found = [[index.get(tuple(at), -1) for at in shape] for both in moved for shape in both]
        local = np.array([piece for piece in found if -1 not in piece])
        return self.cells[:, local].reshape(-1, local.shape[1])


def point_count(mesh: MeshData, divisions: int) -> int:
    """Return the number of a lattice's points, without making it."""
    corners, inner = mesh.cells[:, : CORNERS[mesh.cell_type]], divisions - 1
    vertices = int(np.count_nonzero(np.bincount(corners.ravel())))
    if mesh.cell_dim == 1:
        return vertices + inner * len(corners)
    keys = np.sort(pair_keys(corners[:, facet_corners(mesh.cell_type)].astype(np.int64)).ravel())
    inside = inner * (inner - 1) // 2 if mesh.cell_type == "triangle" else inner**2
    return vertices + inner * (1 + int(np.count_nonzero(np.diff(keys)))) + inside * len(corners)


def in_space(vectors: Array) -> Array:
    """Give points or vectors the three components that VTK expects. Scalars stay as they are."""
    if vectors.ndim == 1:
        return vectors
    padded = np.zeros((len(vectors), 3))
    padded[:, : vectors.shape[1]] = vectors
    return padded


def _averaging(groups: Array) -> sparse.csr_array:
    """Return the matrix that takes the mean of the entries in each of the numbered groups."""
    entries = 1 / np.bincount(groups)[groups], groups, np.arange(len(groups) + 1)
    return sparse.csc_array(entries).tocsr()


def _vtk_order(cell_type: str, k: int) -> list[tuple[int, ...]]:
    inner = range(1, k)
    if cell_type == "interval":
        return [(0,), (k,), *((i,) for i in inner)]
    bottom = [(i, 0) for i in inner]
    if cell_type == "quadrilateral":
        sides = [(k, j) for j in inner] + [(i, k) for i in inner] + [(0, j) for j in inner]
        middle = [(i, j) for j in inner for i in inner]
        return [(0, 0), (k, 0), (k, k), (0, k), *bottom, *sides, *middle]
    if k <= 0:
        return [(0, 0)] if k == 0 else []
    sides = [(k - j, j) for j in inner] + [(0, k - j) for j in inner]
    middle = [(i + 1, j + 1) for i, j in _vtk_order(cell_type, k - 3)]
    return [(0, 0), (k, 0), (0, k), *bottom, *sides, *middle]
