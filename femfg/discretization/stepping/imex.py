"""The paper's time stepping: implicit-explicit Runge-Kutta with the diffusion implicit."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.diffusion import DiffusionOperator
from femfg.discretization.interface import SweepFailed
from femfg.discretization.space import Space
from femfg.discretization.stepping.midpoint import StepOperator
from femfg.discretization.stepping.timegrid import TimeGrid

_GAMMA = 1 - 1 / math.sqrt(2)
_DELTA = 1 - 1 / (2 * _GAMMA)


class ImexStepper:
    """The L-stable two-stage scheme of Ascher, Ruuth and Spiteri, of order 2.

    It has the methods of `MidpointStepper`. The mean fields are held at each step's midpoint.
    """

    def __init__(
        self, space: Space, time: TimeGrid, diffusion: DiffusionOperator, factor: float
    ) -> None:
        self._space, self._time, self._diffusion, self._ease = space, time, diffusion, factor

    def _step(
        self, y: Array, step: int, operator: StepOperator, known: Array | float = 0.0
    ) -> Array:
        """Advance by an operator, with the load ``known`` added to it."""
        dt, load, diffusion = self._time.widths[step], self._space.load, self._diffusion

        def rate(x: Array) -> Array:
            return operator(x) + (
                known if diffusion.plain else known + self._ease * diffusion.apply(x)
            )

        solve = diffusion.solver(_GAMMA * dt * self._ease)
        first = rate(y)
        explicit = load(y) + _GAMMA * dt * first
        stage = solve(explicit)
        spread = (load(stage) - explicit) / _GAMMA
        advection = dt * (_DELTA * first + (1 - _DELTA) * rate(stage))
        result = solve(load(y) + advection + (1 - _GAMMA) * spread)
        if not abs(result).max() < 1e100:
            raise SweepFailed(f"the explicit step at t = {self._time.middles[step]:.4g} blew up")
        return result

    def backward(
        self,
        final: Array,
        operator: Callable[[slice], StepOperator],
        coupling: Array,
        tolerance: Array,
        guess: Array | None,
    ) -> Array:
        space, time = self._space, self._time
        value = np.empty((len(final), time.steps + 1, space.size))
        value[:, -1] = final
        for step in reversed(range(time.steps)):
            now = slice(step, step + 1)
            later = value[:, step + 1, None] * time.later[:, now, None]
            stepped = self._step(later, step, operator(now), -space.load(coupling[:, now]))
            value[:, now] = stepped / time.earlier[:, now, None]
        return value

    def forward(
        self,
        initial: Array,
        operator: Callable[[slice], StepOperator],
        accuracy: float,
        guess: Array | None,
        units: tuple[Array, Array],
    ) -> Array:
        density = np.empty((len(initial), self._time.steps + 1, self._space.size))
        density[:, 0] = initial
        for step in range(self._time.steps):
            now = slice(step, step + 1)
            density[:, step + 1, None] = self._step(density[:, now], step, operator(now))
        return density
