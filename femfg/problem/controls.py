"""The pointwise mathematics of a control: what it costs, and how agents answer a value.

Vectors have their components in the first axis, and any axes after it. m is the mobility's values.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.checks import Checked, checked
from femfg.problem.fields.plain import AField, Constant
from femfg.problem.fields.reactive import as_reactive

type Mobility = Array | float

_FLAT = 1e-100
"""The least |∇φ|, so that it has a direction and negative powers."""


def dot(first: Array, second: Array) -> Array:
    terms = first * second
    for term in terms[1:]:
        terms[0] += term
    return terms[0]


class Control(Checked, kw_only=True):
    """A control a that costs L = |a|^p / (p m^(p−1)), with |a| ≤ ``limit``.

    p is ``exponent`` and m is ``mobility``, a field whose formula may use the densities. The
    ``kind`` "velocity" has the flux q a and costs q L. The kind "flux" has the flux a and costs L.
    """

    kind: str = checked(checks.choice(["velocity", "flux"]), default="velocity")
    mobility: AField = checked(as_reactive, default=1.0)
    exponent: float = checked(checks.above(1), default=2.0)
    limit: float | None = checked(checks.positive, default=None)

    @property
    def carries(self) -> bool:
        """Whether it is the velocity of agents."""
        return self.kind == "velocity"

    @property
    def quadratic(self) -> bool:
        """Whether the best response is m∇φ."""
        return self.exponent == 2 and self.limit is None

    @property
    def uniform(self) -> float | None:
        """The mobility, if it is one number."""
        return self.mobility.value if isinstance(self.mobility, Constant) else None

    @property
    def usual(self) -> bool:
        """Whether it is the paper's control, α = ∇φ."""
        return self.carries and self.quadratic and self.uniform == 1

    def cost(self, a: Array, m: Mobility) -> Array:
        """Return L. Where m is 0, any control but none costs infinitely much."""
        if self.exponent == 2 and isinstance(m, float) and m:
            return dot(a, a) * (0.5 / m)
        size = np.sqrt(dot(a, a))
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = np.copysign(size * (size / np.abs(m)) ** (self.exponent - 1), m) / self.exponent
        return np.where(size == 0, 0.0, cost)

    def marginal(self, a: Array, m: Mobility) -> Array:
        """Return ∂L/∂a, the ∇φ that a control under the limit answers."""
        if self.exponent == 2:
            return a if isinstance(m, float) and m == 1 else a / m
        size = np.sqrt(dot(a, a)) + _FLAT
        return np.asarray(a * ((size / m) ** (self.exponent - 1) / size))

    def best_response(self, slope: Array, m: Mobility) -> Array:
        """Return the a that makes a·∇φ − L greatest."""
        if self.quadratic:
            return slope if isinstance(m, float) and m == 1 else m * slope
        size, keenness, _ = self._keenness(slope, m)
        return np.asarray(slope * (m * keenness / size))

    def hamiltonian(self, slope: Array, m: Mobility, flow: Array | None) -> Array:
        """Return (u + a)·∇φ − L for the best response."""
        if self.quadratic:  # The same, in half the passes over memory.
            return dot(0.5 * m * slope if flow is None else 0.5 * m * slope + flow, slope)
        a = self.best_response(slope, m)
        return dot(a if flow is None else a + flow, slope) - self.cost(a, m)

    def response_change(self, slope: Array, m: Mobility, change: Array) -> Array:
        """Return the derivative of `best_response` along a change of ∇φ."""
        if self.quadratic:
            return self.best_response(change, m)
        size, keenness, free = self._keenness(slope, m)
        along = (free / (self.exponent - 1) - 1) * dot(slope, change) / size / size
        # At a slope of exactly zero, as in a first guess, it is infinite for exponents above 2.
        return np.asarray((change + along * slope) * m * np.where(size > _FLAT, keenness / size, 1))

    def mobility_worth(self, slope: Array, m: Mobility, other: Array) -> Array:
        """Return the derivative by m of a·``other`` − L, where a answers ``slope``."""
        size, keenness, free = self._keenness(slope, m)
        missed = free * keenness / size * dot(slope, other - slope)
        return np.asarray(missed + (1 - 1 / self.exponent) * keenness**self.exponent)

    def _keenness(self, slope: Array, m: Mobility) -> tuple[Array, Array, Array | bool]:
        """Return |∇φ|, the best response's |a| / m, and where that is under the limit."""
        size = np.sqrt(dot(slope, slope)) + _FLAT
        keenness = size ** (1 / (self.exponent - 1))
        if self.limit is None:
            return size, keenness, True
        excess = np.abs(m) * keenness / self.limit
        return size, keenness / np.maximum(excess, 1), excess <= 1


def as_control(value: Any) -> Control:
    """Turn a table, or the name of a kind, into a control."""
    if isinstance(value, Control):
        return value
    if isinstance(value, str):
        value = {"kind": value}
    if value is None or isinstance(value, Mapping):
        return checks.from_table(Control, value or {})
    raise checks.wrong('a table, such as { mobility = 2 } or { kind = "flux" }', value)
