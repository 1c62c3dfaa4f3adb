"""How a vector's nodes are divided among the ranks, and its passage to and from PETSc."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import PETSc


class Layout:
    """A rank's nodes are the ``owned`` ones, and then the ``ghosts``. Collective.

    Owned nodes are numbered rank after rank, and ``ghosts`` holds such numbers.
    """

    def __init__(self, comm: MPI.Comm, owned: int, ghosts: Array) -> None:
        self.comm, self.owned = comm, owned
        self.sizes = (owned, comm.allreduce(owned))
        self._vector = PETSc.Vec().createGhost(ghosts.astype(PETSc.IntType), self.sizes, comm=comm)
        self._numbers = np.r_[np.arange(*self._vector.getOwnershipRange()), ghosts]

    def subset(self, nodes: Array) -> Layout:
        """Return the layout of some nodes, in rising order. Ranks must agree on shared ones."""
        own = nodes[nodes < self.owned]
        numbers = np.zeros(self.owned)
        numbers[own] = sum(self.comm.allgather(len(own))[: self.comm.rank]) + np.arange(len(own))
        return Layout(self.comm, len(own), self.spread(numbers)[nodes[len(own) :]].astype(int))

    def collect(self, load: Array) -> Array:
        """Return the sum of the ranks' parts, at the owned nodes. It may be ``load`` itself."""
        if self.comm.size == 1:
            return load
        with self._vector.localForm() as local:
            local.array[:] = load
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return np.array(self._vector.array_r)

    def spread(self, values: Array) -> Array:
        """Return values at all of this rank's nodes, from the owned: perhaps the same array."""
        if self.comm.size == 1:
            return values
        self._vector.array[:] = values
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._vector.localForm() as local:
            return np.array(local.array_r)

    def assemble(self, load: Array) -> Array:
        return self.spread(self.collect(load))

    def vector(self) -> Any:
        return PETSc.Vec().createMPI(self.sizes, comm=self.comm)

    def matrix(self, part: sparse.csr_array) -> Any:
        """Return the sum of the ranks' parts of a positive definite matrix."""
        entries = part.tocoo()
        rows, columns = (self._numbers[i].astype(PETSc.IntType) for i in (entries.row, entries.col))
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes((self.sizes, self.sizes))
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(entries.data)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
