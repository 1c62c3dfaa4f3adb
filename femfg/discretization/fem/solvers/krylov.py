"""Solves with a PETSc KSP, and the options that set one up."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.errors import FemfgError, InputError

logger = logging.getLogger(__name__)
GAMG = "-ksp_type cg -pc_type gamg -pc_gamg_threshold 0.02 -ksp_max_it 2000"
MUMPS = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps"
TIGHT = 1e-12
"""The tolerance of a solve that stands for an exact one."""
_ROUGH = 1e-2
"""That of a rough one."""
_EXTERNAL = {"mumps": "MUMPS", "hypre": "hypre", "superlu_dist": "SuperLU_DIST"}
_serial = itertools.count()


class KrylovSolver:
    """Solves (Σ over ranks of a matrix) x = Σ load with a ``ksp`` for that sum. Collective."""

    def __init__(self, layout: Layout, ksp: Any) -> None:
        self._layout, self._ksp = layout, ksp
        self._load, self._solved = layout.vector(), layout.vector()

    def __call__(self, load: Array, rough: bool = False) -> Array:
        solved = np.full(load.shape, np.nan)
        for index in np.ndindex(load.shape[:-1]):
            if not self._layout.comm.allreduce(not np.isfinite(load[index]).all()):
                solved[index] = self._improve(load[index]) if rough else self._solve(load[index])
        return solved

    def _solve(self, load: Array) -> Array:
        return self._iterate(load, TIGHT)

    def _improve(self, residual: Array) -> Array:
        return self._iterate(residual, _ROUGH)

    def _iterate(self, load: Array, tolerance: float) -> Array:
        self._load.array[:] = self._layout.collect(load)
        self._ksp.setTolerances(rtol=tolerance)
        self._ksp.solve(self._load, self._solved)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if isinstance(code, int)}  # fmt: skip
            raise FemfgError(
                f"PETSc's linear solver stopped with {names.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Change solver.petsc_options, "
                'or set solver.linear_solver = "direct"'
            )
        return self._layout.spread(np.array(self._solved.array_r))


def assembled(
    layout: Layout, matrix: sparse.csr_array, defaults: str, options: str
) -> KrylovSolver:
    """Return the solver that PETSc's options alone describe, on the whole matrix. Collective."""
    ksp = PETSc.KSP().create(layout.comm)
    ksp.setOperators(layout.matrix(matrix))
    ksp.setTolerances(atol=0.0)
    with prefixed(layout.comm, defaults, options) as prefix:
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
    return KrylovSolver(layout, ksp)


@cache
def _report_unused(option: str) -> None:
    logger.warning("PETSc did not use the option %s", option)


def _require_packages(options: dict[str, str], prefix: str) -> None:
    """Raise if the solver needs a package that this build of PETSc lacks."""
    package = options.get(f"{prefix}pc_type")
    if package in ("lu", "cholesky"):
        package = options.get(f"{prefix}pc_factor_mat_solver_type")
    if package in _EXTERNAL and not PETSc.Sys.hasExternalPackage(package):
        raise InputError(
            f"linear_solver: this PETSc was built without {_EXTERNAL[package]}. Set "
            'solver.linear_solver = "multigrid" with no solver.petsc_options, or use another PETSc'
        )


@contextmanager
def prefixed(comm: MPI.Comm, defaults: str, options: str) -> Iterator[str]:
    """Give a new prefix, under which PETSc finds the user's ``options`` laid over ``defaults``."""
    prefix, database, ready = f"femfg{next(_serial)}_", PETSc.Options(), False
    database.prefixPush(prefix)
    try:
        database.insertString(f"{defaults} {options}")
    finally:
        database.prefixPop()
    try:
        _require_packages(database.getAll(), prefix)
        yield prefix
        ready = True
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"petsc_options: PETSc refused {options!r}: {cause}") from None
    finally:
        # Left in PETSc's global database, unused options would be listed at exit.
        for name in [name for name in database.getAll() if name.startswith(prefix)]:
            word = "-" + name.removeprefix(prefix)
            if ready and comm.rank == 0 and word in options.split() and not database.used(name):
                _report_unused(word)
            database.delValue(name)
