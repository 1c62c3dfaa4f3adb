"""When and where the particles of a general game come into it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.particles import initial, kernel
from femfg.particles.cells import Cells
from femfg.particles.general.conditions import Replay
from femfg.particles.general.stretch import Stretch
from femfg.problem.boundaries import stretches
from femfg.problem.fields.plain import Field, as_field
from femfg.result.result import Result

if TYPE_CHECKING:
    from femfg.discretization.fem.rim import Rim

_STREAM = 2**32 - 2
"""The time step number that is set aside for these random numbers."""
_TRACE = 1e-12
"""A negative flux of this share of the largest is rounding."""


class Origin(NamedTuple):
    """A ``mass`` that comes in at an even rate from ``begin`` to ``end``."""

    mass: float
    begin: float
    end: float
    draw: Callable[[Array], Array]
    """Maps particles' numbers to their places. Collective."""


class Supply:
    """All the mass that one population ever has. Every method is collective."""

    def __init__(
        self, solution: Result, replay: Replay, cells: Cells, population: int, seed: int
    ) -> None:
        self._replay, self._cells, self._population, self._seed = replay, cells, population, seed
        self._game = game = replay.game
        crowd, start = game.problem.crowds[replay.crowds[population]], game.time.times[0]
        first = initial.of_start(cells, solution, population)
        origins = [Origin(game.masses[population], start, start, self._drawing(first, "initial"))]
        if crowd.source is not None:
            origins += [self._source(crowd.source, *span) for span in self._spans(crowd.source)]
        for rows, name, rim, flux in game.doors.inflows:
            if rows.start == population:
                stretch = Stretch(cells, stretches(crowd.boundaries, cells.mesh)[name], game.grid)
                origins += [self._inflow(stretch, rim, flux, *span) for span in self._spans(flux)]
        self._origins = [origin for origin in origins if origin.mass > 0]
        self.mass = float(sum(origin.mass for origin in self._origins))

    def _spans(self, field: Field) -> list[tuple[int, float, float]]:
        """Return the first step, the beginning and the end of each span in which a field holds."""
        times = self._game.time.times
        times = times[[0, -1]] if field.steady else times
        return [(step, times[step], times[step + 1]) for step in range(len(times) - 1)]

    def _drawing(self, density: initial.Density, key: str) -> Callable[[Array], Array]:
        return lambda numbers: initial.draw(
            self._cells, density, numbers, self._seed, self._game.comm, key
        )

    def _source(self, field: Field, step: int, begin: float, end: float) -> Origin:
        game, t = self._game, self._game.time.middles[step]
        sign = game.pricing.signs[self._population]

        def values() -> Array:
            return sign * game.pricing.samples.of(field, np.array([t]))[0]

        def draw(numbers: Array) -> Array:
            if initial.is_pointwise(field):
                # A sum is one field, even if its term has two parts.
                given = initial.of_field(self._cells, as_field([field]), 0, t, game.comm)
                density = initial.times(sign, given)
            else:
                whole = self._replay.whole(game.project(values()))
                density = initial.of_coefficients(self._cells, whole)
            return self._drawing(density, "source")(numbers)

        if len(game.problem.parts) == len(game.problem.crowds):
            self._replay.require_non_negative("source", values(), step, field.undershoot)
        rate = float(game.grid.integrate(np.maximum(values(), 0)))
        return Origin(rate * (end - begin), begin, end, draw)

    def _inflow(
        self, stretch: Stretch, rim: Rim, flux: Field, step: int, begin: float, end: float
    ) -> Origin:
        t = self._game.time.middles[step]
        rates = stretch.gather(rim.weights * rim.sample(flux, t))
        if rates.min() < -_TRACE * rates.max():
            raise InputError(f"particles: an inflow must not be negative, but one is at t = {t:g}")

        def draw(numbers: Array) -> Array:
            return stretch.draw(rates, kernel.uniforms(self._seed, numbers, _STREAM, 1))

        return Origin(rates.sum() * (end - begin), begin, end, draw)

    def draw(self, numbers: Array) -> tuple[Array, Array]:
        """Return the places and the times at which these particles enter, all independent."""
        places, times = np.zeros(len(numbers), kernel.PLACE), np.zeros(len(numbers))
        random = kernel.uniforms(self._seed, numbers, _STREAM, 0)
        shares = np.cumsum([origin.mass for origin in self._origins])
        chosen = np.searchsorted(shares, random[:, 0] * shares[-1])
        for index, origin in enumerate(self._origins):
            own = np.flatnonzero(chosen == index)
            if self._game.comm.allreduce(len(own)):
                places[own] = origin.draw(numbers[own])
                times[own] = origin.begin + random[own, 1] * (origin.end - origin.begin)
        return places, times
