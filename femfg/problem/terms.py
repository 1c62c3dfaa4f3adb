"""What a term of a game is, and what it may use.

A game is stated by its Lagrangian, the cost plus the Fokker–Planck equation tested with φ:

    ∫∫ φ ∂q/∂t + ℓ dx dt + ∫ G dx,    ℓ = running cost − flux·∇φ − births × φ.

Each `Term` adds a part of ℓ, or of G. The derivative by φ is then the Fokker–Planck equation, and
that by q is the Hamilton–Jacobi–Bellman (HJB) equation. φ is minus the usual value function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.checks import Checked, checked
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid

type Value = Any
"""A scalar or a vector at one point. It is a symbol, to which NumPy's functions apply."""

KINDS: dict[str, type[Term]] = {}


def dot(first: Value, second: Value) -> Value:
    """Return the inner product of two vectors, whose components are in the first axis."""
    return (first * second).sum(axis=0)


class Part(NamedTuple):
    """A density with its own value function. A split vorticity has two, and all others one."""

    sign: float
    density: Value
    density_gradient: Value
    value: Value
    value_gradient: Value


class Ends(Protocol):
    """The two densities that a population moves between."""

    @property
    def start(self) -> float: ...

    @property
    def origin(self) -> Field: ...

    @property
    def target(self) -> Field | None: ...


class Point(Ends, Protocol):
    """One population at one place and time."""

    dim: int
    parts: Sequence[Part]
    density: Value
    """q, the sum of the parts with their signs."""
    epsilon: Value
    """The density below which logarithms are smoothed."""
    log_floor: Value
    """The logarithm of the floor that a continuation puts under KL targets."""
    guarded: Value
    """Whether a continuation takes the guarded smoothing of the relative entropy."""

    @property
    def velocity(self) -> Value:
        """The flow u."""

    def population(self, name: str) -> Point:
        """Return another population at the same place and time."""

    def mean_field(self, value: Value) -> Value:
        """Mark the densities and the flow in a value as given, for selfish players."""

    def field(self, field: Field | float, positive: bool = False) -> Value:
        """Return a field. The densities in its formula are mean fields, ``positive`` on request."""

    def data(self, sample: Callable[[Grid, float], Array], *fields: Field, count: int = 0) -> Value:
        """Return what ``sample`` finds from some ``fields``: a scalar, or ``count`` components."""

    def define(self, value: Value) -> Value:
        """Return the same value, to be computed only once for all equations."""

    def gradient(self, scalar: Value) -> Value:
        """Return the gradient of a scalar's projection on the space."""

    def smooth(self, scalar: Value, length: float) -> Value:
        """Return (1 − length² Δ)⁻¹ scalar."""

    def integral(self, scalar: Value) -> Value:
        """Return ∫ scalar dx."""

    def induced(self, density: Value) -> Value:
        """Return T density, the velocity that it induces."""

    def entropy(self, density: Value) -> Value:
        """Return q log q for the density or one of its parts, smoothed near zero."""

    def functional(self, form: Callable[..., object]) -> Value:
        """Return an integrand with the integral and the derivatives of a functional in UFL."""


class Term(Checked, kw_only=True):
    """A part of the Lagrangian. A subclass that sets ``kind`` can be named in case files."""

    kind: ClassVar[str | None] = None
    logarithmic: ClassVar[bool] = False
    """Whether it needs a positive density."""
    convex: ClassVar[bool] = False
    """Whether it is convex for q ≥ 0, and depends on q elsewhere only through `Point.induced`."""
    weight: float = checked(checks.non_negative, default=1.0)

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if kind := cls.__dict__.get("kind"):
            checks.register(KINDS, kind, cls)

    @property
    def boundary(self) -> str | None:
        """The name of the boundary over which it is integrated, or None for the domain."""
        return None

    def integrand(self, at: Point) -> Value:
        """Return the term without its weight."""
        raise NotImplementedError
