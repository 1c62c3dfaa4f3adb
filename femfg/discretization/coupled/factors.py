"""Sparse LU factors of a system over all times, by MUMPS through PETSc."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.discretization.interface import SweepFailed
from femfg.parallel import on_root

_DISSECTION, _MINIMUM_DEGREE = 5, 6
"""MUMPS's orderings. METIS halves the work in 2D, and takes longer than the factors in 1D."""
_ROOM, _THRESHOLD = 200, 1e-6
"""The per cent of extra memory for delayed pivots, and a low threshold that delays few of them."""


class Factors:
    """The factors, on rank 0, of a matrix whose parts on the ranks add up. Collective."""

    def __init__(self, comm: MPI.Comm, part: sparse.csr_array, dim: int) -> None:
        self._comm, whole = comm, comm.reduce(part) if comm.size > 1 else part
        on_root(comm, lambda: self._factorise(whole, dim))

    def _factorise(self, matrix: Any, dim: int) -> None:
        matrix.sort_indices()
        csr = (*(a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices)), matrix.data)
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
        self._pc, self._vectors = PETSc.PC().create(PETSc.COMM_SELF), operator.createVecs()
        self._pc.setOperators(operator)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(7, _DISSECTION if dim > 1 else _MINIMUM_DEGREE)
        factor.setMumpsIcntl(14, _ROOM)
        factor.setMumpsCntl(1, _THRESHOLD)
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise SweepFailed("the linearised system is singular, or its factors do not fit")

    def __call__(self, load: Array) -> Array:
        """Solve for the sum of the ranks' loads. Unknowns beyond their length have none."""
        whole: Any = self._comm.reduce(load) if self._comm.size > 1 else load

        def solve() -> Array:
            source, solved = self._vectors
            source.array[: len(whole)] = whole
            self._pc.apply(source, solved)
            return np.array(solved.array[: len(whole)])

        return on_root(self._comm, solve)
