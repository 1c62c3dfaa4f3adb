"""How the agents at each point trade their effort against a flux that is wished of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.problem.controls import Control
from femfg.problem.terms import dot

_TINY = 1e-100
_RADIAL_STEPS = 5
"""Newton's method for log |z| starts within a few e-folds, on a nearly straight line."""


class Motion(NamedTuple):
    """Agents who answer the ``slope`` z with the ``velocity`` b = u + α."""

    slope: Array
    velocity: Array
    gain: Array
    """H(z)."""
    loss: Array
    """How fast H falls as the density grows."""
    yielding: Array
    """One over the change of density across which that rate changes."""


class Movers(NamedTuple):
    """Arrays broadcast to (times, points), and vectors have their components before that."""

    control: Control
    mobility: Array | float
    flow: Array | None

    def hamiltonian(self, slope: Array) -> Array:
        own = self.control.hamiltonian(slope, self.mobility)
        return np.asarray(own if self.flow is None else own + dot(self.flow, slope))

    def velocity(self, slope: Array) -> Array:
        own = slope if self.control.usual else self.mobility * slope
        if not self.control.quadratic:
            size = np.sqrt(dot(slope, slope)) + _TINY
            speed = self.mobility * size ** (1 / (self.control.exponent - 1))
            own = slope * (np.minimum(speed, self.control.limit or np.inf) / size)
        return own if self.flow is None else own + self.flow

    def answer(self, flux: Array, density: Array, give: float) -> Motion:
        """Return the motion whose m = q b minimises q L(α) + |m − ``flux``|² / (2 ``give``).

        Its slope solves give × z + q b(z) = flux.
        """
        wished = flux if self.flow is None else flux - density * self.flow
        if not self.control.quadratic:
            return self._radially(wished, density, give)
        usual = self.control.usual
        share = 1 / ((density if usual else self.mobility * density) + give)
        slope = wished * share
        velocity = self.velocity(slope)
        square = dot(velocity, velocity)
        gain = 0.5 * square if usual and self.flow is None else self.hamiltonian(slope)
        return Motion(
            slope, velocity, gain, square * share, share if usual else share * self.mobility
        )

    def _radially(self, wished: Array, density: Array, give: float) -> Motion:
        """Solve give × |z| + q min(mobility |z|^power, limit) = |wished|."""
        power, limit = 1 / (self.control.exponent - 1), self.control.limit
        length, able = np.sqrt(dot(wished, wished)) + _TINY, self.mobility * density
        size = length / (give + able)
        if power != 1:
            size = np.exp(
                np.minimum(np.log(length / give), np.log(length / (able + _TINY)) / power)
            )
            for _ in range(_RADIAL_STEPS):
                first, second = give * size, able * size**power
                both = first + second
                size = size * (length / both) ** (both / (first + power * second)) + _TINY
        speed = self.mobility * size**power
        free: Array | bool = True
        if limit is not None:
            free, speed = speed < limit, np.minimum(speed, limit)
            size = np.where(free, size, (length - density * limit) / give)
        direction = wished / length
        velocity = speed * direction if self.flow is None else speed * direction + self.flow
        along, keenness = dot(velocity, direction) ** 2, speed / size
        loss = along / (give + density * keenness * power * free)
        loss += (dot(velocity, velocity) - along) / (give + density * keenness)
        slope = size * direction
        return Motion(slope, velocity, self.hamiltonian(slope), loss, keenness * size / length)
