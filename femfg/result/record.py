"""The fields of a result over time, spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis
from femfg.problem.populations import ALONE, Populations


@dataclass(frozen=True)
class Series:
    """A field at some ``times``; a steady one has a single time.

    ``level(n)`` gives this rank's coefficients, with shape (components, owned). It is collective
    while a series is still computed on demand, as in a checkpoint.
    """

    times: Array
    level: Callable[[int], Array]

    @classmethod
    def of(cls, times: Array, values: Array) -> Series:
        """Wrap an array of shape (levels, components, owned)."""
        return cls(times, values.__getitem__)

    def held(self) -> Series:
        """Return the same series, computed once and kept in memory."""
        first = self.level(0)
        values = np.empty((len(self.times), *first.shape))
        for index in range(len(values)):
            values[index] = self.level(index) if index else first
        return Series.of(self.times, values)


@dataclass(frozen=True, eq=False)
class Record:
    """Coefficients in ``basis``. This rank holds the unknowns ``owned`` of every series.

    | series | components | meaning |
    |---|---|---|
    | density | populations | q |
    | value | populations | φ; a simulation has none |
    | control | dim × populations | α or w, axis by axis, unless it is ∇φ |
    | stream | 1 | ψ, if the flow has one |
    | drift | dim, or dim × populations | the velocity besides that of ψ, if there is any |
    | forcing | 1 | −∇·(αq) |
    | target | 1 | the target, if there is one |
    | error | 1 | the estimated error of the cost from a cell, if that was asked for |
    | price | populations | the frozen P at the midpoints, for a restart |
    | potential | populations | the p of a descent at the midpoints, for a restart |
    | frozen_stream | 1 | the frozen ψ of Tq at the midpoints, for a restart |
    """

    basis: LagrangeBasis
    comm: MPI.Comm
    owned: Array
    series: dict[str, Series]
    populations: Populations = ALONE

    @cached_property
    def _layout(self) -> tuple[list[int], Array]:
        parts = self.comm.allgather(self.owned)
        return [len(part) for part in parts], np.concatenate(parts)

    def gather(self, local: Array) -> Array:
        """Return whole coefficient vectors, (components, size), on every rank. Collective."""
        counts, order = self._layout
        whole, joined = np.empty((len(local), len(order))), np.empty(len(order))
        for row, part in zip(whole, local, strict=True):
            self.comm.Allgatherv(np.ascontiguousarray(part, dtype=float), (joined, counts))
            row[order] = joined
        return whole

    def level(self, name: str, index: int) -> Array:
        """Return one whole level of a series. Collective."""
        return self.gather(self.series[name].level(index))

    def at(self, name: str, t: float) -> Array:
        """Return a whole series at a time, interpolated linearly. Collective."""
        series = self.series[name]
        place = np.interp(t, series.times, np.arange(len(series.times)))
        level, share = series.level(int(place)), place % 1
        return self.gather(
            level + share * (series.level(int(place) + 1) - level) if share else level
        )
