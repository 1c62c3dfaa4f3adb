"""Unknowns that a linear operator finds from the others at each time, such as ψ.

Each is z = A source. Where a Lagrangian uses z, its derivative by q passes through the source, with
the factor Aᵀ(the derivative by z). That *multiplier* is an unknown of the same kind.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from femfg.arrays import Array
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.model.forms import Form, Load
from femfg.discretization.quantities import kept, values_of
from femfg.errors import InputError
from femfg.problem.flows import VelocityOperator
from femfg.symbolic.batch import REGION, Batch, Quantity
from femfg.symbolic.expression import Expr, concatenate
from femfg.symbolic.table import Kernel, SymbolTable

_SCREEN = 1e-4
"""Times the lowest eigenvalue of −Δ, it fixes ψ's constant in Newton's matrix, if no wall does."""

type Basis = Literal["nodes", "streams", "constant"]


@dataclass(frozen=True)
class Operator(ABC):
    """A linear map from a source to a state, which has the shape (components, times, ·)."""

    calculus: SpaceCalculus

    @abstractmethod
    def solver(self, table: SymbolTable, source: Form) -> Callable[[Batch], Array]:
        """Return what finds the state. It is collective."""

    @abstractmethod
    def symbols(self, table: SymbolTable, state: Quantity) -> Expr:
        """Return what the state is at a point. The transpose's source has the same components."""

    def transpose(self) -> Operator:
        return self

    def inverse(self, symbols: Expr) -> tuple[Basis, Expr] | None:
        """Return the basis and the linear form of A⁻¹z for Newton's matrix, if that is sparse."""
        return None


class Auxiliary:
    def __init__(self, table: SymbolTable, operator: Operator, source: Form) -> None:
        self.operator = operator
        self.source = source
        solve, inputs = operator.solver(table, source), table.depends(source.everything)
        cells = operator.calculus.cells
        state = Quantity(lambda batch: solve(batch.on(cells)), *inputs, nodal=True)
        self.state = kept(state, every_time=True)
        self.symbols = operator.symbols(table, self.state)


@dataclass(frozen=True)
class Elliptic(Operator):
    """The inverse of 1 − ``length``² Δ, with no flux through any boundary. It gives z and ∇z."""

    length: float

    def _solve(self, load: Array) -> Array:
        return self.calculus.solver(self.length**2)(load)

    def solver(self, table: SymbolTable, source: Form) -> Callable[[Batch], Array]:
        space = self.calculus.space
        load = Load(table, source, 1, space.size)
        return lambda batch: self._solve(load(batch, space.load)[0])[None]

    def symbols(self, table: SymbolTable, state: Quantity) -> Expr:
        space = self.calculus.space
        gradients = kept(Quantity(lambda batch: space.gradients(batch[state]), state, REGION))
        value = table.vector(kept(values_of(state)), 1)
        return concatenate([value, table.vector(gradients, space.grid.dim, 1)])

    def inverse(self, symbols: Expr) -> tuple[Basis, Expr]:
        return "nodes", concatenate([symbols[0], self.length**2 * symbols[1:]])


@dataclass(frozen=True)
class StreamFunction(Elliptic):
    """The inverse of −Δ + 1/``length``², under the conditions of a stream function.

    With ``circulations`` round the islands it is affine.
    """

    circulations: tuple[float, ...] | None = None

    def _solve(self, load: Array) -> Array:
        solve = self.calculus.stream_solver(None if self.length == np.inf else self.length)
        if self.circulations is None:
            return solve(load, None)
        return np.array([solve(row, np.array(self.circulations)) for row in load])

    def transpose(self) -> Operator:
        return StreamFunction(self.calculus, self.length)

    def inverse(self, symbols: Expr) -> tuple[Basis, Expr]:
        extent = np.ptp(self.calculus.space.grid.mesh.bounds, axis=1).max()
        screen = self.length**-2 or _SCREEN / extent**2
        return "streams", concatenate([screen * symbols[0], symbols[1:]])


@dataclass(frozen=True)
class Integral(Operator):
    """The integral over the domain, a scalar at each time."""

    def solver(self, table: SymbolTable, source: Form) -> Callable[[Batch], Array]:
        grid = self.calculus.space.grid
        kernels = [(region, Kernel(table, integrand)) for region, integrand in source.items()]

        def solve(batch: Batch) -> Array:
            local = np.zeros((1, len(batch.times)))
            for region, kernel in kernels:
                there = batch if region is None else batch.on(region)
                local += kernel(there) @ there[REGION].weights
            return np.asarray(grid.sum(local)[..., None])

        return solve

    def symbols(self, table: SymbolTable, state: Quantity) -> Expr:
        return table.vector(state, 1)

    def inverse(self, symbols: Expr) -> tuple[Basis, Expr]:
        return "constant", symbols / self.calculus.volume


@dataclass(frozen=True, eq=False)
class UserOperator(Operator):
    """A user's map from a density to a velocity at the points, or its transpose."""

    operator: VelocityOperator
    transposed: bool = False

    def __eq__(self, other: object) -> bool:
        """The user's own class may compare its instances in any way."""
        if not isinstance(other, UserOperator):
            return False
        return other.operator is self.operator and other.transposed == self.transposed

    @property
    def _components(self) -> int:
        return 1 if self.transposed else self.calculus.space.grid.dim

    def solver(self, table: SymbolTable, source: Form) -> Callable[[Batch], Array]:
        kernel = Kernel(table, source.everything)
        return lambda batch: np.stack([self.apply(row) for row in kernel(batch).swapaxes(0, 1)], 1)

    def apply(self, source: Array) -> Array:
        """Map (components, points) to the same. Collective."""
        grid, method = self.calculus.space.grid, "transpose" if self.transposed else "apply"
        shape = grid.weights.shape if self.transposed else grid.points.shape
        argument = source if self.transposed else source[0]
        result = np.asarray(getattr(self.operator, method)(self.calculus, argument.copy()), float)
        if result.shape == shape[1:] and shape[0] == 1:
            result = result[None]
        if grid.sum(float(result.shape != shape)):
            raise InputError(
                f"flow: the operator's {method} must return shape {shape}, not {result.shape}"
            )
        return result.reshape(self._components, len(grid.weights))

    def symbols(self, table: SymbolTable, state: Quantity) -> Expr:
        return table.vector(state, self._components)

    def transpose(self) -> Operator:
        return UserOperator(self.calculus, self.operator, not self.transposed)
