"""Solves with a PETSc KSP on the distributed matrix: multigrid, MUMPS, or the user's options."""

from __future__ import annotations

import itertools
import logging
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.errors import FemfgError, InputError

logger = logging.getLogger(__name__)
MULTIGRID = "-ksp_type cg -pc_type gamg -pc_gamg_threshold 0.02 -ksp_max_it 2000"
MUMPS = "-ksp_type preonly -pc_type cholesky -pc_factor_mat_solver_type mumps"
_EXTERNAL = {"mumps": "MUMPS", "hypre": "hypre", "superlu_dist": "SuperLU_DIST"}
_TIGHT, _ROUGH = 1e-12, 1e-2
_serial = itertools.count()


class KrylovSolver:
    """Solves (Σ over ranks of ``matrix``) x = Σ load. Collective.

    ``options`` are PETSc options without a prefix, laid over ``defaults``.
    With ``keep_mass`` the residual of an
    inexact solve is made to sum to zero, which is what conserves mass.
    """

    def __init__(
        self,
        index_map: Any,
        comm: Any,
        matrix: sparse.csr_array,
        defaults: str,
        options: str,
        keep_mass: bool,
    ) -> None:
        owned, self._local, self._comm = index_map.size_local, matrix, comm
        sizes = (owned, index_map.size_global)
        numbers = index_map.local_to_global(np.arange(matrix.shape[0], dtype=np.int32))
        entries = matrix.tocoo()
        rows, columns = (numbers[i].astype(PETSc.IntType) for i in (entries.row, entries.col))
        operator = PETSc.Mat().create(comm)
        operator.setSizes((sizes, sizes))
        operator.setType("aij")
        operator.setPreallocationCOO(rows, columns)
        operator.setValuesCOO(entries.data)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        ghosts = index_map.ghosts.astype(PETSc.IntType)
        self._load, self._solved = (PETSc.Vec().createGhost(ghosts, sizes, comm=comm) for _ in "ab")
        self._ksp = _configure(comm, operator, defaults, options)
        self._sums = matrix @ np.ones(matrix.shape[0]) if keep_mass else None
        self._total = comm.allreduce(matrix.sum())

    def __call__(self, load: Array, guess: Array | None = None) -> Array:
        solved = np.zeros(load.shape) if guess is None else guess.copy()
        self._ksp.setTolerances(rtol=_TIGHT if guess is None else _ROUGH)
        for index in np.ndindex(load.shape[:-1]):
            solved[index] += self._solve(load[index] - self._local @ solved[index])
            if self._sums is not None:
                lost = self._comm.allreduce(load[index].sum() - self._sums @ solved[index])
                solved[index] += lost / self._total
        return solved

    def _solve(self, load: Array) -> Array:
        if self._comm.allreduce(not np.isfinite(load).all()):
            return np.full(len(load), np.nan)
        with self._load.localForm() as local:
            local.array[:] = load
        self._load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._ksp.solve(self._load, self._solved)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()
                     if isinstance(code, int)}  # fmt: skip
            raise FemfgError(
                f"PETSc's linear solver stopped with {names.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Change solver.petsc_options, "
                'or set solver.linear_solver = "direct"'
            )
        self._solved.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._solved.localForm() as local:
            return np.array(local.array)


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


def _configure(comm: Any, operator: Any, defaults: str, options: str) -> Any:
    prefix = f"femfg{next(_serial)}_"
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(operator)
    ksp.setTolerances(atol=0.0)
    database, ready = PETSc.Options(), False
    database.prefixPush(prefix)
    try:
        database.insertString(f"{defaults} {options}")
    finally:
        database.prefixPop()
    try:
        _require_packages(database.getAll(), prefix)
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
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
    return ksp
