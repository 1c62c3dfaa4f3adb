"""How a vector's nodes are divided among the ranks, and its passage to and from PETSc."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import PETSc, aij


class Layout:
    """A rank has ``size`` nodes, of which it owns the first ``owned``. All is collective."""

    def __init__(self, comm: MPI.Comm, index_map: Any) -> None:
        self.comm = comm
        self.owned = int(index_map.size_local)
        self.size = self.owned + int(index_map.num_ghosts)
        self._numbers = index_map.local_to_global(np.arange(self.size, dtype=np.int32))
        self._vector = dolfinx.la.vector(index_map)

    def collect(self, load: Array) -> Array:
        """Return the sum of the ranks' parts, at the owned nodes. It may be ``load`` itself."""
        if self.comm.size == 1:
            return load
        self._vector.array[:] = load
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._vector.array[: self.owned].copy()

    def spread(self, values: Array) -> Array:
        """Return values at all of this rank's nodes, from the owned: perhaps the same array."""
        if self.comm.size == 1:
            return values
        self._vector.array[: self.owned] = values
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def assemble(self, load: Array) -> Array:
        """Add the ranks' parts up at shared nodes, for loads in the last axis."""
        if self.comm.size == 1:
            return load
        total = np.empty(load.shape)
        for index in np.ndindex(load.shape[:-1]):
            total[index] = self.spread(self.collect(load[index]))
        return total

    def matrix(self, part: sparse.csr_array) -> Any:
        """Return the sum of the ranks' parts of a positive definite matrix."""
        numbers = PETSc.LGMap().create(self._numbers.astype(PETSc.IntType), comm=self.comm)
        parts = PETSc.Mat().createIS(((self.owned, None),) * 2, 1, numbers, numbers, self.comm)
        parts.setISLocalMat(aij(part))
        parts.assemble()
        matrix = parts.convert("aij", PETSc.Mat())
        parts.destroy()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
