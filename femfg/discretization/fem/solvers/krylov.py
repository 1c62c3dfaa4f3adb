"""Solves with a KSP on the assembled matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc, reraise
from femfg.errors import FemfgError

_MUMPS = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps"
EXACT, INEXACT = 1e-12, 1e-2
"""The tolerances of a solve that stands for an exact one, and of an inexact one."""


class KrylovSolver:
    """Solves (Σ over ranks of a matrix) x = Σ load with a ``ksp`` for that sum. Collective."""

    def __init__(self, layout: Layout, ksp: Any, tolerance: float) -> None:
        self._layout = layout
        self.ksp = ksp
        self._solved, self._load = ksp.getOperators()[0].createVecs()
        ksp.setTolerances(rtol=tolerance, atol=0.0)

    def __call__(self, load: Array) -> Array:
        solved = np.full(load.shape, np.nan)
        for index in np.ndindex(load.shape[:-1]):
            if not self._layout.comm.allreduce(not np.isfinite(load[index]).all()):
                self._load.array[:] = self._layout.collect(load[index])
                self._solve()
                solved[index] = self._layout.spread(self._solved.array_r)
        return solved

    def _solve(self) -> None:
        try:
            self.ksp.solve(self._load, self._solved)
        except PETSc.Error as error:
            reraise(error)
        if (reason := self.ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if isinstance(code, int)}  # fmt: skip
            raise FemfgError(
                f"PETSc's linear solver stopped with {names.get(reason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations. Change solver.petsc_options, "
                'or set solver.linear_solver = "direct"'
            )


def mumps(
    layout: Layout, matrix: sparse.csr_array, options: Options, inexact: bool
) -> KrylovSolver:
    """Return MUMPS's Cholesky solver, or what the options make of it. Collective."""
    ksp = options.ksp(layout.comm, layout.matrix(matrix))
    with options.applied(ksp, _MUMPS):
        ksp.setUp()
        ksp.setUpOnBlocks()
    return KrylovSolver(layout, ksp, INEXACT if inexact else EXACT)
