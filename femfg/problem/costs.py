"""The terms of the running cost F and of the terminal cost G."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.fields import Field, as_field

_KINDS: dict[str, type[Term]] = {}


class State(Protocol):
    """The density at some times. Scalars broadcast to (times, points)."""

    @property
    def populations(self) -> Array:
        """The one or two populations, with shape (populations, times, points)."""

    @property
    def density(self) -> Array:
        """q, which is q₊ − q₋ for two populations."""

    def sample(self, field: Field) -> Array: ...

    def goal(self, term: Distance) -> Array:
        """The term's Q."""

    def velocity_gap(self, term: Distance) -> Array:
        """T(q − Q), with the vector's components first."""

    def entropy(self) -> tuple[Array, Array]:
        """q log q and its derivative, smoothed near zero, for each population."""

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        """q log(q / (Q + floor)) and its derivative, smoothed near zero."""


class Integrand(NamedTuple):
    """A cost per volume, and its derivatives by q, by each population and by Tq."""

    value: Array
    by_density: Array | None = None
    by_population: Array | None = None
    by_velocity: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Term:
    """One term of a cost. A subclass that sets ``kind`` can be named in case files."""

    kind: ClassVar[str | None] = None
    linear: ClassVar[bool] = False
    logarithmic: ClassVar[bool] = False
    uses_velocity: ClassVar[bool] = False
    weight: float = 1.0

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("kind"):
            _KINDS[str(cls.kind)] = cls

    def __post_init__(self) -> None:
        checks.convert(self, **self._converters())

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return {"weight": checks.non_negative}

    def integrand(self, state: State) -> Integrand:
        """Return the term without its weight."""
        raise NotImplementedError

    def convexity(self, q: Array, epsilon: float) -> Array | float:
        """Return a lower bound of q F″(q) for q ≥ 0, without the weight. Zero is always safe."""
        return q / (q + 2 * epsilon) if self.logarithmic else 0.0


def as_term(value: Any) -> Term:
    if isinstance(value, Term):
        return value
    if isinstance(value, Mapping):
        return checks.from_tagged_table(_KINDS, value, "kind")
    if callable(value) and not isinstance(value, type):
        return Functional(value)
    raise checks.wrong('a cost term, such as { kind = "l2" }', value)


@dataclass(frozen=True, kw_only=True)
class Distance(Term):
    """A distance from Q = ``gamma`` × initial + (1 − ``gamma``) × target.

    ``target`` replaces the problem's target in this term, and may move in time.
    """

    gamma: float = 0.0
    target: Any = None

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return super()._converters() | {
            "gamma": checks.fraction,
            "target": checks.optional(as_field),
        }


@dataclass(frozen=True, kw_only=True)
class Energy(Distance):
    """½∫ |T(q − Q)|², the paper's running L2 cost."""

    kind = "energy"
    uses_velocity = True

    def integrand(self, state: State) -> Integrand:
        gap = state.velocity_gap(self)
        return Integrand(np.einsum("d...,d...->...", gap, gap) / 2, by_velocity=gap)


@dataclass(frozen=True, kw_only=True)
class L2(Distance):
    """½∫ (q − Q)²."""

    kind = "l2"

    def integrand(self, state: State) -> Integrand:
        gap = state.density - state.goal(self)
        return Integrand(gap**2 / 2, gap)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return q


@dataclass(frozen=True)
class Tracking(Term):
    """½∫ (q − ``target``)², for a target that moves in time."""

    kind = "tracking"
    target: Any

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return super()._converters() | {"target": as_field}

    def integrand(self, state: State) -> Integrand:
        gap = state.density - state.sample(self.target)
        return Integrand(gap**2 / 2, gap)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return q


@dataclass(frozen=True, kw_only=True)
class KL(Distance):
    """∫ q log(q / (Q + ``floor``))."""

    kind = "kl"
    logarithmic = True
    floor: float = 0.0

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return super()._converters() | {"floor": checks.non_negative}

    def integrand(self, state: State) -> Integrand:
        return Integrand(*state.relative_entropy(self))


@dataclass(frozen=True, kw_only=True)
class Entropy(Term):
    """∫ q log q, summed over the populations."""

    kind = "entropy"
    logarithmic = True

    def integrand(self, state: State) -> Integrand:
        entropy, slope = state.entropy()
        return Integrand(entropy.sum(axis=0), by_population=slope)


@dataclass(frozen=True, kw_only=True)
class Congestion(Term):
    """∫ |q|^``exponent`` / ``exponent``, which is ½∫ q² by default."""

    kind = "congestion"
    exponent: float = 2.0

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        def above_one(value: Any) -> float:
            if checks.number(value) <= 1:
                raise checks.wrong("above 1", value)
            return float(value)

        return super()._converters() | {"exponent": above_one}

    def integrand(self, state: State) -> Integrand:
        q = state.density
        price = q if self.exponent == 2 else np.sign(q) * abs(q) ** (self.exponent - 1)
        return Integrand(q * price / self.exponent, price)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return (self.exponent - 1) * q ** (self.exponent - 1)


@dataclass(frozen=True)
class Potential(Term):
    """∫ ``value`` × q."""

    kind = "potential"
    linear = True
    value: Any

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return {"weight": checks.number, "value": as_field}

    def integrand(self, state: State) -> Integrand:
        price = state.sample(self.value)
        return Integrand(price * state.density, price)


@dataclass(frozen=True, kw_only=True)
class Exact(Term):
    """The terminal constraint q(T) = target, which makes the problem a Schrödinger bridge."""

    kind = "exact"

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return {"weight": checks.positive}


@dataclass(frozen=True)
class Functional(Term):
    """A cost in UFL, whose price is derived automatically.

    ``form`` returns a scalar UFL form. It may take any of these, by name: ``q`` (the density),
    ``u`` (the velocity), ``x``, ``t``, ``initial``, ``target``, and the measure ``dx``.
    """

    form: Callable[..., Any]

    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        def function(value: Any) -> Any:
            if not callable(value) or hasattr(value, "integrals") or hasattr(value, "ufl_shape"):
                raise checks.wrong("a function such as lambda q, dx: q**2 * dx", value)
            return value

        return super()._converters() | {"form": function}
