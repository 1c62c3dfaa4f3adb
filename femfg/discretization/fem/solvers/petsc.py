"""petsc4py, untyped as its stubs reject its own constants, and what its build must offer."""

from typing import Any

import dolfinx  # The wheel's petsc4py finds its libraries through it.
import numpy as np
from petsc4py import PETSc as _PETSc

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
