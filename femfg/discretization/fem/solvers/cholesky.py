"""One rank's sparse Cholesky factor, by cholesky.c.

A sweep takes hundreds of solves for each factorisation. PETSc's own factor reads an index for each
entry, and neither it nor MUMPS solves for several loads at the price of one, as this does.
"""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from femfg import native
from femfg.arrays import Array
from femfg.errors import FemfgError

LANES = 8
"""The most loads of one substitution."""
_SOURCE = Path(__file__).with_name("cholesky.c")
_FUNCTIONS = {
    "tree": "a" * 6,
    "postorder": "iaaa",
    "walk": "a" * 10,
    "divide": "iaaa",
    "factorise": "a" * 7,
    "solve": "aaaa",
    "trailing": "aa",
}


def compiled(single: bool = False) -> Any:
    """Return the functions of cholesky.c, or None if it cannot be built."""
    if (library := native.tuned(_SOURCE, SINGLE=int(single))) is None:
        return None
    return SimpleNamespace(**{n: native.bind(library, n, kinds) for n, kinds in _FUNCTIONS.items()})


def _pattern(matrix: sparse.csr_array) -> tuple[Array, Array]:
    return np.ascontiguousarray(matrix.indptr, "i4"), np.ascontiguousarray(matrix.indices, "i4")


def _inverse(order: Array) -> Array:
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return rank


class Supernodes:
    """The structure of L, for the matrices with one symmetric pattern.

    The unknowns are eliminated in an order that fills as ``order`` does, and ends with the same
    ones after the first ``inner``.
    """

    def __init__(self, matrix: sparse.csr_array, order: Array, inner: int) -> None:
        self.c = compiled()
        self.pattern = _pattern(matrix)
        self.inner = inner
        c, size, order = self.c, len(order), order.astype(np.int32)
        parent, work, places = np.tile(np.arange(size + 1, dtype=np.int32), (3, 1))
        c.tree(*self.pattern, order, _inverse(order), parent, work)
        c.postorder(inner, parent, places, work)
        sources = _inverse(places[:-1])
        self.order, parent = order[sources], places[parent[sources]]
        self.rank = _inverse(self.order)

        tree = (*self.pattern, self.order, self.rank, parent)
        each = np.arange(size, dtype=np.int32)
        counts = np.zeros(size, "i8")
        last = np.empty(size, bool)
        c.walk(*tree, each, each, counts, None, work)
        c.divide(inner, parent, counts, last)
        self.group, tops = (last.cumsum() - last).astype(np.int32), each[last]
        widths, heights = np.diff(tops, prepend=-1), counts[tops]
        self.starts = np.zeros((len(tops) + 1, 3), np.int64)
        self.starts[1:] = np.array([widths, heights, widths * (widths + heights)]).T.cumsum(axis=0)
        self.rows = np.empty(self.starts[-1, 1], np.int32)
        c.walk(*tree, self.group, tops, self.starts[:-1, 1].copy(), self.rows, work)
        self.work = native.aligned(LANES * size)

    def fits(self, matrix: sparse.csr_array) -> bool:
        return all(map(np.array_equal, self.pattern, _pattern(matrix)))


class Cholesky:
    """L, with L Lᵀ = ``matrix``, which has the pattern of ``supernodes``.

    In ``single`` precision a solve reads half as much. It still computes in double.
    """

    def __init__(
        self, supernodes: Supernodes, matrix: sparse.csr_array, single: bool = False
    ) -> None:
        halved = compiled(single=True) if single else None
        self._supernodes = supernodes
        self._c = halved or supernodes.c
        self._work = supernodes.work
        size, count = len(supernodes.order), len(supernodes.starts) - 1
        self.entries = np.zeros(supernodes.starts[-1, 2] + LANES, "f4" if halved else "f8")
        parts = (
            supernodes.starts,
            supernodes.order,
            supernodes.rank,
            supernodes.rows,
            self.entries,
        )
        self._factor = np.array([size, count, *(part.ctypes.data for part in parts)])
        self._tails = (
            self._work[supernodes.inner : size, None],
            self._work[LANES * supernodes.inner : LANES * size].reshape(-1, LANES),
        )
        self._work[:] = 0
        csr = (*supernodes.pattern, np.ascontiguousarray(matrix.data, float))
        lists = np.full(3 * count, -1, "i4")
        if not self._c.factorise(self._factor, *csr, supernodes.group, lists, self._work):
            raise FemfgError("a matrix is not positive definite; check the mesh for flat cells")

    def __call__(self, loads: Array, out: Array) -> None:
        """Solve for up to `LANES` contiguous rows of loads."""
        self._c.solve(self._factor, loads, self._work, out)

    def forward(self, loads: Array) -> Array:
        """Do the forward substitution of a solve.

        Return the part of L⁻¹ load after the inner unknowns, in columns. It may be changed before
        `backward`, which must come next.
        """
        self._c.solve(self._factor, loads, self._work, None)
        return self._tails[len(loads) > 1]

    def backward(self, out: Array) -> None:
        self._c.solve(self._factor, None, self._work, out)

    def trailing(self) -> Array:
        """Return the block of L after the inner unknowns."""
        block = np.zeros((len(self._tails[0]),) * 2)
        self._c.trailing(self._factor, block)
        return block
