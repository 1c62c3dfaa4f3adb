"""Sparse Cholesky solves with PETSc, on one rank or by substructuring on several."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.errors import FemfgError
from femfg.parallel import together


def _petsc_matrix(matrix: sparse.csr_array) -> Any:
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)


def elimination_order(matrix: sparse.csr_array, shared: Array) -> Array:
    """Return a nested dissection of the unshared unknowns, followed by the ``shared`` ones."""
    inner = np.setdiff1d(np.arange(matrix.shape[0]), shared)
    if len(inner) > 1:
        kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        rows, _ = _petsc_matrix(matrix[inner][:, inner]).getOrdering(kind)
        inner = inner[rows.getIndices()]
    return np.concatenate([inner, shared]).astype(np.intp)


class DirectSolver:
    """Solves (Σ over ranks of ``matrix``) x = Σ load. Collective.

    Each rank factors its own part as LLᵀ with its shared unknowns last, so that the last block
    of L factors its Schur complement. A solve is then one forward substitution, one sum over
    the ranks on the interface, and one back substitution. ``places`` holds the position of
    each of this rank's shared unknowns among all ``interface`` of them.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: sparse.csr_array, order: Array, places: Array, interface: int
    ) -> None:
        self._comm, self._order, self._inverse_order = comm, order, np.argsort(order)
        self._first = len(order) - len(places)
        self._work = np.zeros((2, len(order)))
        self._vectors = [PETSc.Vec().createWithArray(w, comm=PETSc.COMM_SELF) for w in self._work]
        ordered = sparse.csr_array(matrix[order][:, order])
        # A part that touches no wall is singular; its shared diagonal is doubled, then restored.
        extra = ordered.diagonal()
        extra[: self._first] = 0
        with together(comm):
            if len(order):
                self._factorise(sparse.csr_array(ordered + sparse.diags_array(extra)))
        self._coupling = (
            self._couple(places, interface, extra[self._first :]) if interface else None
        )

    def _factorise(self, matrix: sparse.csr_array) -> None:
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setOperators(_petsc_matrix(matrix))
        self._pc.setType("cholesky")
        self._pc.setFactorOrdering("natural")
        self._pc.setFactorPivot(zeropivot=0.0)
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise FemfgError("a matrix is not positive definite; check the mesh for flat cells")
        self._factor = self._pc.getFactorMatrix()

    def _couple(self, places: Array, interface: int, extra: Array) -> Array:
        from scipy import linalg

        inverse = np.zeros((len(places), len(places)))
        for column in range(len(places)):
            self._work[0] = 0
            self._work[0, self._first + column] = 1
            self._factor.solveForward(*self._vectors)
            inverse[:, column] = self._work[1, self._first :]
        block = np.zeros((interface, len(places)))
        block[places] = linalg.solve_triangular(inverse, np.eye(len(places)), lower=True)
        schur = block @ block.T
        schur[places, places] -= extra
        self._comm.Allreduce(MPI.IN_PLACE, schur)
        root = np.linalg.cholesky(schur)
        return np.ascontiguousarray(linalg.solve_triangular(root, block, lower=True))

    def __call__(self, load: Array, guess: Array | None = None) -> Array:
        if math.prod(load.shape[:-1]) == 1:
            return self._solve(load.ravel()).reshape(load.shape)
        rows = load.reshape(math.prod(load.shape[:-1]), len(self._order))
        return np.array([self._solve(row) for row in rows]).reshape(load.shape)

    def _solve(self, load: Array) -> Array:
        (first, second), (one, two) = self._work, self._vectors
        load.take(self._order, out=first, mode="clip")
        if self._coupling is None:
            if len(first):
                self._factor.solve(one, two)
            return second.take(self._inverse_order)
        if len(first):
            self._factor.solveForward(one, two)
        joint = self._coupling @ second[self._first :]
        self._comm.Allreduce(MPI.IN_PLACE, joint)
        second[self._first :] = joint @ self._coupling
        if len(first):
            self._factor.solveBackward(two, one)
        return first.take(self._inverse_order)
