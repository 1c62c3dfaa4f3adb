"""The options of each KSP: femfg's defaults, ``petsc_options`` and PETSc's own database.

A KSP has one of `NAMES`, and the prefix ``femfg_<name>_``.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.errors import InputError

logger = logging.getLogger(__name__)
SYMMETRIC = ("mass", "diffusion", "stream")
"""The solvers to which all of ``petsc_options`` without a prefix applies."""
NAMES = (*SYMMETRIC, "advection", "newton", "gmres", "upwind")
_PREFIXES = tuple(f"femfg_{name}_" for name in NAMES)
_REPORT = re.compile(r"(^|_)(view|monitor|converged_reason|converged_rate)(_|$)|^(log_|info$)")
_PLAIN_REPORTS = {"ksp_view", "ksp_converged_reason", "log_view"}
_EXTERNAL = {"mumps": "MUMPS", "hypre": "hypre", "superlu_dist": "SuperLU_DIST"}


class Options:
    """What the user asks of the solver ``name``, in ``text`` or in PETSc's database.

    ``choices`` holds the options that may change the solver, and ``reports`` those that only show
    it. Both are without the prefix.
    """

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._prefix = f"femfg_{name}_"
        self._database = {key.lower(): value for key, value in PETSc.Options().getAll().items()}
        # The database's other options without a prefix are meant for the user's own solvers.
        given = {
            key: PETSc.Options().getString(key)
            for key in self._database
            if key.startswith("ksp_") and _REPORT.search(key)
        }
        for key, value in _parse(text).items():
            if not key.startswith(_PREFIXES) and (name in SYMMETRIC or _REPORT.search(key)):
                given[key] = value
        for key, value in (_parse(text) | self._database).items():
            if key.startswith(self._prefix):
                given[key.removeprefix(self._prefix)] = value
        self.reports = {key: value for key, value in given.items() if _REPORT.search(key)}
        self.choices = {key: value for key, value in given.items() if key not in self.reports}
        self.shows_residuals = bool(set(self.reports) - _PLAIN_REPORTS)
        """Whether a report may apply the matrix of a direct solver."""

    def ksp(self, comm: MPI.Comm, *operators: Any) -> Any:
        """Return a new KSP with the prefix. Collective."""
        ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(*operators)
        if comm.size > 1:
            # petsc4py frees a parallel object only when all ranks ask for that together.
            PETSc.garbage_cleanup(comm)
        return ksp

    def redirect(self, starts: tuple[str, ...], prefix: str) -> None:
        """Hand the choices that begin with one of ``starts`` to the inner solver ``prefix``."""
        self.choices = {
            prefix * key.startswith(starts) + key: value for key, value in self.choices.items()
        }

    @contextmanager
    def applied(self, ksp: Any, defaults: str) -> Iterator[None]:
        """Configure a KSP by these options over ``defaults``. Set it up within the block."""
        options = _parse(defaults) | self.reports | self.choices
        _require_packages(options)
        database = PETSc.Options(self._prefix)
        added = [key for key in options if self._prefix + key not in self._database]
        try:
            for key in added:
                database[key] = options[key] or None
            ksp.setFromOptions()
            yield
            for key in self.choices:
                if not PETSc.Options().used(self._prefix + key) and ksp.comm.rank == 0:
                    _warn_unused(key)
        except PETSc.Error as error:
            if not (asked := self.reports | self.choices):
                raise
            text = " ".join(f"-{key} {value}".strip() for key, value in asked.items())
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"petsc_options: PETSc refused {text!r}: {cause}") from None
        finally:
            # Left in the database, they would reach later runs, and be listed as unused at exit.
            for key in added:
                del database[key]


def start_log(text: str, comm: MPI.Comm) -> None:
    """Honour ``-log_view`` in ``text``. PETSc prints its log when the process ends."""
    target = _parse(text).get("log_view")
    if target is None or PETSc.Options().hasName("log_view"):
        return
    if comm.size < MPI.COMM_WORLD.size or re.search("xml|flamegraph", target):
        raise InputError(
            "petsc_options: a nested log, or one for a solve on only some ranks, must begin with "
            "the process. Put -log_view in the environment variable PETSC_OPTIONS instead"
        )
    PETSc.Log.begin()
    PETSc.Options()["log_view"] = target or None


@cache
def _parse(text: str) -> dict[str, str]:
    database = PETSc.Options().create()
    database.insertString(" ".join(text.split()))
    options = {key.lower(): database.getString(key) for key in database.getAll()}
    database.destroy()
    return options


@cache
def _warn_unused(option: str) -> None:
    logger.warning("PETSc did not use the option -%s", option)


def _require_packages(options: dict[str, str]) -> None:
    """Raise if the solver needs a package that this build of PETSc lacks."""
    package = options.get("pc_type")
    if package in ("lu", "cholesky"):
        package = options.get("pc_factor_mat_solver_type")
    if package in _EXTERNAL and not PETSc.Sys.hasExternalPackage(package):
        raise InputError(
            f"linear_solver: this PETSc was built without {_EXTERNAL[package]}. Set "
            'solver.linear_solver = "multigrid" with no solver.petsc_options, or use another PETSc'
        )
