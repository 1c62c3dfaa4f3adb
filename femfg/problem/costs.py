"""The terms of the running cost F and of the terminal cost G."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.checks import Checked, Table, checked
from femfg.problem.controls import dot
from femfg.problem.fields.plain import AField, Field, MaybeField, as_field
from femfg.problem.fields.reactive import Reactive, as_reactive

_KINDS: dict[str, type[Term]] = {}


class State(Protocol):
    """The density at some times. Scalars broadcast to (times, points)."""

    @property
    def populations(self) -> Array:
        """Each population, with shape (populations, times, points)."""

    @property
    def density(self) -> Array:
        """q, the populations' sum with their signs."""

    def sample(self, field: Field) -> Array: ...

    def effect(self, field: Field, seed: Array) -> Array | None:
        """The derivative of ∫ seed × field dx by every population, if anyone heeds it."""

    def goal(self, term: Distance) -> Array:
        """The term's Q."""

    def velocity_gap(self, term: Distance) -> Array:
        """T(q − Q), with the vector's components first."""

    def entropy(self) -> tuple[Array, Array]:
        """q log q and its derivative, smoothed near zero, for each population."""

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        """q log(q / (Q + floor)) and its derivative, smoothed near zero."""


class Integrand(NamedTuple):
    """A cost per volume, and its derivatives by q, by each of its parts and by Tq.

    ``on_others`` is what each population of the game adds to it through the prices that others pay.
    """

    value: Array
    by_density: Array | None = None
    by_population: Array | None = None
    by_velocity: Array | None = None
    on_others: Array | None = None


class Term(Checked, kw_only=True):
    """One term of a cost. A subclass that sets ``kind`` can be named in case files."""

    kind: ClassVar[str | None] = None
    linear: ClassVar[bool] = False
    logarithmic: ClassVar[bool] = False
    convex: ClassVar[bool] = False
    """Whether it is convex for q ≥ 0, and its price at a point depends on no other q but by T."""
    weight: float = checked(checks.non_negative, default=1.0)

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if cls.__dict__.get("kind"):
            _KINDS[str(cls.kind)] = cls

    def integrand(self, state: State) -> Integrand:
        """Return the term without its weight."""
        raise NotImplementedError

    def convexity(self, q: Array, epsilon: float) -> Array | float:
        """Return a lower bound of q F″(q) for q ≥ 0, without the weight. Zero is always safe."""
        return q / (q + 2 * epsilon) if self.logarithmic else 0.0


type TermLike = Term | Table | Callable[..., object]


def as_term(value: Any) -> Term:
    if isinstance(value, Term):
        return value
    if isinstance(value, Mapping):
        return checks.from_tagged_table(_KINDS, value, "kind")
    if callable(value) and not isinstance(value, type):
        return Functional(value)
    raise checks.wrong('a cost term, such as { kind = "l2" }', value)


class Distance(Term, kw_only=True):
    """A distance from Q = ``gamma`` × initial + (1 − ``gamma``) × target.

    ``target`` replaces the problem's target in this term, and may move in time.
    """

    gamma: float = checked(checks.fraction, default=0.0)
    target: MaybeField = checked(as_field, default=None)


class Energy(Distance, kw_only=True):
    """½∫ |T(q − Q)|², the paper's running L2 cost."""

    kind = "energy"
    convex = True

    def integrand(self, state: State) -> Integrand:
        gap = state.velocity_gap(self)
        return Integrand(dot(gap, gap) / 2, by_velocity=gap)


class L2(Distance, kw_only=True):
    """½∫ (q − Q)²."""

    kind = "l2"
    convex = True

    def integrand(self, state: State) -> Integrand:
        gap = state.density - state.goal(self)
        return Integrand(gap**2 / 2, gap)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return q


class Tracking(Term):
    """½∫ (q − ``target``)², for a target that moves in time."""

    kind = "tracking"
    convex = True
    target: AField = checked(as_field)

    def integrand(self, state: State) -> Integrand:
        gap = state.density - state.sample(self.target)
        return Integrand(gap**2 / 2, gap)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return q


class KL(Distance, kw_only=True):
    """∫ q log(q / (Q + ``floor``))."""

    kind = "kl"
    convex = True
    logarithmic = True
    floor: float = checked(checks.non_negative, default=0.0)

    def integrand(self, state: State) -> Integrand:
        return Integrand(*state.relative_entropy(self))


class Entropy(Term, kw_only=True):
    """∫ q log q, summed over the populations."""

    kind = "entropy"
    convex = True
    logarithmic = True

    def integrand(self, state: State) -> Integrand:
        entropy, slope = state.entropy()
        return Integrand(entropy.sum(axis=0), by_population=slope)


class Congestion(Term, kw_only=True):
    """∫ |q|^``exponent`` / ``exponent``, which is ½∫ q² by default."""

    kind = "congestion"
    convex = True
    exponent: float = checked(checks.above(1), default=2.0)

    def integrand(self, state: State) -> Integrand:
        q = state.density
        price = q if self.exponent == 2 else np.sign(q) * abs(q) ** (self.exponent - 1)
        return Integrand(q * price / self.exponent, price)

    def convexity(self, q: Array, epsilon: float) -> Array:
        return (self.exponent - 1) * q ** (self.exponent - 1)


class Potential(Term):
    """∫ ``value`` × q."""

    kind = "potential"
    linear = True
    value: AField = checked(as_field)
    _: KW_ONLY
    weight: float = checked(checks.number, default=1.0)

    def integrand(self, state: State) -> Integrand:
        price = state.sample(self.value)
        return Integrand(price * state.density, price)


class Price(Term):
    """∫ ``value`` × q, where what each agent pays may depend on the densities."""

    kind = "price"
    value: AField = checked(as_reactive)
    _: KW_ONLY
    weight: float = checked(checks.number, default=1.0)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return not isinstance(self.value, Reactive)

    @property
    def logarithmic(self) -> bool:  # type: ignore[override]
        return isinstance(self.value, Reactive) and self.value.singular

    def integrand(self, state: State) -> Integrand:
        price, q = state.sample(self.value), state.density
        return Integrand(price * q, price, on_others=state.effect(self.value, q))

    def convexity(self, q: Array, epsilon: float) -> float:
        return 0.0


class Exact(Term, kw_only=True):
    """The terminal constraint q(T) = target, which makes the problem a Schrödinger bridge."""

    kind = "exact"
    convex = True
    weight: float = checked(checks.positive, default=1.0)


def _function(value: Any) -> Any:
    if not callable(value) or hasattr(value, "integrals") or hasattr(value, "ufl_shape"):
        raise checks.wrong("a function such as lambda q, dx: q**2 * dx", value)
    return value


class Functional(Term):
    """A cost in UFL, whose price is derived automatically.

    ``form`` returns a scalar UFL form. It may take any of these, by name: ``q`` (the density),
    ``u`` (the velocity), ``psi`` (the stream function), ``x``, ``t``, ``initial``, ``target``,
    the measure ``dx``, and ``integral``, which turns an expression into the number ∫ dx of it.
    It may return a function of such numbers in place of a form.
    """

    form: Callable[..., object] = checked(_function)
