"""Matrices that blocks.c holds cell by cell, whose products are several times as fast as AIJ's."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from femfg import native
from femfg.arrays import Array
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.petsc import PETSc

_SOURCE = Path(__file__).with_name("blocks.c")
_OVERRUN = 8
"""The numbers in the widest vector, by which the kernel may read past the last block."""


def cell_matrix(layout: Layout, part: sparse.csr_array, cells: Array, single: bool) -> Any | None:
    """Return the sum of the ranks' parts, as a matrix of PETSc's. Collective.

    ``cells`` lists each cell's nodes. It is None if the kernel cannot be built, or if the matrix
    joins two nodes that share no cell.
    """
    library = native.tuned(_SOURCE, NODES=cells.shape[1], SINGLE=int(single))
    if layout.comm.allreduce(library is None):
        return None
    blocks = CellBlocks(library, layout, part, cells, "f4" if single else "f8")
    if layout.comm.allreduce(not blocks.complete):
        return None
    matrix = PETSc.Mat().createPython(((layout.owned, None),) * 2, blocks, layout.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


class CellBlocks:
    """The operations that PETSc needs for Krylov's methods and Jacobi's preconditioner."""

    def __init__(
        self, library: Any, layout: Layout, part: sparse.csr_array, cells: Array, real: str
    ) -> None:
        cells = np.ascontiguousarray(cells, np.int32)
        self._layout = layout
        self._diagonal = layout.collect(part.diagonal())
        scale = abs(part.data).max(initial=0.0) or 1.0
        left = (part.data / scale).astype(real)
        blocks = np.zeros(cells.size * cells.shape[1] + _OVERRUN, real)
        pattern = part.indptr.astype(np.int64), np.ascontiguousarray(part.indices, np.int32)
        marks = np.zeros(layout.size, np.int8)
        native.bind(library, "split", "aaaaaa")(cells, *pattern, left, marks, blocks)
        self.complete = not left.any()
        self._multiply = native.bind(library, "multiply", "aaraa")
        self._arguments = (cells, blocks, scale)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        load = np.zeros(self._layout.size)
        self._multiply(*self._arguments, self._layout.spread(x.array_r), load)
        y.array_w[:] = self._layout.collect(load)

    def getDiagonal(self, matrix: Any, diagonal: Any) -> None:
        diagonal.array_w[:] = self._diagonal
