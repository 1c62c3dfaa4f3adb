"""Residuals in single precision, from a matrix that blocks.c holds cell by cell."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse

from femfg import native
from femfg.arrays import Array

_SOURCE = Path(__file__).with_name("blocks.c")
_OVERRUN = 16
"""The numbers in the widest vector, by which the kernel may read past the last block."""


def residual_of(matrix: sparse.csr_array, cells: Array) -> Callable[[Array, Array], Array]:
    """Return the map from a load and x to load − matrix x, all contiguous and of type float32.

    ``cells`` lists each cell's nodes. SciPy takes over if the kernel cannot be built, or if the
    matrix joins two nodes that share no cell.
    """
    if (library := native.tuned(_SOURCE, NODES=cells.shape[1])) is not None:
        cells, left = np.ascontiguousarray(cells, np.int32), matrix.data.astype(np.float32)
        blocks = np.zeros(cells.size * cells.shape[1] + _OVERRUN, np.float32)
        pattern = matrix.indptr.astype(np.int64), np.ascontiguousarray(matrix.indices, np.int32)
        marks = np.zeros(matrix.shape[0], np.int8)
        native.bind(library, "split", "aaaaaa")(cells, *pattern, left, marks, blocks)
        subtract = native.bind(library, "subtract", "aaaa")

        def residual(load: Array, x: Array) -> Array:
            out = load.copy()
            subtract(cells, blocks, x, out)
            return out

        if not left.any():
            return residual
    return lambda load, x: load - matrix @ x
