"""Noting where the particles are as they move, and making an `Ensemble` of it."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.particles.density import Smoother
from femfg.particles.settings import ParticleSettings
from femfg.particles.swarm import Swarm
from femfg.result.ensemble import Ensemble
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
        swarms: list[Swarm],
        smoother: Smoother,
        settings: ParticleSettings,
    ) -> None:
        self._record, self._comm = solution.record, solution.record.comm
        self._swarms, self._smoother, self._settings = swarms, smoother, settings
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
        if level in self._levels:
            self._frames[np.searchsorted(self._levels, level)] = self._gather(self._own)
        if level in self._compared:
            density, gap = self._record.level("density", level), 0.0
            for swarm in self._swarms:
                shares = empirical_shares(swarm, self._smoother, self._comm)
                expected = self._smoother.shares_of(density[swarm.population])
                gap += self._smoother.norm(shares - expected)
            self._distances.append(gap / sum(swarm.mass for swarm in self._swarms))

    def _gather(self, chosen: list[Any]) -> Array:
        whole = []
        for swarm, which in zip(self._swarms, chosen, strict=True):
            own = swarm.cells.positions(swarm.places[which])
            sizes = self._comm.allgather(own.size)
            whole.append(np.empty((sum(sizes) // own.shape[1], own.shape[1])))
            self._comm.Allgatherv(own, (whole[-1], sizes))
        return np.concatenate(whole)

    def ensemble(self, cost: float, control: float, variance: float, **more: Any) -> Ensemble:
        """Return the result. ``more`` goes into its summary."""
        settings, swarms = self._settings, self._swarms
        initial = self._record.level("density", 0).sum(axis=0)
        summary = {
            "count": settings.count,
            "seed": settings.seed,
            "players": settings.players,
            "cost": cost if math.isfinite(cost) else None,
            "standard_error": math.sqrt(variance) if math.isfinite(variance) else None,
            "control_cost": control,
            "distance": float(np.mean(self._distances)),
            "final_distance": self._distances[-1],
            "smoothing": self._smoother.width(initial),
        }
        final = self._gather([slice(None)] * len(swarms))
        each = [self._record.populations[s.population].sign * s.mass / s.count for s in swarms]
        weights = np.repeat(each, [swarm.count for swarm in swarms])
        return Ensemble(self._times, self._frames, self._kept, final, weights, summary | more)


def empirical_shares(swarm: Swarm, smoother: Smoother, comm: MPI.Comm) -> Array:
    """Return the mass of all ranks' particles that falls to each polynomial. Collective."""
    shares = smoother.shares(swarm.places)
    comm.Allreduce(MPI.IN_PLACE, shares)
    return np.asarray(shares * (swarm.mass / shares.sum()))
