"""This rank's share of the particles of one population."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import SweepFailed
from femfg.errors import InputError
from femfg.particles import kernel
from femfg.particles.boundary import Exits
from femfg.particles.cells import Cells
from femfg.particles.coefficients import Coefficients


@dataclass(eq=False)
class Particles:
    """``count`` particles in all that share ``mass``. This rank's are numbered from ``first``.

    Each waits at its ``start`` until the time at which it has ``entered``.
    """

    cells: Cells
    population: int
    count: int
    mass: float
    seed: int
    first: int
    start: Array
    entered: Array | float
    exits: Exits

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Go back to the start. The same random numbers will come again."""
        self.places = self.start.copy()
        self.states = np.zeros(len(self.start), kernel.STATE)
        self.states["entered"] = self.entered
        self.states["left"] = np.inf
        self.states["facet"] = kernel.NONE

    def present(self, t: float) -> Array:
        """Tell which of this rank's particles are in the domain at a time."""
        return np.asarray((self.states["entered"] <= t) & (t < self.states["left"]))

    def advance(
        self, step: int, times: Array, now: Coefficients, substeps: Array | int, comm: MPI.Comm
    ) -> None:
        """Integrate dX = b dt + √(2D) dW from ``times[step]`` to the next, and pay. Collective.

        ``substeps`` is the number of steps into which each cell cuts that interval.
        """
        cells, states, (begin, end) = self.cells, self.states, times[step : step + 2]
        dim, varies = cells.mesh.dim, np.ndim(now.diffusion) > 0
        velocity = np.zeros((max(dim, 2), *now.velocity.shape[1:]))
        velocity[:dim] = now.velocity
        terms = (now.control_cost, now.coupling, now.decay, now.diffusion)
        needed = varies or any(np.any(term) for term in terms[:-1])
        rates = np.empty((len(terms) * needed, *velocity.shape[1:]))
        for row, term in zip(rates, terms, strict=False):
            row[:] = term
        stride = abs(velocity).max(axis=(0, 2)) * (end - begin) / substeps
        if not (np.isfinite(rates).all() and stride.max() < 100 * cells.mesh.spans.max()):
            raise SweepFailed(
                "the particles' velocity is so large that one step crosses the domain"
            )
        self.exits.reflect(now.reflecting)
        arrays = self.exits.tables | {
            "velocity": cells.polynomials(velocity),
            "rates": cells.polynomials(rates),
            "substeps": np.full(len(cells.origins), substeps, np.int32),
        }
        task = kernel.Task(
            **{"surface" if cells.mesh.is_surface else "plane": ctypes.addressof(cells.geometry)},
            **kernel.pointers(**arrays, places=self.places, states=states),
            first=self.first,
            count=len(states),
            seed=self.seed,
            step=step,
            dim=dim,
            degree=cells.basis.degree,
            begin=begin,
            end=end,
            diffusion=-1 if varies else now.diffusion,
        )
        if not len(self.exits.rows):
            kernel.library().advance(task)
            return
        inside = states["facet"] == kernel.NONE
        kernel.library().advance(task)
        left = inside & (states["facet"] >= 0)
        where = states["facet"][left], states["along"][left]
        states["paid"][left, 1] += now.discount * self.exits.costs(*where, (begin + end) / 2, comm)

    def costs(self, terminal: Array, t: float, comm: MPI.Comm) -> Array:
        """Return the population's cost, its variance, and the control's part of it. Collective.

        Those present at ``t`` also pay the local field ``terminal``.
        """
        paid = self.states["paid"]
        last = self.cells.evaluate(terminal, self.places) * self.present(t)
        total = self._statistics(paid.sum(axis=1) + last, comm)
        return np.array([*total, self._statistics(paid[:, 0], comm)[0]])

    def _statistics(self, values: Array, comm: MPI.Comm) -> tuple[float, float]:
        """Return mass × the mean of the values, and the variance of that figure. Collective."""
        mean = comm.allreduce(float(values.sum())) / self.count
        square = comm.allreduce(float(((values - mean) ** 2).sum()))
        variance = square / (self.count - 1) / self.count if self.count > 1 else np.nan
        return self.mass * mean, self.mass**2 * variance


def share_out(count: int, masses: Array) -> list[int]:
    """Split the particles between the populations by mass. One that has any mass gets some."""
    shares = np.diff(np.rint(count * masses.cumsum() / masses.sum() + 1e-6), prepend=0)
    shares = np.maximum(shares, min(2, count // len(masses)) * (masses > 0)).astype(int)
    shares[shares.argmax()] -= shares.sum() - count
    return list(shares.tolist())


def distribute(count: int, masses: Array, comm: MPI.Comm) -> Iterator[tuple[int, int, range]]:
    """Yield each population with particles: its index and count, and this rank's numbers."""
    if not masses.sum() > 0:
        raise InputError("particles: the game has no mass at its start, and none enters")
    begin = 0
    for population, share in enumerate(share_out(count, masses)):
        low, high = (begin + share * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        if share:
            yield population, share, range(low, high)
        begin += share
