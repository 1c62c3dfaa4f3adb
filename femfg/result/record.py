"""The fields of a result over time, spread over the ranks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis
from femfg.errors import InputError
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

    def place(self, t: float) -> tuple[int, float]:
        """Return the last level up to a time, and the share of the way from it to the next."""
        index, share = divmod(float(np.interp(t, self.times, np.arange(len(self.times)))), 1)
        return int(index), share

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
    | control | dim × populations | α or w, axis by axis, unless it is ∇ of `potential` |
    | stream | 1 | ψ, if the flow has one |
    | drift | dim, or dim × populations | the velocity besides that of ψ, if there is any |
    | forcing | 1 | −∇·(αq) |
    | target | 1 | the target, if there is one |
    | error | 1 | the estimated error of the cost from a cell, if that was asked for |
    | price | populations | the frozen P at the midpoints, for a restart |
    | potential | populations | the p of a descent, at the ends and the midpoints |
    | frozen_stream | 1 | the frozen ψ of Tq at the midpoints, for a restart |
    """

    basis: LagrangeBasis
    comm: MPI.Comm
    owned: Array
    series: dict[str, Series]
    populations: Populations = ALONE

    @property
    def potential(self) -> str:
        """The series whose gradient is the control, unless there is one of the control itself.

        Older runs hold a potential only at the midpoints, and their control is ∇φ.
        """
        own = self.series.get("potential")
        whole = own is not None and own.times[0] == self.series["value"].times[0]
        return "potential" if whole else "value"

    def __reduce__(self) -> tuple[type[Record], tuple[object, ...]]:
        if self.comm.size > 1:
            raise InputError("a solution on several ranks cannot be pickled; save it and load it")
        series = {name: each.held() for name, each in self.series.items()}
        basis = replace(self.basis)  # This drops what it has cached.
        return Record, (basis, MPI.COMM_SELF, self.owned, series, self.populations)

    def __deepcopy__(self, memo: object) -> Record:
        return replace(self, series=dict(self.series))  # Their values never change.

    @cached_property
    def _layout(self) -> tuple[list[int], Array]:
        parts = self.comm.allgather(self.owned)
        return [len(part) for part in parts], np.concatenate(parts, dtype=np.intp)

    def join(self, local: Array, root: int | None = None) -> Array:
        """Concatenate the ranks' coefficients, on all ranks or on ``root``. Collective.

        Any other rank gets no columns.
        """
        counts, local = self._layout[0], np.asarray(local, dtype=float)
        if self.comm.size == 1:
            return local
        joined = np.empty((len(local), sum(counts) if root in (None, self.comm.rank) else 0))
        for row, part in zip(joined, np.ascontiguousarray(local), strict=True):
            if root is None:
                self.comm.Allgatherv(part, (row, counts))
            else:
                self.comm.Gatherv(part, (row, counts) if len(row) else None, root)
        return joined

    def serial(self, series: dict[str, Series]) -> Record:
        """Return a record for one rank alone, whose levels come from `join`. Collective."""
        return replace(self, comm=MPI.COMM_SELF, owned=self._layout[1], series=series)

    def gather(self, local: Array, root: int | None = None) -> Array:
        """Return whole coefficient vectors, (components, size), where `join` would. Collective."""
        joined = self.join(local, root)
        whole = np.empty(joined.shape)
        for row, values in zip(whole, joined, strict=True):
            row[self._layout[1][: len(row)]] = values
        return whole

    def level(self, name: str, index: int, root: int | None = None) -> Array:
        """Return one whole level of a series, on all ranks or on ``root``. Collective."""
        return self.gather(self.series[name].level(index), root)

    def at(self, name: str, t: float) -> Array:
        """Return a whole series at a time, interpolated linearly. Collective."""
        series = self.series[name]
        index, share = series.place(t)
        level = series.level(index)
        return self.gather(level + share * (series.level(index + 1) - level) if share else level)
