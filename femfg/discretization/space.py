"""What the time stepping needs of a discretisation in space."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis
from femfg.problem.grid import Grid

BLOCK_SIZE = 8
"""So many loads cost a direct solver little more than two, as it reads its factor once for all."""


type LinearSolver = Callable[[Array], Array]
"""Solves for loads in the last axis. Collective."""

type StreamSolver = Callable[[Array, Array | None], Array]
"""Maps the load of q, and the islands' circulations or None, to ψ. Collective."""


class Space(Protocol):
    """A function space with one quadrature rule.

    *Coefficients* are values at this rank's ``nodes``; ranks that share a node agree on it.
    A *load* holds this rank's part of (f, v) for each basis function v; the parts add up.
    Scalars at the grid's points may have leading axes, and vectors have their components first.
    """

    grid: Grid
    size: int
    """The number of nodes on this rank."""
    dofs: int
    """The number of nodes in all."""
    nodes: Array
    """Their coordinates, with shape (size, dim)."""
    lumped: Array
    """This rank's part of a positive diagonal stand-in for the mass matrix."""
    spacing: Array
    """At each of the grid's points, the distance between nodes along each axis of its cell."""
    stiffest: float
    """An estimate of the largest eigenvalue of −Δ, or infinity if a solver costs nothing."""
    inexact_solves: bool
    """Whether solvers cost so much that time steps do better with few, and with inexact ones."""

    def values(self, coefficients: Array) -> Array: ...

    def gradients(self, coefficients: Array) -> Array: ...

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        """Return the load (scalar, v) + (vector, ∇v)."""

    def form(self, x: Array, mass: float = 1.0, stiffness: float = 0.0) -> Array:
        """Return the load (mass M + stiffness K) x."""

    def assemble(self, load: Array) -> Array:
        """Add the ranks' parts up at shared nodes. Collective."""

    def solver(self, shift: float, inexact: bool = False) -> LinearSolver:
        """Return the inverse of M + shift K, mass and stiffness. Collective.

        An ``inexact`` one finds most of each solution, and all of its mass.
        """

    def stream_solver(self, radius: float | None) -> StreamSolver:
        """Return the inverse of −Δ + 1/radius², under the stream function's conditions."""

    @property
    def basis(self) -> LagrangeBasis:
        """The basis in which results are held."""

    @property
    def owned(self) -> Array:
        """The unknowns of ``basis`` that this rank holds."""

    def export(self, coefficients: Array) -> Array:
        """Return the values at the ``owned`` unknowns."""


class Composed(ABC):
    """Makes the loads of a `Space` that need no values at the points out of those that do."""

    @abstractmethod
    def values(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def gradients(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array: ...

    def form(self, x: Array, mass: float = 1.0, stiffness: float = 0.0) -> Array:
        scalar = mass * self.values(x) if mass or not stiffness else None
        return self.load(scalar, stiffness * self.gradients(x) if stiffness else None)


def apply(matrix: sparse.csr_array, x: Array) -> Array:
    """Multiply along the last axis."""
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return np.asarray((matrix @ rows.T).T).reshape(*x.shape[:-1], matrix.shape[0])


def curl(gradient: Array, normals: Array | None) -> Array:
    """Use up ∇ψ for the velocity: ∇ψ × n on a surface, (ψ_y, −ψ_x) in the plane, or ψ′ in 1D."""
    if normals is not None:
        (a, b, c), (x, y, z) = gradient, normals
        return np.array([b * z - c * y, c * x - a * z, a * y - b * x])
    if len(gradient) == 2:
        np.negative(gradient[0], out=gradient[0])
    return gradient[::-1]


def curl_transpose(vector: Array, normals: Array | None) -> Array:
    if normals is not None:
        return curl(vector, -normals)
    if len(vector) == 1:
        return vector
    return vector[::-1] * np.reshape([-1.0, 1.0], (2, *[1] * (vector.ndim - 1)))
