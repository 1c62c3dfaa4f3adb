"""The paper's two equations in UFL: an independent statement, to compare femfg's steps with."""

from typing import Any

import ufl

from femfg.discretization.fem.forms import mass, stiffness


def velocity(psi: Any) -> Any:
    """u = (∂ψ/∂y, −∂ψ/∂x), or ψ′ in 1D, where −Δψ = q."""
    gradient = ufl.grad(psi)
    return gradient if len(gradient) == 1 else ufl.as_vector([gradient[1], -gradient[0]])


def backward(phi: Any, later: Any, u: Any, price: Any, h: Any, d: Any, v: Any, dx: Any) -> Any:
    """The residual of half a step, of length h, from φ = ``later`` back to the midpoint."""
    hamiltonian = ufl.inner(ufl.grad(phi), ufl.grad(phi) / 2 + u) - price
    return mass(phi - later - h * hamiltonian, v, dx) + h * d * stiffness(phi, v, dx)


def forward(q: Any, earlier: Any, b: Any, h: Any, d: Any, v: Any, dx: Any) -> Any:
    """The residual of half a step from q = ``earlier`` to the midpoint, with velocity b."""
    transport = ufl.inner(q * b, ufl.grad(v)) * dx
    return mass(q - earlier, v, dx) + h * d * stiffness(q, v, dx) - h * transport
