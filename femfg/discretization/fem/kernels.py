"""Element integrals of all cells at once, as matrix products over Basix tables.

This is the portable form of kernels.c.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import invert
from femfg.discretization.space import Composed
from femfg.problem.grid import Grid


class Kernels(Composed):
    """Maps between coefficients and values at the grid's points. Nothing here communicates."""

    def __init__(self, grid: Grid, element: Any, dofmap: Array, size: int, jacobian: Array) -> None:
        self._dofmap, self._size = np.asarray(dofmap, dtype=np.intp), size
        self._cells, self._count = len(dofmap), len(grid.weights)
        table = element.tabulate(1, grid.reference)[..., 0]
        inverse = invert(jacobian)
        self._weights: Array | None = grid.weights
        self._inverse: Array | None = np.ascontiguousarray(
            inverse.reshape(-1, grid.mesh.cell_dim, grid.dim).transpose(1, 2, 0)
        )
        tests = table
        if self._cells and np.ptp(inverse, axis=(0, 1)).max() <= 1e-13 * abs(inverse).max():
            # All cells are alike, so their geometry goes into the tables.
            table = np.concatenate([table[:1], np.einsum("ji,jpn->ipn", inverse[0, 0], table[1:])])
            tests = table * grid.weights[: table.shape[1], None]
            self._weights = self._inverse = None
        self._trials = np.ascontiguousarray(table.transpose(0, 2, 1))
        self._tests = np.ascontiguousarray(tests)
        self._points, self._nodes = table.shape[1:]

    def _gather(self, coefficients: Array) -> Array:
        return coefficients.take(self._dofmap, axis=-1, mode="clip").reshape(-1, self._nodes)

    def values(self, coefficients: Array) -> Array:
        shape = (*coefficients.shape[:-1], self._count)
        return np.dot(self._gather(coefficients), self._trials[0]).reshape(shape)

    def gradients(self, coefficients: Array) -> Array:
        slopes = np.matmul(self._gather(coefficients), self._trials[1:])
        slopes = slopes.reshape(len(slopes), *coefficients.shape[:-1], self._count)
        if self._inverse is None:
            return slopes
        return np.einsum("jip,j...p->i...p", self._inverse, slopes)

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        parts: list[tuple[Array, Array]] = []
        if scalar is not None:
            parts.append((scalar, self._tests[0]))
        if vector is not None:
            if self._inverse is not None:
                vector = np.einsum("jip,i...p->j...p", self._inverse, vector)
            parts += zip(vector, self._tests[1:], strict=True)
        local = None
        for part, table in parts:
            weighted = part if self._weights is None else part * self._weights
            product = np.dot(weighted.reshape(-1, self._points), table)
            local = product if local is None else np.add(local, product, out=local)
        assert local is not None
        return self._scatter(local, parts[0][0].shape[:-1])

    def _scatter(self, local: Array, leading: tuple[int, ...]) -> Array:
        if not self._cells:
            return np.zeros((*leading, 0))
        index = self._dofmap.ravel()
        if local.size == index.size:
            return np.bincount(index, local.ravel(), self._size).reshape(*leading, -1)
        rows = [np.bincount(index, row, self._size) for row in local.reshape(-1, index.size)]
        return np.reshape(rows, (*leading, self._size))
