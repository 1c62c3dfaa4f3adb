"""Recording the particles' positions as they move, and making an `Ensemble` of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.particles.density import Smoother
from femfg.particles.population import Particles
from femfg.particles.settings import ParticleSettings
from femfg.result.ensemble import Ensemble
from femfg.result.record import Record
from femfg.result.result import Result

_COMPARISONS = 11
"""The particles are compared with the PDE's density at this many time levels."""


def _evenly(most: int, count: int) -> Array:
    """Return at most ``most`` of the numbers below ``count``, from the first to the last."""
    return np.rint(np.linspace(0, count - 1, min(most, count))).astype(np.int64)


class Recorder:
    """Follows ``groups`` through the time levels of ``solution``. Every method is collective."""

    def __init__(
        self,
        solution: Result,
        groups: Sequence[Particles],
        smoother: Smoother,
        settings: ParticleSettings,
    ) -> None:
        self._record, self._comm = solution.record, solution.record.comm
        self._groups, self._smoother, self._settings = groups, smoother, settings
        self._all_times = solution.times
        self._levels = _evenly(settings.frames, len(solution.times))
        self._compared = _evenly(_COMPARISONS, len(solution.times))
        self._times, self._kept = (
            solution.times[self._levels],
            _evenly(settings.keep, settings.count),
        )
        self._own = [
            self._kept[(self._kept >= s.first) & (self._kept < s.first + len(s.start))] - s.first
            for s in groups
        ]
        self._frames = np.empty((len(self._levels), len(self._kept), self._record.basis.mesh.dim))
        self._distances: list[float] = []

    def record(self, level: int) -> None:
        """Record the particles, which are now at this time level."""
        t = self._all_times[level]
        if level in self._levels:
            self._frames[np.searchsorted(self._levels, level)] = self._positions(self._own, t)
        if level in self._compared:
            density, gap = self._record.level("density", level), 0.0
            for group in self._groups:
                shares = empirical_shares(group, self._smoother, self._comm, t)
                expected = self._smoother.shares_of(density[group.population])
                gap += self._smoother.norm(shares - expected)
            self._distances.append(gap / sum(group.mass for group in self._groups))

    def _positions(self, chosen: list[Any], t: float) -> Array:
        whole = []
        for group, which in zip(self._groups, chosen, strict=True):
            own = group.cells.positions(group.places[which])
            own[~group.present(t)[which]] = np.nan
            whole.append(gather(own, self._comm))
        return np.concatenate(whole)

    def ensemble(self, cost: float, variance: float, control: float, **more: Any) -> Ensemble:
        """Return the result. ``more`` goes into its summary."""
        settings, groups = self._settings, self._groups
        summary = {
            "count": settings.count,
            "seed": settings.seed,
            "players": settings.players,
            "cost": cost if math.isfinite(cost) else None,
            "standard_error": math.sqrt(variance) if math.isfinite(variance) else None,
            "control_cost": control,
            "distance": float(np.mean(self._distances)),
            "final_distance": self._distances[-1],
        }
        final = self._positions([slice(None)] * len(groups), self._times[-1])
        each = [self._record.populations[s.population].sign * s.mass / s.count for s in groups]
        names = [self._record.populations[s.population].name for s in groups]
        weights, populations = (np.repeat(a, [s.count for s in groups]) for a in (each, names))
        arrays = (self._times, self._frames, self._kept, final, weights, populations)
        histories = zip(*(self._entries_and_exits(group) for group in groups), strict=True)
        entered, left, exits = map(np.concatenate, histories)
        return Ensemble(*arrays, entered, left, exits, summary | more)

    def _entries_and_exits(self, group: Particles) -> tuple[Array, Array, Array]:
        """Return when all ranks' particles entered and left, and the names of their exits."""
        own = np.column_stack([group.states[name] for name in ("entered", "left", "facet")])
        entered, left, facets = gather(own, self._comm).T
        return entered, left, np.append(group.exits.names, "")[np.maximum(facets, -1).astype(int)]


def gather(own: Array, comm: MPI.Comm) -> Array:
    """Join all ranks' rows of floats. Collective."""
    sizes = comm.allgather(own.size)
    whole = np.empty((sum(sizes) // own.shape[1], own.shape[1]))
    comm.Allgatherv(own, (whole, sizes))
    return whole


def summed_density(record: Record) -> Array:
    """Return the sum of all populations over some time levels, from start to end. Collective."""
    levels = _evenly(_COMPARISONS, len(record.series["density"].times))
    return np.sum([record.level("density", level).sum(axis=0) for level in levels], axis=0)


def empirical_shares(group: Particles, smoother: Smoother, comm: MPI.Comm, t: float) -> Array:
    """Return each polynomial's share of the mass that is present at ``t``. Collective."""
    here = group.present(t)
    shares, absent = smoother.shares(group.places[here]), comm.allreduce(int((~here).sum()))
    comm.Allreduce(MPI.IN_PLACE, shares)
    return np.asarray(shares * (group.mass / (shares.sum() + absent)))
