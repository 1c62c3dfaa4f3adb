"""The control of the agents: its cost L, and the Hamiltonian H(p) = max over a of a·p − L(a).

The methods take symbols or arrays. Vectors have their components in the first axis.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.problem import checks
from femfg.problem.checks import Checked, checked
from femfg.problem.fields.plain import AField, Constant, isotropic
from femfg.problem.fields.reactive import as_reactive
from femfg.problem.terms import Value, dot

_HALVINGS = 40
_FLAT = 1e-200
"""A |p|² under this counts as zero."""


class Control(Checked, kw_only=True):
    """A control a that costs L = |a|^p / (p m^(p−1)), with |a| ≤ ``limit``.

    p is ``exponent`` and m is ``mobility``, a field whose formula may use the densities. The
    ``kind`` "velocity" has the flux q a and costs q L. The kind "flux" has the flux a and costs L.

    A subclass states `cost`, and either `hamiltonian` or the maximiser ``best_response(p, m)``.
    """

    kind: str = checked(checks.choice(["velocity", "flux"]), default="velocity")
    mobility: AField = checked(lambda value: as_reactive(isotropic(value)), default=1.0)
    exponent: float = checked(checks.above(1), default=2.0)
    limit: float | None = checked(checks.positive, default=None)

    @property
    def is_velocity(self) -> bool:
        return self.kind == "velocity"

    @property
    def is_power_law(self) -> bool:
        """Whether its attributes say all about it, as they may not for a subclass."""
        return type(self) is Control

    @property
    def quadratic(self) -> bool:
        """Whether the best response is m∇φ."""
        return self.is_power_law and self.exponent == 2 and self.limit is None

    @property
    def uniform(self) -> float | None:
        """The mobility, if it is one number."""
        return self.mobility.value if isinstance(self.mobility, Constant) else None

    @property
    def usual(self) -> bool:
        """Whether it is the paper's control, α = ∇φ."""
        return self.is_velocity and self.quadratic and self.uniform == 1

    @property
    def unconstrained(self) -> bool:
        """Whether every control is known to have a finite cost, everywhere."""
        return self.is_power_law and bool(self.uniform) and self.limit is None

    def cost(self, a: Value, m: Value) -> Value:
        """Return L. Where m is 0, any control but none costs infinitely much."""
        square = dot(a, a)
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = square ** (self.exponent / 2) / (self.exponent * self._scale(m))
        return np.where(square == 0, 0.0, cost)

    def hamiltonian(self, p: Value, m: Value) -> Value:
        """Return H, for p = ∇φ. The best response is its derivative by p."""
        square, dual = dot(p, p), self.exponent / (self.exponent - 1)
        free = m * square / 2
        if dual != 2:
            # At p = 0, as in a first guess, the true second derivative is zero or infinite.
            free = np.where(square > _FLAT, m * square ** (dual / 2) / dual, free)
        if self.limit is None:
            return free
        with np.errstate(divide="ignore", invalid="ignore"):
            price = self.limit**self.exponent / (self.exponent * self._scale(m))
        limited = abs(m) * square ** ((dual - 1) / 2) > self.limit
        return np.where(limited, np.sign(m) * self.limit * np.sqrt(square) - price, free)

    def _scale(self, m: Value) -> Value:
        return m if self.exponent == 2 else np.copysign(abs(m) ** (self.exponent - 1), m)

    def typical_slope(self, speed: Array | float, m: Array | float, dim: int) -> Array:
        """Return about the |∇φ| to which a control of some size is the best response."""
        speed, m = np.broadcast_arrays(np.atleast_1d(speed), m)
        axes, slope = np.vstack([np.eye(dim), -np.eye(dim)]), np.full(speed.shape, np.inf)
        # A control of the user's own may allow only lower speeds, or only some directions.
        for share in 0.5 ** np.arange(_HALVINGS):
            with np.errstate(all="ignore"):
                costs = [self.cost(np.multiply.outer(a, share * speed), m) for a in axes]
            cost = np.ma.masked_invalid(np.array(costs, float)).max(axis=0).filled(np.inf)
            slope = np.where(np.isfinite(slope), slope, self.exponent * cost / (share**2 * speed))
            if np.isfinite(slope).all():
                break
        return slope


def as_control(value: Any) -> Control:
    """Turn a table, or the name of a kind, into a control."""
    if isinstance(value, Control):
        return value
    if isinstance(value, str):
        value = {"kind": value}
    if value is None or isinstance(value, Mapping):
        return checks.from_table(Control, value or {})
    raise checks.wrong('a table, such as { mobility = 2 } or { kind = "flux" }', value)
