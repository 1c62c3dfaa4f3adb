"""Finding the points of a surface that are nearest to given points."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import expand
from femfg.mesh.reference import centre, element, facet_corners, unit_normals
from femfg.mesh.search.buckets import Buckets

_NEAR_CELL, _NEAR_MESH = 0.15, 0.01
"""A point is near within these shares of its cell's diagonal or of the mesh's. The first covers
the gap between flat faces and the surface that they approximate."""
_ON = 1e-3
"""A point within this share of a cell's width of its interior needs no other candidate cell."""
_ROUNDING = 1e-7
_STEPS, _NEIGHBOURS, _BATCH = 12, 4, 8192


class SurfaceLocator:
    """The `Locator` of a surface. A point that is near it stands for its nearest point on it."""

    def __init__(self, mesh: MeshData) -> None:
        from scipy.spatial import KDTree

        self.mesh, nodes = mesh, mesh.points[mesh.cells]
        self._diagonals = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        self._edges = element(mesh.cell_type, 1).points[facet_corners(mesh.cell_type)]
        # Seed points a little inside each cell tell which cell to try first, and where in it.
        middle = centre(mesh.cell_type)
        self._seeds = middle + 0.7 * (element(mesh.cell_type, 2).points - middle)
        self._tree = KDTree(mesh.map(self._seeds)[0].reshape(-1, mesh.dim))

    def locate(self, points: Array, nearest: bool = False) -> tuple[Array, Array]:
        """Return the cell (P,) and the reference coordinates (P, 2) of points (P, 3).

        A point that is not near, or is beyond an edge, gets cell -1 unless ``nearest`` is set.
        """
        cells, reference = np.full(len(points), -1), np.zeros((len(points), 2))
        size = np.linalg.norm(np.ptp(self.mesh.bounds, axis=1))
        finite = np.flatnonzero((abs(points - self.mesh.points[0]) < size / _ROUNDING).all(axis=1))
        for begin in range(0, len(finite), _BATCH):
            some = finite[begin : begin + _BATCH]
            found, at = self._search(points[some])
            kept = slice(None) if nearest else self._is_near(points[some], found, at, float(size))
            cells[some[kept]], reference[some[kept]] = found[kept], at[kept]
        return cells, reference

    def locate_places(self, places: Array) -> tuple[Array, Array]:
        return self.locate(places)

    def wrap(self, points: Array) -> Array:
        """Return the points, as a surface has no periods."""
        return points

    @cached_property
    def _buckets(self) -> Buckets:
        nodes, margin = self.mesh.points[self.mesh.cells], _NEAR_CELL * self._diagonals
        self._boxes = nodes.min(axis=1).T - margin, nodes.max(axis=1).T + margin
        return Buckets(*self._boxes, lambda boxes, _: np.zeros(len(boxes)))

    def _search(self, x: Array) -> tuple[Array, Array]:
        cells, seed = np.divmod(self._tree.query(x)[1], len(self._seeds))
        reference, gap = self._project(x, cells, self._seeds[seed])
        width = self.mesh.sizes[cells] / self._diagonals[cells]
        inside = ~self._on_facets(reference).any(axis=1)
        if len(unresolved := np.flatnonzero(gap > width * np.where(inside, _ON, _ROUNDING))):
            point, tried = self._candidates(x[unresolved])
            start = centre(self.mesh.cell_type).repeat(len(tried), axis=0)
            at, gap = self._project(x[unresolved[point]], tried, start)
            order = np.lexsort((gap, point))
            best = order[np.unique(point[order], return_index=True)[1]]
            cells[unresolved], reference[unresolved] = tried[best], at[best]
        return cells, reference

    def _candidates(self, x: Array) -> tuple[Array, Array]:
        """Pair each point with the cells whose boxes hold it, and those of the nearest seeds."""
        buckets, count = self._buckets, len(self.mesh.cells)
        bucket, (low, high) = buckets.find(x.T), self._boxes
        point, step = expand(buckets.count[bucket])
        cells = buckets.entries[buckets.start[bucket[point]] + step]
        held = ((low[:, cells] <= x[point].T) & (high[:, cells] >= x[point].T)).all(axis=0)
        seeded = self._tree.query(x, _NEIGHBOURS)[1] // len(self._seeds)
        pairs = np.append((count * point + cells)[held], count * np.arange(len(x)) + seeded.T)
        return np.divmod(np.unique(pairs), count)

    def _project(self, x: Array, cells: Array, reference: Array) -> tuple[Array, Array]:
        """Return where each cell is nearest to its point, and how near, by Gauss-Newton steps."""
        gaps, active = np.zeros(len(x)), np.arange(len(x))
        for _ in range(_STEPS):
            here, jacobian = self.mesh.map_each(reference[active], cells[active])
            residual = x[active] - here
            step = self._best_step(reference[active], jacobian, residual)
            reference[active] += step
            gaps[active] = np.linalg.norm(
                residual - np.einsum("pij,pj->pi", jacobian, step), axis=1
            )
            if not len(active := active[abs(step).max(axis=1) > _ROUNDING]):
                break
        return reference, gaps

    def _best_step(self, start: Array, jacobian: Array, residual: Array) -> Array:
        """Return the step within the reference cell that minimises |residual − jacobian step|."""
        metric, gradient = (
            jacobian.swapaxes(1, 2) @ jacobian,
            np.einsum("pij,pi->pj", jacobian, residual),
        )
        step = np.linalg.solve(metric, gradient[..., None])[..., 0]
        end = start + step
        top = end.sum(axis=1) if self.mesh.cell_type == "triangle" else end.max(axis=1)
        out = np.flatnonzero((top > 1) | (end.min(axis=1) < 0))
        corner, edge = self._edges[:, 0] - end[out, None], self._edges[:, 1] - self._edges[:, 0]
        weighted = edge @ metric[out]
        share = -(weighted * corner).sum(axis=2) / (weighted * edge).sum(axis=2)
        back = corner + share.clip(0, 1)[..., None] * edge
        step[out] += back[np.arange(len(out)), (back @ metric[out] * back).sum(axis=2).argmin(1)]
        return step

    def _on_facets(self, reference: Array) -> Array:
        offset, edge = reference[:, None] - self._edges[:, 0], np.diff(self._edges, axis=1)[:, 0]
        return np.asarray(abs(offset[..., 0] * edge[:, 1] - offset[..., 1] * edge[:, 0]) < 1e-12)

    def _is_near(self, x: Array, cells: Array, reference: Array, size: float) -> Array:
        here, jacobian = self.mesh.map_each(reference, cells)
        gap, diagonal = np.linalg.norm(x - here, axis=1), self._diagonals[cells]
        height = abs(((x - here) * unit_normals(jacobian)).sum(axis=1))
        at_wall = (self._on_facets(reference) & (self.mesh.neighbours[cells] < 0)).any(axis=1)
        beyond = at_wall & (gap > 2 * height + _ROUNDING * size)
        return np.asarray(~beyond & (gap <= np.maximum(_NEAR_CELL * diagonal, _NEAR_MESH * size)))
