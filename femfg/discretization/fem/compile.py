"""Compiling forms into the cache of `femfg.native`.

FFCx's own cache would not do: it builds in place, and later runs wait for a build that was killed.
"""

from __future__ import annotations

import functools
import logging
import sysconfig
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ufl
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.pullback import NonStandardPullbackException

from femfg import native
from femfg.discretization.fem.solvers.petsc import require_real
from femfg.parallel import together

FORM_ERRORS = (Exception, ArityMismatch, ComplexComparisonError, NonStandardPullbackException)
"""All that a bad form can raise. These of UFL's are no `Exception`."""


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """Return the compiled form. Collective; a failure raises ``FemfgError`` on every rank."""
    with together(comm):
        require_real()
        folder = _folder(form) if comm.rank == 0 else None
    # The others find what rank 0 built, unless their node has another disk or processor.
    with together(comm):
        folder = folder or _folder(form)
    return dolfinx.fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)


def _folder(form: ufl.Form) -> Path:
    return native.cached(form.signature() + _toolchain(), functools.partial(_build, form))


@functools.cache
def _toolchain() -> str:
    """Return all that decides the name of FFCx's module, apart from the form."""
    versions = [package.__version__ for package in (basix, dolfinx, ffcx, ufl)]
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    options = ffcx.get_options(), dolfinx.jit.get_options({"cache_dir": "."})
    return repr((versions, python, options, dolfinx.default_scalar_type))


def _build(form: ufl.Form, folder: Path) -> None:
    root = logging.getLogger()
    handlers = root.handlers.copy()
    try:
        options = {"scalar_type": dolfinx.default_scalar_type}
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": folder})
    except FORM_ERRORS as error:
        raise OSError(f"{type(error).__name__}: {error}") from error
    finally:
        # FFCx swaps the handlers, and puts them back only if it succeeds.
        root.handlers = handlers
