"""The terms of the running cost F and of the terminal cost G."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.checks import Table, checked
from femfg.problem.fields.plain import AField, Field, MaybeField, as_field
from femfg.problem.fields.reactive import Reactive, as_reactive
from femfg.problem.grid import Grid
from femfg.problem.terms import KINDS, Ends, Point, Term, Value, dot

type TermLike = Term | Table | Callable[..., object]


def as_term(value: Any) -> Term:
    if isinstance(value, Term):
        return value
    if isinstance(value, Mapping):
        return checks.from_tagged_table(KINDS, value, "kind")
    if callable(value) and not isinstance(value, type):
        return Functional(value)
    raise checks.wrong('a cost term, such as { kind = "l2" }', value)


class Distance(Term, kw_only=True):
    """A distance from Q = ``gamma`` × initial + (1 − ``gamma``) × target.

    ``target`` replaces the problem's target in this term, and may move in time.
    """

    convex = True
    gamma: float = checked(checks.fraction, default=0.0)
    target: MaybeField = checked(as_field, default=None)

    def goal_parts(self, ends: Ends, t: float) -> list[tuple[float, Field, float]]:
        """Return the share, the field and the time of each part of Q."""
        target = ends.target if self.target is None else self.target
        parts = [(self.gamma, ends.origin, ends.start), (1 - self.gamma, target, t)]
        return [(share, field, at) for share, field, at in parts if share > 0 and field is not None]

    def goal(self, ends: Ends, grid: Grid, t: float) -> Array:
        """Return Q. Collective."""
        parts = self.goal_parts(ends, t)
        return np.sum([share * field.sample(grid, at) for share, field, at in parts], axis=0)

    def _data(self, at: Point, sample: Callable[[Ends, Grid, float], Array]) -> Value:
        fields = [field for _, field, _ in self.goal_parts(at, at.start)]
        return at.data(lambda grid, t: sample(at, grid, t), *fields)


class Energy(Distance, kw_only=True):
    """½∫ |T(q − Q)|², the paper's running L2 cost."""

    kind = "energy"

    def integrand(self, at: Point) -> Value:
        gap = at.induced(at.density) - at.induced(self._data(at, self.goal))
        return dot(gap, gap) / 2


class L2(Distance, kw_only=True):
    """½∫ (q − Q)²."""

    kind = "l2"

    def integrand(self, at: Point) -> Value:
        return (at.density - self._data(at, self.goal)) ** 2 / 2


class Tracking(Term):
    """½∫ (q − ``target``)², for a target that moves in time."""

    kind = "tracking"
    convex = True
    target: AField = checked(as_field)

    def integrand(self, at: Point) -> Value:
        return (at.density - at.field(self.target)) ** 2 / 2


class KL(Distance, kw_only=True):
    """∫ q log(q / (Q + ``floor``)).

    With the smoothed entropy h, and log_ε Q = asinh(Q/2ε) + log ε, the integrand is

        h(q) − q log_ε Q + √(Q² + 4ε²) − Q + (log_ε Q − log Q) g(q).

    With g(q) = q it is h(q) − q log Q and a constant. But where Q ≪ ε that asks for a negative q,
    which a strong weight turns into steep steps in φ. The *guarded* form has
    g(q) = q₊ − ε atan(q₊/ε), which is flat at zero, and still tends to q.
    """

    kind = "kl"
    logarithmic = True
    floor: float = checked(checks.non_negative, default=0.0)

    def integrand(self, at: Point) -> Value:
        q, epsilon = at.density, at.epsilon
        exact = self._data(at, self.log_goal)
        gap = exact - at.log_floor
        log_goal = at.define(np.where(gap > 0, exact, at.log_floor) + np.log1p(np.exp(-abs(gap))))
        goal = np.exp(log_goal)
        constant = at.define(np.sqrt(goal**2 + 4 * epsilon**2) - goal)
        deficit = at.define(np.arcsinh(goal / (2 * epsilon)) + np.log(epsilon) - log_goal)
        guard = np.where(q > 0, epsilon * at.define(np.arctan(q / epsilon)), q)
        return at.entropy(q) - q * log_goal + constant - at.guarded * deficit * guard

    def log_goal(self, ends: Ends, grid: Grid, t: float) -> Array:
        """Return log(Q + floor) from the fields' own logarithms. Collective."""
        parts = self.goal_parts(ends, t)
        logs = [np.log(share) + field.log(grid, time) for share, field, time in parts]
        with np.errstate(invalid="ignore", divide="ignore"):
            total = np.logaddexp.reduce([*logs, np.full(len(grid.weights), np.log(self.floor))])
            if grid.where(np.isnan(total)):
                plain = sum(share * field.values(grid, time) for share, field, time in parts)
                total = np.where(np.isnan(total), np.log(plain + self.floor), total)
        if place := grid.where(~np.isfinite(total)):
            raise InputError(
                f"floor: the KL target is zero or negative at {place}, so the cost is infinite. "
                "Set floor to a small positive density"
            )
        return np.asarray(total)


class Entropy(Term, kw_only=True):
    """∫ q log q, summed over the parts of a split vorticity."""

    kind = "entropy"
    convex = True
    logarithmic = True

    def integrand(self, at: Point) -> Value:
        return sum(at.entropy(part.density) for part in at.parts)


class Congestion(Term, kw_only=True):
    """∫ |q|^``exponent`` / ``exponent``, which is ½∫ q² by default."""

    kind = "congestion"
    convex = True
    exponent: float = checked(checks.above(1), default=2.0)

    def integrand(self, at: Point) -> Value:
        return abs(at.density) ** self.exponent / self.exponent


class Potential(Term):
    """∫ ``value`` × q."""

    kind = "potential"
    convex = True
    value: AField = checked(as_field)
    _: KW_ONLY
    weight: float = checked(checks.number, default=1.0)

    def integrand(self, at: Point) -> Value:
        return at.field(self.value) * at.density


class Price(Term):
    """∫ ``value`` × q, where the coupling ``value`` may depend on the densities."""

    kind = "price"
    value: AField = checked(as_reactive)
    _: KW_ONLY
    weight: float = checked(checks.number, default=1.0)

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return not isinstance(self.value, Reactive)

    @property
    def logarithmic(self) -> bool:  # type: ignore[override]
        return isinstance(self.value, Reactive) and self.value.singular

    def integrand(self, at: Point) -> Value:
        return at.field(self.value) * at.density


class Exact(Term, kw_only=True):
    """The terminal constraint q(T) = target, which makes the problem a Schrödinger bridge."""

    kind = "exact"
    convex = True
    weight: float = checked(checks.positive, default=1.0)

    def integrand(self, at: Point) -> Value:
        return 0.0  # Each method meets the constraint in its own way.


def _function(value: Any) -> Any:
    if not callable(value) or hasattr(value, "integrals") or hasattr(value, "ufl_shape"):
        raise checks.wrong("a function such as lambda q, dx: q**2 * dx", value)
    return value


class Functional(Term):
    """A cost in UFL, whose first variation is derived automatically.

    ``form`` returns a scalar UFL form. It may take any of these, by name: ``q`` (the density),
    ``u`` (the velocity), ``psi`` (the stream function), ``x``, ``t``, ``initial``, ``target``,
    the measure ``dx``, and ``integral``, which turns an expression into the number ∫ dx of it.
    It may return a function of such numbers in place of a form.
    """

    form: Callable[..., object] = checked(_function)

    def integrand(self, at: Point) -> Value:
        return at.functional(self.form)
