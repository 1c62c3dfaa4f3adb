"""Finding the cells that hold given points."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.projection import RADIUS
from femfg.mesh.reference import shape_functions
from femfg.mesh.search.buckets import Buckets
from femfg.mesh.search.inverse import InverseMap
from femfg.mesh.search.nearest import NearestWall

# Points are taken in batches whose work arrays stay in the processor's cache.
_BATCH = 16384


class Locator:
    """Finds points in a mesh. The answer for a point does not depend on the other points."""

    def __init__(self, mesh: MeshData) -> None:
        self.mesh = mesh
        self._inverse = InverseMap(mesh)
        self._buckets = Buckets(self._inverse.low, self._inverse.high, self._inverse.distance)
        self._low = self._inverse.low.min(axis=1, keepdims=True)
        self._high = self._inverse.high.max(axis=1, keepdims=True)

        # Coordinates along the periods. A mesh with jagged or slanted seams spans more than 1.
        self._dual = np.linalg.pinv(mesh.periods).T
        along = self._dual @ (mesh.points - mesh.points[0]).T
        self._first, span = along.min(axis=1, keepdims=True), np.ptp(along, axis=1)
        self._compact = bool((span < 1 + 1e-9).all())
        steps = product(*(range(-1, int(length + 1e-9) + 1) for length in span))
        self._images = np.array(sorted(steps, key=lambda s: np.abs(s).sum()))[1:] @ mesh.periods

    def locate(self, points: Array, nearest: bool = False) -> tuple[Array, Array]:
        """Return the cell (P,) and the reference coordinates (P, dim) of points (P, dim).

        Periodic coordinates are wrapped, and a point on a wall is inside. A point outside gets
        cell -1 and coordinates 0, or with ``nearest`` those of the nearest point on a wall.
        A point that is not finite always gets cell -1.
        """
        x = self._fold(points)
        cells, reference = self._search_images(x)
        if nearest and self.mesh.walls:
            outside = np.flatnonzero((cells < 0) & np.isfinite(x).all(axis=0))
            for begin in range(0, len(outside), _BATCH):
                batch = outside[begin : begin + _BATCH]
                cells[batch], reference[batch] = self._nearest(x[:, batch].T)
        return cells, reference

    def locate_places(self, places: Array) -> tuple[Array, Array]:
        """Do the same for users' places.

        A wall that is straight in degrees bends on the plane, and a place on it is still inside.
        """
        mesh, points = self.mesh, self.mesh.to_plane(places)
        cells, reference = self.locate(points)
        lost = np.flatnonzero((cells < 0) & np.isfinite(points).all(axis=1))
        if mesh.projection is not None and len(lost):
            near, at = self.locate(points[lost], nearest=True)
            nodes, table = (
                mesh.points[mesh.cells[near]],
                shape_functions(mesh.cell_type, mesh.order, at)[0],
            )
            gap = np.linalg.norm(np.einsum("pn,pni->pi", table, nodes) - points[lost], axis=1)
            width = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
            turn = width / (RADIUS * np.cos(np.radians(places[lost, 1])))
            close = gap <= width * np.minimum(turn, 0.5) ** mesh.order / 6
            cells[lost[close]], reference[lost[close]] = near[close], at[close]
        return cells, reference

    def wrap(self, points: Array) -> Array:
        """Return the points (P, dim) moved by whole periods into the mesh, where that can be."""
        x = self._fold(points)
        if not self._compact:
            self._search_images(x)
        return np.ascontiguousarray(x.T)

    @cached_property
    def _nearest(self) -> NearestWall:
        return NearestWall(self.mesh)

    def _fold(self, points: Array) -> Array:
        """Return a copy (dim, P) of the points, within one period of the start of the mesh."""
        x = np.array(np.reshape(points, (len(points), self.mesh.dim)).T, dtype=float, order="C")
        with np.errstate(invalid="ignore"):
            for dual, first, period in zip(self._dual, self._first, self.mesh.periods, strict=True):
                along = (dual[:, None] * (x - self.mesh.points[0, :, None])).sum(axis=0)
                x -= period[:, None] * np.floor(along - first)
        return x

    def _search_images(self, x: Array) -> tuple[Array, Array]:
        """Locate the points or else their periodic images, which then replace them in x."""
        cells, reference = self._search(x)
        for shift in self._images:
            missing = np.flatnonzero(cells < 0)
            if not len(missing):
                break
            cells[missing], reference[missing] = self._search(x[:, missing] + shift[:, None])
            x[:, missing[cells[missing] >= 0]] += shift[:, None]
        return cells, reference

    def _search(self, x: Array) -> tuple[Array, Array]:
        cells, reference = np.full(x.shape[1], -1), np.zeros(x.shape)
        possible = np.flatnonzero(((x >= self._low) & (x <= self._high)).all(axis=0))
        for begin in range(0, len(possible), _BATCH):
            active = possible[begin : begin + _BATCH]
            bucket = self._buckets.find(x.take(active, axis=1))
            entry = self._buckets.start[bucket]
            end = entry + self._buckets.count[bucket]
            going = np.flatnonzero(entry < end)
            while len(going):  # Each pass tries the next cell of every open point's bucket.
                active, entry, end = active[going], entry[going], end[going]
                tried = self._buckets.entries[entry]
                inside, found = self._inverse(tried, x.take(active, axis=1))
                hit = np.flatnonzero(inside)
                settled = active[hit]
                cells[settled] = tried[hit]
                for axis, values in enumerate(found):
                    reference[axis, settled] = values[hit]
                entry += 1
                going = np.flatnonzero(~inside & (entry < end))
        return cells, np.ascontiguousarray(self._inverse.clamp(reference).T)
