"""Sparse LU factors of a system over all times, by MUMPS through PETSc."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import aij
from femfg.discretization.interface import SweepFailed
from femfg.parallel import on_root

_MUMPS = "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"
_PIVOTING = "-mat_mumps_icntl_14 200 -mat_mumps_cntl_1 1e-6"
"""The per cent of extra memory for delayed pivots, and a low threshold that delays few of them."""
_DISSECTION, _MINIMUM_DEGREE = "-mat_mumps_icntl_7 5", "-mat_mumps_icntl_7 6"
"""MUMPS's orderings. METIS halves the work in 2D, and takes longer than the factors in 1D."""
MUMPS = {1: f"{_MUMPS} {_PIVOTING} {_MINIMUM_DEGREE}", 2: f"{_MUMPS} {_PIVOTING} {_DISSECTION}"}
"""The options in each dimension."""


class Factors:
    """The factors, on rank 0, of a matrix whose parts on the ranks add up. Collective.

    Their KSP has the ``name``, and takes its share of the settings' ``petsc_options``.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        part: sparse.csr_array,
        dim: int,
        petsc_options: str = "",
        name: str = "newton",
    ) -> None:
        self._comm = comm
        whole = comm.reduce(part) if comm.size > 1 else part
        on_root(comm, lambda: self._factorise(whole, dim, Options(name, petsc_options)))

    def _factorise(self, matrix: Any, dim: int, options: Options) -> None:
        operator = aij(matrix)
        self._vectors = operator.createVecs()
        self._ksp = options.ksp(MPI.COMM_SELF, operator)
        with options.applied(self._ksp, MUMPS[min(dim, 2)]):
            self._ksp.setUp()
        if self._ksp.pc.getFailedReason():
            raise SweepFailed("the linearised system is singular, or its factors do not fit")

    def __call__(self, load: Array) -> Array:
        """Solve for the sum of the ranks' loads. Unknowns beyond their length have none."""
        whole: Any = self._comm.reduce(load) if self._comm.size > 1 else load

        def solve() -> Array:
            source, solved = self._vectors
            source.array[: len(whole)] = whole
            self._ksp.solve(source, solved)
            if self._ksp.getConvergedReason() < 0:
                raise SweepFailed("PETSc does not solve the linearised system")
            return np.array(solved.array[: len(whole)])

        return on_root(self._comm, solve)
