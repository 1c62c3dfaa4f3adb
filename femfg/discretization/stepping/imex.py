"""The paper's time stepping: implicit-explicit Runge-Kutta with the diffusion implicit."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import SweepFailed
from femfg.discretization.space import Space
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem.controls import Held, Motion

_GAMMA = 1 - 1 / math.sqrt(2)
_DELTA = 1 - 1 / (2 * _GAMMA)


class ImexStepper:
    """The L-stable two-stage scheme of Ascher, Ruuth and Spiteri, of order 2.

    It has the methods of `MidpointStepper`. Flow and prices are held at each step's midpoint.
    """

    def __init__(self, space: Space, time: TimeGrid, diffusion: float) -> None:
        self._space, self._time, self._diffusion = space, time, diffusion

    def _step(self, y: Array, step: int, rate: Callable[[Array], Array]) -> Array:
        """Advance y′ = rate(y) + DΔy, where ``rate`` returns a load."""
        dt, load = self._time.widths[step], self._space.load
        solve = self._space.solver(_GAMMA * dt * self._diffusion)
        first = rate(y)
        explicit = load(y) + _GAMMA * dt * first
        stage = solve(explicit)
        diffusion = (load(stage) - explicit) / _GAMMA
        advection = dt * (_DELTA * first + (1 - _DELTA) * rate(stage))
        result = solve(load(y) + advection + (1 - _GAMMA) * diffusion)
        if not abs(result).max() < 1e100:
            raise SweepFailed(f"the explicit step at t = {self._time.middles[step]:.4g} blew up")
        return result

    def backward(
        self,
        final: Array,
        motion: Callable[[int], Motion | Held],
        prices: Array,
        accuracy: float,
        guess: Array | None,
    ) -> Array:
        space = self._space

        def rate(moving: Motion | Held, price: Array, phi: Array) -> Array:
            return space.load(moving.hamiltonian(space.gradients(phi)) - price)

        value = np.empty((len(final), self._time.steps + 1, space.size))
        value[:, -1] = final
        for step in reversed(range(self._time.steps)):
            hamiltonian = partial(rate, motion(step), prices[:, step])
            value[:, step] = self._step(value[:, step + 1], step, hamiltonian)
        return value

    def forward(
        self,
        initial: Array,
        velocity: Callable[[int], Array],
        accuracy: float,
        guess: Array | None,
        floor: float,
        induced: Callable[[Array], Array] | None = None,
    ) -> Array:
        def rate(b: Array, q: Array) -> Array:
            total = b if induced is None else b + induced(q)[:, None]
            return self._space.load(vector=total * q)

        density = np.empty((len(initial), self._time.steps + 1, self._space.size))
        density[:, 0] = initial
        for step in range(self._time.steps):
            density[:, step + 1] = self._step(density[:, step], step, partial(rate, velocity(step)))
        return density
