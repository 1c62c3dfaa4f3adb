"""petsc4py, untyped as its stubs reject its own constants, and what its build must offer."""

from typing import Any, NoReturn

from mpi4py import MPI

import dolfinx  # The wheel's petsc4py finds its libraries through it.
import numpy as np
from petsc4py import PETSc as _PETSc
from scipy import sparse

from femfg.errors import InputError
from femfg.machine import keep_signals

PETSc: Any = _PETSc
keep_signals()


def require_real() -> None:
    """Raise unless PETSc and DOLFINx compute with real numbers in double precision."""
    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            raise InputError(
                f"this PETSc is built for {scalar} numbers, but femfg needs real ones in double "
                "precision. Install DOLFINx with a real PETSc, or point PETSC_ARCH to one"
            )


def aij(rows: sparse.csr_array, comm: MPI.Comm = MPI.COMM_SELF, columns: int | None = None) -> Any:
    """Return PETSc's matrix with each rank's ``rows``, of whose ``columns`` it owns so many."""
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=comm
    )


def reraise(error: Exception) -> NoReturn:
    """Raise what a Python callback raised, such as Ctrl-C, in place of PETSc's error for it."""
    raise error.__cause__ or error from None
