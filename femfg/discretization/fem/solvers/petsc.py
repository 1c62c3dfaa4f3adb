"""petsc4py, untyped: its stubs reject its own constants."""

from typing import Any

import dolfinx  # noqa: F401  (the wheel's petsc4py finds its libraries through it)
from petsc4py import PETSc as _PETSc

PETSc: Any = _PETSc
