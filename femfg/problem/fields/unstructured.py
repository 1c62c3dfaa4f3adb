"""Values on the nodes or the cells of a model's own mesh or curvilinear grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.projection import compass
from femfg.parallel import together
from femfg.problem.fields.raster import REACH, Raster, in_degrees, places_of
from femfg.problem.grid import Grid

ARRAYS = ("nodes", "cells", "columns", "direction")
"""The attributes of an `Unstructured` that a .npz file holds."""
_CANDIDATES = (1, 4, 32, 512)
"""How many of the nearest cells are tried for a point, in turn."""
_BEYOND = 0.5
"""Data hold for this share of a cell beyond their edge, as a staggered grid needs."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Unstructured(Raster):
    """Values indexed [column], or [t, column], on triangles or convex quadrilaterals.

    Attributes:
        nodes: Their places in the domain's coordinates, (count, 2).
        cells: The corners of each cell, in turn round it.
        columns: The column of the value at each corner. A value of a cell has all its corners.
        direction: If the values are a component of a vector, the vector at each node for which
            a value of 1 stands. On the Earth that lies in space.
        axis: The component of this vector that the field is.
    """

    nodes: Array
    cells: Array
    columns: Array
    direction: Array | None = None
    axis: int = 0
    _located: list[tuple[Array, Array, Array]] = field(default_factory=list, init=False)

    def _interpolate(self, grid: Grid, t: float) -> Array:
        with together(grid.comm):
            if grid.mesh.cell_dim != 2 or bool(self.degrees) != in_degrees(grid):
                raise InputError("the data lie on 2D cells in other coordinates than the domain's")
            same = (
                k for k in self._located if k[0] is grid.points or np.array_equal(k[0], grid.points)
            )
            known = next(same, None) or (grid.points, *self._locate(places_of(grid).T))
            self._located[:] = [known, *(k for k in self._located if k is not known)][:4]
            _, columns, weights = known
            values = np.zeros(len(columns))
            for level, share in self._levels(t):
                block = self._block([*level, np.arange(self.shape[-1])], fill=True)
                values += share * np.where(weights != 0, weights * block[columns], 0).sum(axis=1)
        if place := grid.where(columns[:, 0] < 0):
            raise InputError(f"the data do not cover the domain: none of their cells holds {place}")
        return values

    def _window(self, grid: Grid, start: float, end: float) -> tuple[list[Array], dict[str, Array]]:
        index, arrays = self._times(start, end)
        arrays |= {key: array for key in ARRAYS if (array := getattr(self, key)) is not None}
        return [*index, np.arange(self.shape[-1])], arrays

    def lies_on(self, mesh: MeshData) -> bool:
        from scipy.spatial import KDTree

        if mesh.dim != 2:
            return False
        nodes = mesh.to_plane(self.nodes) if self.degrees else self.nodes
        gaps = KDTree(mesh.points).query(np.nan_to_num(nodes))[0]
        return bool(gaps.max() < 1e-9 * mesh.length)

    def spacing(self, extent: Array) -> Array:
        """Return the size of the cells that cover most of the area."""
        sizes = np.ptp(self.nodes[self.cells], axis=1).clip(max=np.ptp(extent[:2], axis=1))
        return np.asarray(np.average(sizes, axis=0, weights=self._search[1] ** 2))

    @cached_property
    def _points(self) -> Array:
        """The nodes where distances can be measured: on the Earth, in space."""
        return compass(self.nodes)[:, 2] if self.degrees else self.nodes

    @cached_property
    def _search(self) -> tuple[Any, Array]:
        """A tree of the cells' centres, and the longest side of each cell."""
        from scipy.spatial import KDTree

        corners = self._points[self.cells]
        sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        return KDTree(corners.mean(axis=1)), sides.max(axis=1)

    def _locate(self, places: Array) -> tuple[Array, Array]:
        """Return the columns that count at each place, or -1, and their weights."""
        tree, sizes = self._search
        frames = (
            compass(places) if self.degrees else np.broadcast_to(np.eye(2), (len(places), 2, 2))
        )
        points = frames[:, 2] if self.degrees else places
        cells, depth = np.zeros(len(places), dtype=int), np.full(len(places), -np.inf)
        weights = np.zeros((len(places), self.cells.shape[1]))
        unplaced = np.arange(len(places))
        for count in np.minimum(_CANDIDATES, len(sizes)):
            further = np.zeros(len(places), dtype=bool)
            for rows in np.array_split(unplaced, 1 + len(unplaced) * count // 2**13):
                gaps, tried = tree.query(points[rows], range(1, count + 1))
                # The corners as seen from the point, on the plane that touches the Earth there.
                corners = self._points[self.cells[tried]] - points[rows, None, None]
                axes = frames[rows, 0] + 1j * frames[rows, 1]
                inside, shares = _wachspress(np.einsum("pcki,pi->pck", corners, axes))
                inside[~(gaps <= 2 * sizes[tried]) | np.isnan(inside)] = -np.inf
                best = np.arange(len(rows)), inside.argmax(axis=1)
                cells[rows], depth[rows], weights[rows] = tried[best], inside[best], shares[best]
                further[rows] = (depth[rows] < -1e-9) & (gaps[:, -1] <= 2 * sizes.max())
            unplaced = np.flatnonzero(further)
        if self.direction is not None:
            weights *= np.einsum(
                "pki,pi->pk", self.direction[self.cells[cells]], frames[:, self.axis]
            )
        return np.where(depth[:, None] >= -_BEYOND, self.columns[cells], -1), weights

    @cached_property
    def _sites(self) -> tuple[Array, Array]:
        """The place of each column, and the size of the cells there."""
        columns = self.columns.ravel()
        sizes = self._search[1].repeat(self.cells.shape[1])
        sums = [np.bincount(columns, x) for x in (*self._points[self.cells.ravel()].T, sizes)]
        means = np.array(sums) / np.bincount(columns)
        return means[:-1].T, means[-1]

    def _filled(self, block: Array) -> Array:
        from scipy.spatial import KDTree

        gaps = np.isnan(block)
        if gaps.any() and not gaps.all():
            sites, sizes = self._sites
            distance, nearest = KDTree(sites[~gaps]).query(sites[gaps])
            block = block.copy()
            block[gaps] = np.where(distance <= REACH * sizes[gaps], block[~gaps][nearest], np.nan)
        return block


def _wachspress(corners: Array) -> tuple[Array, Array]:
    """Return how deep 0 lies in each cell of the complex plane, and the weights of its corners.

    The depth is a share of the cell's width, and negative outside. The weights are linear on a
    triangle and bilinear on a parallelogram.
    """
    after = np.roll(corners, -1, axis=-1)
    areas = (corners.conj() * after).imag
    with np.errstate(divide="ignore", invalid="ignore"):
        total = areas.sum(axis=-1, keepdims=True)
        depth = (areas / total).min(axis=-1) * (corners.shape[-1] - 2)
        areas = (areas / total).clip(min=0)
        weights = np.roll(areas, -1, axis=-1)
        if corners.shape[-1] == 4:
            turns = ((corners - np.roll(corners, 1, axis=-1)).conj() * (after - corners)).imag
            # The small number keeps a cell usable that has two corners in a pole.
            weights = (weights + 1e-14) * (np.roll(areas, -2, axis=-1) + 1e-14)
            weights *= abs(turns / total) + 1e-14
        return depth, weights / weights.sum(axis=-1, keepdims=True)
