"""The pointwise mathematics of the game: what a control costs, and how agents answer a value.

Vectors have their components in the first axis, and any axes after it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array


def dot(first: Array, second: Array) -> Array:
    terms = first * second
    return terms[0] if len(terms) == 1 else np.add.reduce(terms)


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

    def hamiltonian(self, slope: Array, flow: Array | float, alpha: Array | None) -> Array:
        """Return (u + α)·∇φ − L(α), for the best response if no α is given."""
        alpha = self.best_response(slope) if alpha is None else alpha
        return dot(flow + alpha, slope) - self.cost(alpha)


class Quadratic(Control):
    """L = ½|α|², and so α = ∇φ."""

    def cost(self, alpha: Array) -> Array:
        return 0.5 * dot(alpha, alpha)

    def marginal(self, alpha: Array) -> Array:
        return alpha

    def best_response(self, slope: Array) -> Array:
        return slope

    def hamiltonian(self, slope: Array, flow: Array | float, alpha: Array | None) -> Array:
        if alpha is None:
            return dot(0.5 * slope + flow, slope)  # The same, in half the passes over memory.
        return super().hamiltonian(slope, flow, alpha)


QUADRATIC = Quadratic()


class Motion(NamedTuple):
    """Agents in the ``flow`` u, who answer ∇φ at their best unless their α is ``held``."""

    control: Control
    flow: Array | None
    held: Array | None = None

    def velocity(self, slope: Array) -> Array:
        """Return b = u + α. The flux of a density q is q b − D∇q."""
        alpha = self.control.best_response(slope) if self.held is None else self.held
        return alpha if self.flow is None else alpha + self.flow

    def hamiltonian(self, slope: Array) -> Array:
        """Return b·∇φ − L(α), whose derivative by ∇φ is b."""
        return self.control.hamiltonian(slope, 0.0 if self.flow is None else self.flow, self.held)

    def linearised(self, slope: Array) -> Motion:
        """Return the motion whose Hamiltonian is this one's tangent at a gradient."""
        return self._replace(held=self.control.best_response(slope))
