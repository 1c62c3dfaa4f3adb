"""The point of the walls that is nearest to a point outside the mesh."""

from __future__ import annotations

from itertools import product

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.reference import element, facet_nodes

_CANDIDATES = 8


class NearestWall:
    """Projects points onto the wall facets of a mesh and of its periodic images."""

    def __init__(self, mesh: MeshData) -> None:
        from scipy.spatial import KDTree

        facets = np.argwhere(mesh.neighbours < 0)
        shifts = np.array(list(product((0, -1, 1), repeat=len(mesh.periods)))) @ mesh.periods
        self._cells, sides = np.tile(facets, (len(shifts), 1)).T
        local = facet_nodes(mesh.cell_type, mesh.order)[sides]
        nodes = mesh.points[mesh.cells[self._cells[:, None], local]]
        ends = [0, mesh.dim - 1]
        self._reference = element(mesh.cell_type, mesh.order).points[local[:, ends]]

        # A facet is the curve start + t slope + t^2 bend, for t from 0 to 1.
        self._start = nodes[:, 0] + np.repeat(shifts, len(facets), axis=0)
        chord = nodes[:, ends[1]] - nodes[:, 0]
        middle = nodes[:, 2] - nodes[:, 0] if local.shape[1] == 3 else chord / 2
        self._slope, self._bend = 4 * middle - chord, 2 * chord - 4 * middle

        # One tree for each size of facet, or short facets would hide a long one that is nearer.
        size = np.frexp(np.linalg.norm(chord, axis=1))[1] // 2
        groups = [np.flatnonzero(size == value) for value in np.unique(size)]
        self._trees = [(group, KDTree((self._start + middle)[group])) for group in groups]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the cell and the reference coordinates of the nearest wall point."""
        near = [
            group[tree.query(points, range(1, 1 + min(_CANDIDATES, len(group))))[1]]
            for group, tree in self._trees
        ]
        facets = np.hstack(near)
        offset = points[:, None] - self._start[facets]
        slope, bend = self._slope[facets], self._bend[facets]
        t = np.full((*facets.shape, 1), 0.5)
        for _ in range(8 if bend.any() else 1):
            gap, tangent = offset - t * (slope + t * bend), slope + 2 * t * bend
            speed = _dot(tangent, tangent)
            curvature = np.maximum(speed - 2 * _dot(gap, bend), 0.1 * speed)
            t = (t + _dot(gap, tangent) / np.where(speed > 0, curvature, 1)).clip(0, 1)
        gap = offset - t * (slope + t * bend)
        best = np.arange(len(points)), _dot(gap, gap)[..., 0].argmin(axis=1)
        first, last = self._reference[facets[best]].transpose(1, 0, 2)
        return self._cells[facets[best]], first + t[best] * (last - first)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("pfi,pfi->pf", first, second)[..., None]
