"""Noting where the particles are as they move, and making an `Ensemble` of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.particles.density import Smoother
from femfg.particles.settings import ParticleSettings
from femfg.particles.swarm import Swarm
from femfg.result.ensemble import Ensemble, staying
from femfg.result.record import Record
from femfg.result.result import Result

_COMPARISONS = 11
"""The particles are compared with the PDE's density at this many time levels."""


def _evenly(most: int, count: int) -> Array:
    """Return at most ``most`` of the numbers below ``count``, from the first to the last."""
    return np.rint(np.linspace(0, count - 1, min(most, count))).astype(np.int64)


class Journal:
    """Follows ``swarms`` through the time levels of ``solution``. Every method is collective."""

    def __init__(
        self,
        solution: Result,
        swarms: Sequence[Swarm],
        smoother: Smoother,
        settings: ParticleSettings,
    ) -> None:
        self._record, self._comm = solution.record, solution.record.comm
        self._swarms, self._smoother, self._settings = swarms, smoother, settings
        self._all_times = solution.times
        self._levels = _evenly(settings.frames, len(solution.times))
        self._compared = _evenly(_COMPARISONS, len(solution.times))
        self._times, self._kept = (
            solution.times[self._levels],
            _evenly(settings.keep, settings.count),
        )
        self._own = [
            self._kept[(self._kept >= s.first) & (self._kept < s.first + len(s.start))] - s.first
            for s in swarms
        ]
        self._frames = np.empty((len(self._levels), len(self._kept), self._record.basis.mesh.dim))
        self._distances: list[float] = []

    def note(self, level: int) -> None:
        """The particles are now at this time level."""
        t = self._all_times[level]
        if level in self._levels:
            self._frames[np.searchsorted(self._levels, level)] = self._positions(self._own, t)
        if level in self._compared:
            density, gap = self._record.level("density", level), 0.0
            for swarm in self._swarms:
                shares = empirical_shares(swarm, self._smoother, self._comm, t)
                expected = self._smoother.shares_of(density[swarm.population])
                gap += self._smoother.norm(shares - expected)
            self._distances.append(gap / sum(swarm.mass for swarm in self._swarms))

    def _positions(self, chosen: list[Any], t: float) -> Array:
        whole = []
        for swarm, which in zip(self._swarms, chosen, strict=True):
            own = swarm.cells.positions(swarm.places[which])
            own[~swarm.present(t)[which]] = np.nan
            whole.append(gather(own, self._comm))
        return np.concatenate(whole)

    def ensemble(
        self,
        cost: float,
        control: float,
        variance: float,
        lives: dict[str, Array] | None = None,
        **more: Any,
    ) -> Ensemble:
        """Return the result, with the ``lives`` of an open game. ``more`` goes into its summary."""
        settings, swarms = self._settings, self._swarms
        typical = typical_density(self._record, closed=lives is None)
        summary = {
            "count": settings.count,
            "seed": settings.seed,
            "players": settings.players,
            "cost": cost if math.isfinite(cost) else None,
            "standard_error": math.sqrt(variance) if math.isfinite(variance) else None,
            "control_cost": control,
            "distance": float(np.mean(self._distances)),
            "final_distance": self._distances[-1],
            "smoothing": self._smoother.width(typical),
        }
        final = self._positions([slice(None)] * len(swarms), self._times[-1])
        each = [self._record.populations[s.population].sign * s.mass / s.count for s in swarms]
        names = [self._record.populations[s.population].name for s in swarms]
        weights, populations = (np.repeat(a, [s.count for s in swarms]) for a in (each, names))
        arrays = (self._times, self._frames, self._kept, final, weights, populations)
        lives = lives or staying(len(final), self._times[0])
        return Ensemble(*arrays, **lives, summary=summary | more)


def gather(own: Array, comm: MPI.Comm) -> Array:
    """Join all ranks' rows of floats. Collective."""
    sizes = comm.allgather(own.size)
    whole = np.empty((sum(sizes) // own.shape[1], own.shape[1]))
    comm.Allgatherv(own, (whole, sizes))
    return whole


def typical_density(record: Record, closed: bool) -> Array:
    """Return the populations' sum at the start, or over time if it may start empty. Collective."""
    levels = [0] if closed else _evenly(_COMPARISONS, len(record.series["density"].times))
    return np.sum([record.level("density", level).sum(axis=0) for level in levels], axis=0)


def empirical_shares(swarm: Swarm, smoother: Smoother, comm: MPI.Comm, t: float) -> Array:
    """Return each polynomial's share of the mass that is present at ``t``. Collective."""
    here = swarm.present(t)
    shares, absent = smoother.shares(swarm.places[here]), comm.allreduce(int((~here).sum()))
    comm.Allreduce(MPI.IN_PLACE, shares)
    return np.asarray(shares * (swarm.mass / (shares.sum() + absent)))
