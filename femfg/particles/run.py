"""The particles that a case file asks for."""

from __future__ import annotations

from femfg.particles.ensemble import launch
from femfg.particles.settings import ParticleSettings
from femfg.solution.solution import Solution


def add_particles(solution: Solution, particles: ParticleSettings) -> None:
    """Run an ensemble after a solve. If players do not converge, the status says so. Collective."""
    outcome = launch(solution, particles).summary
    if outcome.get("status", "converged") != "converged":
        solution.summary.update(status=outcome["status"], reason=outcome["reason"])
