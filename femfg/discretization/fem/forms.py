"""The quadrature rule, and the forms of the matrices that DOLFINx assembles."""

from __future__ import annotations

from typing import Any

import ufl


def quadrature_degree(cell_type: str, degree: int) -> int:
    """Return the degree of the one rule that every form and every cost uses."""
    return 2 * degree + (2 if cell_type == "triangle" else 3)


def mass(q: Any, v: Any, dx: Any) -> Any:
    return q * v * dx


def stiffness(q: Any, v: Any, dx: Any) -> Any:
    return ufl.inner(ufl.grad(q), ufl.grad(v)) * dx
