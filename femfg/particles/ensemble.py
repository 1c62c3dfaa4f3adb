"""Particles that follow a solution's flow and control: the paper's Algorithm 2."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.errors import NotConverged
from femfg.parallel import together
from femfg.particles import initial, kernel
from femfg.particles.cells import Cells
from femfg.particles.density import KERNEL_SHARE, Smoother, spread
from femfg.particles.doubts import doubts
from femfg.particles.fields import Fields
from femfg.particles.general.run import run_general
from femfg.particles.journal import Journal
from femfg.particles.players import play
from femfg.particles.refusals import is_basic, require_basic_summary, require_suitable
from femfg.particles.settings import ParticleSettings, require_room
from femfg.particles.substeps import Substeps
from femfg.particles.surface.cells import SurfaceCells
from femfg.particles.swarm import Forces, Swarm, allot, effort
from femfg.problem import checks
from femfg.problem.controls import Control
from femfg.result.ensemble import Ensemble
from femfg.result.result import Result

logger = logging.getLogger(__name__)


def run_ensemble(solution: Result, count: int, *, seed: int = 0, **options: Any) -> Ensemble:
    """Run particles through a solution, and keep them in it. Collective.

    Each follows dX = (u + α) dt + √(2D) dW from a draw of the initial density. ``options`` are
    the other fields of `ParticleSettings`. Players that do not converge raise `NotConverged`.
    """
    settings = checks.from_table(ParticleSettings, {"count": count, "seed": seed} | options)
    ensemble = launch(solution, settings)
    if ensemble.summary.get("status", "converged") != "converged":
        raise NotConverged(f"{ensemble.summary['status']}: {ensemble.summary['reason']}", solution)
    return ensemble


def add_particles(solution: Result, particles: ParticleSettings) -> None:
    """Run an ensemble after a solve. If players do not converge, the status says so. Collective."""
    outcome = launch(solution, particles).summary
    if outcome.get("status", "converged") != "converged":
        solution.summary.update(status=outcome["status"], reason=outcome["reason"])


def launch(solution: Result, settings: ParticleSettings, start: Array | None = None) -> Ensemble:
    """Do the same, but leave a failure in the summary. ``start`` gives positions. Collective."""
    began, record = time.perf_counter(), solution.record
    if solution.problem is None:
        require_basic_summary(solution)
    else:
        require_suitable(solution.problem, solution.settings.degree, settings, record.comm)
    require_room(settings, record.basis.mesh.dim, len(solution.times) - 1, record.comm)
    # The others find what rank 0 built, unless their node has a disk of its own.
    for turn in (record.comm.rank == 0, True):
        with together(record.comm):
            if turn:
                kernel.library()
    with threadpool_limits(1):
        cells = (SurfaceCells if record.basis.mesh.is_surface else Cells)(record.basis)
        if solution.problem is None or is_basic(solution.problem):
            ensemble, wanted = _run_basic(solution, cells, settings, start)
        else:
            ensemble, wanted = run_general(solution, cells, settings)
    ensemble = replace(
        ensemble,
        trajectories=cells.mesh.to_places(ensemble.trajectories),
        final=cells.mesh.to_places(ensemble.final),
    )
    for warning in doubts(solution, ensemble, wanted):
        solution.summary["warnings"].append(warning)
        if record.comm.rank == 0:
            logger.warning(warning)
    ensemble.summary["seconds"] = record.comm.bcast(time.perf_counter() - began)
    solution.particles, solution.summary["particles"] = ensemble, ensemble.summary
    return ensemble


def _run_basic(
    solution: Result, cells: Cells, settings: ParticleSettings, start: Array | None
) -> tuple[Ensemble, int]:
    """Return the ensemble of a basic game, and the most steps that a time step asked for."""
    swarms = _swarms(solution, cells, settings, start)
    width = min(spread(cells, solution.record.level("density", n).sum(axis=0)) for n in (0, -1))
    rule = Substeps(
        cells, _diffusion(solution), np.ptp(solution.times), settings.count, settings.substeps
    )
    # Players shrink their kernel as they grow in number, so that their game tends to the PDE.
    share = settings.count ** (-1 / (cells.mesh.dim + 4)) if settings.players else KERNEL_SHARE
    smoother = Smoother(cells, settings.smoothing or share * width)
    run = play if settings.players else _follow
    return run(solution, swarms, smoother, rule, settings), rule.wanted


def _diffusion(solution: Result) -> float:
    """Return the D with which the solution's density was found."""
    problem, summary = solution.problem, solution.summary
    diffusion = summary["diffusion"] if problem is None else problem.diffusion
    return float(diffusion * summary.get("stage", {}).get("diffusion", 1.0))


def _swarms(
    solution: Result, cells: Cells, settings: ParticleSettings, start: Array | None
) -> list[Swarm]:
    comm, seed, swarms = solution.record.comm, settings.seed, []
    masses = np.abs(solution.summary.get("masses", [solution.summary["mass"]]))
    for k, count, first, numbers in allot(settings.count, masses, comm):
        if start is not None:
            points = cells.mesh.to_plane(start[numbers])
            places = cells.places(*cells.basis.locator.locate(points, nearest=True))
        else:
            places = initial.draw(cells, initial.of_start(cells, solution, k), numbers, seed, comm)
        swarms.append(Swarm(cells, k, count, float(masses[k]), seed, first, places))
    return swarms


def _follow(
    solution: Result,
    swarms: list[Swarm],
    smoother: Smoother,
    rule: Substeps,
    settings: ParticleSettings,
) -> Ensemble:
    """Move the particles, and price them with F and G linearised about the PDE's density."""
    cells, comm, times = swarms[0].cells, solution.record.comm, solution.times
    fields, journal = Fields(solution, cells), Journal(solution, swarms, smoother, settings)
    cost, diffusion, steps = solution.cost.running + solution.cost.terminal, _diffusion(solution), 0
    law = Control() if solution.problem is None else solution.problem.control

    def expected(swarm: Swarm, price: Array, density: Array) -> float:
        masses = cells.at_rule(density) * cells.volumes
        return float(swarm.mass * (cells.at_rule(price) * masses).sum() / masses.sum())

    journal.note(0)
    for step, width in enumerate(np.diff(times)):
        # The PDE too holds its fields at their midpoint values throughout a step.
        t = (times[step] + times[step + 1]) / 2
        density, control, price = fields.density(t), fields.control(t), fields.price(t)
        velocity, fewest = control + fields.flow(t), []
        for swarm in swarms:
            k = swarm.population
            substeps = rule(velocity[k], density[k], width)
            forces = Forces(velocity[k], substeps, effort(law, control[k]), price[k])
            swarm.move(step, width, diffusion, forces)
            cost -= width * expected(swarm, price[k], density[k])
            fewest.append(int(substeps.min()))
        steps += max(fewest)
        journal.note(step + 1)
    density, price = fields.density(times[-1]), fields.terminal_price()
    control_cost = variance = 0.0
    for swarm in swarms:
        k = swarm.population
        paid = swarm.paid.sum(axis=1) + cells.evaluate(price[k], swarm.places)
        total, scatter = swarm.statistics(paid, comm)
        cost, variance = cost + total - expected(swarm, price[k], density[k]), variance + scatter
        control_cost += swarm.statistics(swarm.paid[:, 0], comm)[0]
    return journal.ensemble(float(cost), control_cost, variance, steps=steps)
