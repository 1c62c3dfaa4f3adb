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
from femfg.particles import kernel, sources
from femfg.particles.boundary import Exits
from femfg.particles.cells import Cells
from femfg.particles.coefficients import StoredCoefficients
from femfg.particles.density import KERNEL_SHARE, Smoother, spread
from femfg.particles.game import GameCoefficients
from femfg.particles.players import play
from femfg.particles.population import Particles, distribute
from femfg.particles.recorder import Recorder, summed_density
from femfg.particles.refusals import is_plain, require_plain_summary, require_suitable
from femfg.particles.settings import ParticleSettings, require_room
from femfg.particles.substeps import Substeps
from femfg.particles.surface import SurfaceCells
from femfg.particles.warnings import ensemble_warnings
from femfg.problem import checks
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
        require_plain_summary(solution)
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
        ensemble, wanted = _run(solution, cells, settings, start)
    ensemble = replace(
        ensemble,
        trajectories=cells.mesh.to_places(ensemble.trajectories),
        final=cells.mesh.to_places(ensemble.final),
    )
    for warning in ensemble_warnings(solution, ensemble, wanted):
        solution.summary["warnings"].append(warning)
        if record.comm.rank == 0:
            logger.warning(warning)
    ensemble.summary["seconds"] = record.comm.bcast(time.perf_counter() - began)
    solution.particles, solution.summary["particles"] = ensemble, ensemble.summary
    return ensemble


def _run(
    solution: Result, cells: Cells, settings: ParticleSettings, start: Array | None
) -> tuple[Ensemble, int]:
    """Return the ensemble, and the most steps that a time step asked for."""
    problem, record = solution.problem, solution.record
    plain = problem is None or is_plain(problem)
    stored = problem is None or (plain and "price" in record.series)
    game = None if stored else GameCoefficients(solution, cells)
    groups = _populations(solution, cells, settings, game, start)
    duration = np.ptp(solution.times)
    rules = [
        Substeps(cells, duration, settings.count, settings.substeps, group.exits.rows)
        for group in groups
    ]
    # A general game may start or end with no mass.
    ends = [record.level("density", level).sum(axis=0) for level in (0, -1)]
    densities = ends if plain else [summed_density(record)]
    width = min(spread(cells, density) for density in densities)
    # Players shrink their kernel as they grow in number, so that their game tends to the PDE.
    share = settings.count ** (-1 / (cells.mesh.dim + 4)) if settings.players else KERNEL_SHARE
    smoother = Smoother(cells, settings.smoothing or share * width)
    if settings.players:
        ensemble = play(solution, groups, smoother, rules[0], settings)
    else:
        recorder = Recorder(solution, groups, smoother, settings)
        coefficients = game or StoredCoefficients(solution, cells)
        ensemble = _follow(solution, coefficients, groups, rules, recorder)
    ensemble.summary["smoothing"] = smoother.width(densities[0])
    if not plain:
        ensemble.summary.update(_mass_balance(solution, ensemble))
    return ensemble, max(rule.wanted for rule in rules)


def _populations(
    solution: Result,
    cells: Cells,
    settings: ParticleSettings,
    game: GameCoefficients | None,
    start: Array | None,
) -> list[Particles]:
    """Share the particles among the populations, and draw when and where they enter."""
    problem, comm = solution.problem, solution.record.comm
    entries, boundaries = [], []
    for k in range(len(solution.record.populations)):
        crowd = problem and problem.crowds[k if problem.populations else 0]
        own = [sources.initial_source(solution, cells, crowd, k)]
        if crowd and game:
            own += sources.interior_sources(solution, cells, crowd, k, game)
            own += sources.inflows(solution, cells, crowd)
        entries.append([source for source in own if source.mass > 0])
        boundaries.append(crowd.boundaries if crowd else {})
    masses = [float(sum(source.mass for source in own)) for own in entries]
    groups = []
    for k, count, numbers in distribute(settings.count, np.array(masses), comm):
        indices = np.arange(numbers.start, numbers.stop)
        if start is None:
            places, entered = sources.draw_entries(entries[k], indices, settings.seed, comm)
        else:
            located = cells.basis.locator.locate(cells.mesh.to_plane(start[indices]), nearest=True)
            places, entered = cells.places(*located), solution.times[0]
        shared = (cells, k, count, masses[k], settings.seed)
        exits = Exits(cells, boundaries[k])
        groups.append(Particles(*shared, numbers.start, places, entered, exits))
    return groups


def _follow(
    solution: Result,
    coefficients: StoredCoefficients | GameCoefficients,
    groups: list[Particles],
    rules: list[Substeps],
    recorder: Recorder,
) -> Ensemble:
    """Move the particles, and estimate J with F and G linearised about the PDE's density.

    That is the PDE's J, plus what the particles pay, less what the density pays at the same rates.
    """
    cells, record, times = groups[0].cells, solution.record, solution.times

    def paid_by(density: Array, rate: Array | float) -> float:
        return float(
            cells.integrate(cells.at_rule(density) * cells.at_rule(np.asarray(rate))).sum()
        )

    cost, steps = solution.cost.total, 0
    recorder.record(0)
    for number, width in enumerate(np.diff(times)):
        step, fewest = coefficients.step(number), []
        for group, rule in zip(groups, rules, strict=True):
            now, density = step.populations[group.population], step.density[group.population]
            substeps = rule(now.velocity, now.diffusion, density, width)
            group.advance(number, times, now, substeps, record.comm)
            cost -= width * paid_by(density, now.control_cost + now.coupling)
            fewest.append(int(substeps.min()))
        cost -= step.exit_cost
        steps += max(fewest)
        recorder.record(number + 1)
    final = cells.local(record.level("density", -1))
    # An exact target costs nothing, or infinitely much.
    free = solution.cost.terminal in (0, np.inf)
    terminal = 0 * final if free else coefficients.terminal_coupling()
    cost -= sum(paid_by(final[g.population], terminal[g.population]) for g in groups)
    costs = [group.costs(terminal[group.population], times[-1], record.comm) for group in groups]
    paid, variance, control = np.sum(costs, axis=0).tolist()
    return recorder.ensemble(float(cost + paid), variance, control, steps=steps)


def _mass_balance(solution: Result, ensemble: Ensemble) -> dict[str, Any]:
    """Return where the mass ends, counted as the PDE's summary counts it."""
    masses = solution.record.populations[0].sign * abs(ensemble.weights)
    names = solution.summary.get("outflow", ())
    return {
        "final_mass": float(masses[np.isinf(ensemble.left)].sum()),
        "outflow": {name: float(masses[ensemble.exits == name].sum()) for name in names},
    }
