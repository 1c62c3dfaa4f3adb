"""This rank's share of the particles of one population."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import SweepFailed
from femfg.errors import InputError
from femfg.particles import kernel
from femfg.particles.cells import Cells
from femfg.problem.controls import Control, dot


class Forces(NamedTuple):
    """What one population feels during one time step, as nodal values on each cell."""

    velocity: Array
    """b = u + α, (dim, cells, nodes)."""
    substeps: Array
    """The number of steps for a particle that starts in each cell."""
    effort: Array | None = None
    """From `effort`, or None if nothing is to be paid."""
    price: Array | float = 0.0


def effort(control: Control, alpha: Array) -> Array:
    """Return α scaled so that half its square is L(α), which is how the kernel charges."""
    half = 0.5 * dot(alpha, alpha)
    return alpha * np.sqrt(
        control.cost(alpha, control.uniform or 1.0) / np.where(half > 0, half, 1)
    )


@dataclass(eq=False)
class Swarm:
    """``count`` particles in all that share ``mass``. This rank's are numbered from ``first``."""

    cells: Cells
    population: int
    count: int
    mass: float
    seed: int
    first: int
    start: Array

    def __post_init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Go back to the start. The same random numbers will come again."""
        self.places, self.paid = self.start.copy(), np.zeros((len(self.start), 2))

    def present(self, t: float) -> Array:
        """Tell which of this rank's particles are in the domain at a time."""
        return np.ones(len(self.start), dtype=bool)

    def move(self, step: int, width: float, diffusion: float, forces: Forces) -> None:
        """Take time step number ``step`` of dX = b dt + √(2D) dW, and pay on the way."""
        cells, dim = self.cells, self.cells.mesh.dim
        local = np.zeros((2 if forces.effort is None else 6, *forces.velocity.shape[1:]))
        local[:dim] = forces.velocity
        if forces.effort is not None:
            local[2 : 2 + dim], local[4] = forces.effort, forces.price
        with self._kernel_step(step, width, diffusion, cells.table, local, forces.substeps) as task:
            kernel.library().move(task)

    @contextmanager
    def _kernel_step(
        self, step: int, width: float, diffusion: float, table: Array, local: Array, substeps: Array
    ) -> Iterator[kernel.Step]:
        """Hold the kernel's argument. ``local`` has b, in two channels or three, then charges."""
        cells, dim = self.cells, self.cells.mesh.dim
        stride = abs(local[:dim]).max(axis=(0, 2)) * width / substeps
        if not (
            np.isfinite(local).all() and stride.max() < 100 * np.ptp(cells.mesh.bounds, 1).max()
        ):
            raise SweepFailed(
                "the particles' velocity is so large that one step crosses the domain"
            )
        velocity, charges = map(cells.polynomials, np.split(local, [max(dim, 2)]))
        substeps = np.ascontiguousarray(np.broadcast_to(substeps, len(velocity)), np.int32)
        arrays = (table, velocity, charges, substeps, self.places, self.paid)
        pointers = [array.ctypes.data if array.size else None for array in arrays]
        numbers = (self.first, len(self.places), self.seed, step, dim, cells.basis.degree)
        yield kernel.Step(*pointers, *numbers, width, diffusion, *cells.lattice)

    def statistics(self, values: Array, comm: MPI.Comm) -> tuple[float, float]:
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


def allot(count: int, masses: Array, comm: MPI.Comm) -> Iterator[tuple[int, int, int, Array]]:
    """Yield each population with particles: its index, its count, this rank's first and all own."""
    if not masses.sum() > 0:
        raise InputError("particles: the game has no mass at its start, and none enters")
    begin = 0
    for population, share in enumerate(share_out(count, masses)):
        low, high = (begin + share * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        if share:
            yield population, share, low, np.arange(low, high)
        begin += share
