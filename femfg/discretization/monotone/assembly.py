"""Sparse matrices of one pattern, for many time steps at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh.graph import expand


class Product(NamedTuple):
    """Stands for testᵀ diag(factor) trial, in the block of a ``row`` and a ``column``."""

    row: int
    column: int
    test: sparse.csr_array
    trial: sparse.csr_array


class Assembler:
    """Adds up some products, into matrices with blocks of vertices and empty ``fixed`` rows.

    ``fixed`` has the shape (blocks, vertices). There are ``columns`` blocks in a row. The pattern
    always holds the diagonal.
    """

    def __init__(self, products: Sequence[Product], fixed: Array, columns: int) -> None:
        nodes, first = fixed.shape[1], 0
        self.shape = height, width = fixed.size, columns * nodes
        keys = [np.arange(min(self.shape)) * (width + 1)]
        weights, points = [np.empty(0)], [np.empty(0, int)]
        for row, column, test, trial in products:
            widths = np.diff(trial.indptr)
            point, pair = expand(np.diff(test.indptr) * widths)
            left, right = divmod(pair, widths[point])
            left, right = left + test.indptr[point], right + trial.indptr[point]
            rows = row * nodes + test.indices[left].astype(np.int64)
            free = ~fixed.ravel()[rows]
            keys.append((rows * width + column * nodes + trial.indices[right])[free])
            weights.append((test.data[left] * trial.data[right])[free])
            points.append(first + point[free])
            first += test.shape[0]
        pattern, places = np.unique(np.concatenate(keys), return_inverse=True)
        self.diagonal = places[: len(keys[0])]
        """The positions of the diagonal among the entries."""
        self.indices = pattern % width
        self.indptr = np.searchsorted(pattern, np.arange(height + 1) * width)
        entries = (np.concatenate(weights), (np.concatenate(points), places[len(keys[0]) :]))
        self._map = sparse.csr_array(entries, shape=(first, len(pattern)))

    def entries(self, factors: Sequence[Array], steps: int) -> Array:
        """Return (steps, entries), from each product's factors (steps or 1, points)."""
        full = [np.broadcast_to(factor, (steps, factor.shape[-1])) for factor in factors]
        return np.ascontiguousarray(np.hstack([np.empty((steps, 0)), *full]) @ self._map)

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return the matrix with a diagonal block for each step's entries."""
        steps, count = entries.shape
        each = np.arange(steps)[:, None]
        indptr = np.append((self.indptr[:-1] + count * each).ravel(), entries.size)
        parts = (entries.ravel(), (self.indices + self.shape[1] * each).ravel(), indptr)
        matrix = sparse.csr_array(parts, shape=tuple(steps * n for n in self.shape), copy=True)
        matrix.eliminate_zeros()
        return matrix
