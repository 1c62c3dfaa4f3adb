"""What is asked of an ensemble, and whether it can be had."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

from femfg.driver.memory import estimate_memory, machine_memory
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.costs import Exact
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_WORK_BYTES = 200
"""For each of a rank's own particles: its state, and the copies made for a frame."""
_RESULT_BYTES = 64
"""For each particle on every rank: its final position and its weight, while they are gathered."""


@dataclass(frozen=True, kw_only=True)
class ParticleSettings:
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

    count: int
    seed: int = 0
    players: bool = False
    substeps: int | None = None
    smoothing: float | None = None
    keep: int = 10_000
    frames: int = 101

    def __post_init__(self) -> None:
        checks.convert(
            self,
            count=checks.count(),
            seed=checks.count(0, 2**63 - 1),
            players=checks.flag,
            substeps=checks.optional(checks.count(1, 100_000)),
            smoothing=checks.optional(checks.positive),
            keep=checks.count(),
            frames=checks.count(2),
        )


def require_particle_memory(
    problem: Problem, settings: Settings, particles: ParticleSettings, comm: MPI.Comm
) -> None:
    """Raise if the particles do not suit the problem, or do not fit beside it. Collective."""
    require_suitable(problem, particles)
    # The N-player iteration is a second solve, made while the first is held.
    others = estimate_memory(problem, settings, comm.size) * (1.5 if particles.players else 1)
    require_room(particles, problem.domain.dim, settings.steps, comm, others)


def require_suitable(problem: Problem, particles: ParticleSettings) -> None:
    """Raise if no ensemble of this kind can play the problem."""
    if particles.count < problem.populations:
        raise InputError("particles.count: two populations need 2 particles or more, not 1")
    if particles.players and any(isinstance(term, Exact) for term in problem.terminal):
        raise InputError(
            f"particles.players: {particles.count:,} players cannot meet an exact target. "
            'Drop the key, or use a terminal cost such as "kl"'
        )


def require_room(
    particles: ParticleSettings, dim: int, steps: int, comm: MPI.Comm, others: float = 0.0
) -> None:
    """Raise unless the particles and ``others`` bytes a rank fit on every machine. Collective."""
    count, kept = particles.count, min(particles.count, particles.keep)
    paths = 16 * dim * kept * min(particles.frames, steps + 1)
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = (others + paths + count * (_RESULT_BYTES + _WORK_BYTES / comm.size)) * neighbours.size
    neighbours.Free()
    needed, have = max(comm.allgather((needed, machine_memory())), key=lambda n: n[0] / n[1])
    if needed > have:
        raise InputError(
            f"particles.count: {count:,} particles with {kept:,} kept trajectories need about "
            f"{needed / 1e9:,.1f} GB of memory, but the machine has {have / 1e9:,.1f} GB. "
            "Lower particles.count or particles.keep"
        )
