"""The pointwise mathematics of the game: what a control costs, and how agents answer a value.

Vectors have their components in the first axis, and any axes after it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array

_NUDGE = 1e-5
"""The relative step at which a central difference loses the fewest digits."""


def dot(first: Array, second: Array) -> Array:
    terms = first * second
    for term in terms[1:]:
        terms[0] += term
    return terms[0]


class Control(ABC):
    """A convex cost L(α) for each unit of mass and of time."""

    @abstractmethod
    def cost(self, alpha: Array) -> Array:
        """Return L(α)."""

    @abstractmethod
    def marginal(self, alpha: Array) -> Array:
        """Return ∂L/∂α."""

    @abstractmethod
    def best_response(self, slope: Array) -> Array:
        """Return the α that makes α·∇φ − L(α) greatest. It is the inverse of `marginal`."""

    def hamiltonian(self, slope: Array, flow: Array | float) -> Array:
        """Return (u + α)·∇φ − L(α) for the best response."""
        alpha = self.best_response(slope)
        return dot(flow + alpha, slope) - self.cost(alpha)

    def response_change(self, slope: Array, change: Array) -> Array:
        """Return the derivative of `best_response` along a change of ∇φ."""
        size, length = np.sqrt(dot(slope, slope)), np.sqrt(dot(change, change))
        step = _NUDGE * (size + _NUDGE * length + 1e-100) / (length + 1e-100)
        above, below = (self.best_response(slope + s * change) for s in (step, -step))
        return np.asarray((above - below) / (2 * step))


class Quadratic(Control):
    """L = ½|α|², and so α = ∇φ."""

    def cost(self, alpha: Array) -> Array:
        return 0.5 * dot(alpha, alpha)

    def marginal(self, alpha: Array) -> Array:
        return alpha

    def best_response(self, slope: Array) -> Array:
        return slope

    def hamiltonian(self, slope: Array, flow: Array | float) -> Array:
        return dot(0.5 * slope + flow, slope)  # The same, in half the passes over memory.

    def response_change(self, slope: Array, change: Array) -> Array:
        return change


QUADRATIC = Quadratic()


class Motion(NamedTuple):
    """Agents in the ``flow`` u, who answer ∇φ at their best."""

    control: Control
    flow: Array | None

    def velocity(self, slope: Array) -> Array:
        """Return b = u + α. The flux of a density q is q b − D∇q."""
        alpha = self.control.best_response(slope)
        return alpha if self.flow is None else alpha + self.flow

    def hamiltonian(self, slope: Array) -> Array:
        """Return b·∇φ − L(α), whose derivative by ∇φ is b."""
        return self.control.hamiltonian(slope, 0.0 if self.flow is None else self.flow)

    def linearised(self, slope: Array) -> Held:
        """Return the tangent at a gradient: agents who keep the α that answers it."""
        return Held(self.velocity(slope), self.control.cost(self.control.best_response(slope)))


class Held(NamedTuple):
    """Agents with a fixed velocity b and a fixed ``cost``, whose Hamiltonian is linear in ∇φ."""

    velocity: Array
    cost: Array | float
    stirring: Callable[[Array], Array] | None = None
    """Gives what the flow that they induce is worth at a ∇φ, if that is not in the prices."""

    def hamiltonian(self, slope: Array) -> Array:
        own = dot(self.velocity, slope) - self.cost
        return own if self.stirring is None else own + self.stirring(slope)
