"""The settings of an ensemble, and its need of memory."""

from __future__ import annotations

from mpi4py import MPI

from femfg.errors import InputError
from femfg.machine import shortfall
from femfg.problem import checks
from femfg.problem.checks import Checked, checked

_WORK_BYTES = 200
"""For each of a rank's own particles: its state, and the copies made for a frame."""
_RESULT_BYTES = 160
"""For each particle on every rank: its end, weight, times and names, while they are gathered."""


class ParticleSettings(Checked, kw_only=True):
    """The keys of a case file's ``particles`` table.

    Attributes:
        count: The number of particles.
        seed: Fixes the random numbers, on any number of ranks.
        players: Iterate the N-player game, whose flow and prices come from the particles.
        substeps: The particles' steps in each time step; by default they follow the velocity.
        smoothing: The standard deviation of the kernel that turns particles into a density.
        keep: The most trajectories that are kept.
        frames: The most times at which they are kept.
    """

    count: int = checked(checks.count())
    seed: int = checked(checks.count(0, 2**63 - 1), default=0)
    players: bool = checked(checks.flag, default=False)
    substeps: int | None = checked(checks.count(1, 100_000), default=None)
    smoothing: float | None = checked(checks.positive, default=None)
    keep: int = checked(checks.count(), default=10_000)
    frames: int = checked(checks.count(2), default=101)


def require_room(
    particles: ParticleSettings, dim: int, steps: int, comm: MPI.Comm, others: float = 0.0
) -> None:
    """Raise unless the particles and ``others`` bytes a rank fit on every machine. Collective."""
    count, kept = particles.count, min(particles.count, particles.keep)
    paths = 16 * dim * kept * min(particles.frames, steps + 1)
    if short := shortfall(others + paths + count * (_RESULT_BYTES + _WORK_BYTES / comm.size), comm):
        needed, have = short
        raise InputError(
            f"particles.count: {count:,} particles with {kept:,} kept trajectories need about "
            f"{needed / 1e9:,.1f} GB of memory, but the limit here is {have / 1e9:,.1f} GB. "
            "Lower particles.count or particles.keep"
        )
