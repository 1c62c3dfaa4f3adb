"""A solve and what may follow it: refinement, an error estimate, other games and particles."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import time
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from femfg.discretization.game import Game
from femfg.driver.accuracy import refine_to, with_error_estimate
from femfg.driver.anarchy import add_anarchy, with_other_players
from femfg.driver.coarse import coarse_start, shown
from femfg.driver.data_error import check_data_error
from femfg.driver.fallback import (
    announce,
    lacks_resolution,
    may_fall_back,
    monotone_version,
    shortcoming,
)
from femfg.driver.memory import fit_history, require_memory, require_particle_memory
from femfg.driver.postchecks import check_control_cost, check_nonsmooth_error, with_more_steps
from femfg.driver.saddles import classify_optimum
from femfg.driver.simulation import simulate
from femfg.driver.solution import Solution
from femfg.driver.sweeps import Observer, run_sweeps
from femfg.driver.watcher import Interrupted, Watcher
from femfg.errors import InputError, NotConverged, Unserved
from femfg.particles.ensemble import add_particles
from femfg.particles.settings import ParticleSettings
from femfg.problem import checks
from femfg.problem.checks import Checked, Converted, Table, checked
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)


def as_particles(value: Any) -> ParticleSettings:
    """Convert a count, or a table with the keys of `ParticleSettings`."""
    if isinstance(value, ParticleSettings):
        return value
    table = value if isinstance(value, Mapping) else {"count": value}
    return checks.from_table(ParticleSettings, table)


def _reachable(value: Any) -> float:
    if not 1e-10 <= checks.number(value) < 1:
        raise checks.wrong("a relative error from 1e-10 up to 1", value)
    return float(value)


class Extras(Checked, kw_only=True):
    """What a run does besides solving once."""

    estimate_error: bool = checked(checks.flag, default=False)
    accuracy: float | None = checked(_reachable, default=None)
    baseline: bool = checked(checks.flag, default=False)
    price_of_anarchy: bool = checked(checks.flag, default=False)
    particles: Converted[ParticleSettings | Table | int | None, ParticleSettings | None] = checked(
        as_particles, default=None
    )

    def table(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def require_room(problem: Problem, settings: Settings, extras: Extras, comm: MPI.Comm) -> None:
    """Refuse a run that cannot fit or be had, before anything is built or written. Collective."""
    require_memory(problem, settings, comm)
    if extras.price_of_anarchy:
        with_other_players(problem)
    if extras.baseline and problem.steady:
        raise InputError("baseline: a steady state has no run without control to compare with")
    if extras.particles is not None:
        require_particle_memory(problem, settings, extras.particles, comm)


def carry_out(
    problem: Problem,
    settings: Settings,
    extras: Extras,
    watcher: Watcher,
    start: Solution | None = None,
    *,
    resuming: bool = False,
) -> Solution:
    """Solve with the extras, and return the result whether it converged or not. Collective."""
    first, open_scheme = None, may_fall_back(problem, settings)
    try:
        first = _with_one_scheme(problem, settings, extras, watcher, start, resuming)
        if not (open_scheme and lacks_resolution(first)):
            return first
        cause = f"ended as {first.status}"
    except Unserved:
        if not open_scheme:
            raise
        cause = "cannot serve this game"
    logger.info("going on with the monotone scheme, as the high-order one %s", cause)
    try:
        version = monotone_version(problem, settings)
        second = _with_one_scheme(*version, extras, watcher, None if first else start, False)
    except InputError:
        if first is None:
            raise
        return first
    if first is not None and (failure := shortcoming(second)):
        first.summary["reason"] += f" The monotone scheme {failure}."
        return first
    second.summary["seconds"] += first.summary["seconds"] if first else 0.0
    announce(second, cause)
    return second


def _with_one_scheme(
    problem: Problem,
    settings: Settings,
    extras: Extras,
    watcher: Watcher,
    start: Solution | None,
    resuming: bool,
) -> Solution:
    comm = watcher.comm
    answers: list[Solution] = []

    def run(
        problem: Problem, settings: Settings, start: Solution | None, observer: Observer
    ) -> tuple[Game | None, Solution]:
        require_memory(problem, settings, comm)
        if settings.monotone:
            # It loads DOLFINx, which the spectral backend does without.
            from femfg.driver.monotone import run_monotone

            going_on = resuming and not answers
            return None, run_monotone(
                problem, settings, comm, start, observer, watcher.poll, going_on
            )
        began = time.perf_counter()
        game = Game(problem, settings, comm)
        fit_history(game)
        coarse, factor = None, 1.0
        if start is None:
            # The run proper stores its first sweep before it answers an interruption.
            with contextlib.suppress(Interrupted):
                coarse, factor = coarse_start(game, shown(watcher.poll))
        resumed = resuming and coarse is None and not answers
        preparing = comm.bcast(time.perf_counter() - began)
        solution = run_sweeps(
            game,
            start or coarse,
            resuming=resumed,
            factor=factor,
            observer=observer,
            coarser=start is None,
        )
        if coarse is not None:
            solution.summary["coarse_sweeps"] = coarse.sweeps
        solution.summary["seconds"] += preparing
        return game, solution

    def advance(problem: Problem, settings: Settings, start: Solution | None) -> Solution:
        if answers:
            logger.info("refining to %d cells, %d steps", problem.domain.cell_count, settings.steps)
        game, first = run(problem, settings, start, watcher.sweep)
        answers[:] = [first]
        del first
        # If more steps do not fit, the warning stands. Each round has half as many again or more.
        with contextlib.suppress(InputError):
            while extras.accuracy is None and (longer := with_more_steps(answers[0])):
                logger.info("taking %d steps, to follow the flow", longer.steps)
                game, answers[0] = run(problem, longer, answers[0], watcher.sweep)
        began, spent = time.perf_counter(), answers[0].summary["seconds"]
        if answers[0].converged and game is not None:
            watcher.milestone(answers[0], sure=False)
            answers[0] = classify_optimum(game, answers[0], watcher.sweep, watcher.poll)
        if answers[0].status != "interrupted" and game is not None:
            check_control_cost(answers[0], game)
            data_error = check_data_error(answers[0], game)
            if data_error.nonsmooth and extras.accuracy is None:
                check_nonsmooth_error(answers[0], game, data_error, test)
        answers[0].summary["seconds"] = spent + comm.bcast(time.perf_counter() - began)
        if answers[0].converged and extras != Extras():
            watcher.milestone(answers[0])
        return answers[0]

    def test(problem: Problem, settings: Settings, start: Solution | None) -> Solution:
        return run(problem, settings, start, shown(watcher.poll))[1]

    if extras.accuracy is not None:
        # The cost's iteration error is about the square of the residual.
        tolerance = min(settings.tolerance, 0.1 * extras.accuracy**0.5)
        settings = settings.replace(tolerance=tolerance)
    try:
        solution = advance(problem, settings, start)
        if extras.accuracy is not None:
            solution = refine_to(extras.accuracy, solution, test, advance)
        elif extras.estimate_error and solution.converged:
            with_error_estimate(solution, test)
        if extras.baseline and solution.converged:
            watcher.poll()
            _add_baseline(solution, comm)
        if extras.price_of_anarchy and solution.converged:
            add_anarchy(solution, test)
        if extras.particles is not None and solution.converged:
            watcher.poll()
            logger.info("running %s particles", f"{extras.particles.count:,}")
            add_particles(solution, extras.particles)
    except Interrupted as stop:
        solution = answers[0]
        solution.summary |= {"status": "interrupted", "reason": str(stop)}
    return solution


def _add_baseline(solution: Solution, comm: MPI.Comm) -> None:
    assert solution.problem is not None
    logger.info("running the flow with no control")
    try:
        idle = simulate(solution.problem, comm=comm, **vars(solution.settings))
    except NotConverged as failure:
        solution.summary["warnings"].append(f"The uncontrolled flow failed: {failure}")
        return
    total = idle.summary["cost"]["total"]
    saved = None if total is None else total - solution.cost.total
    solution.summary["baseline"] = {"cost": idle.summary["cost"], "saved": saved}
    new = [warning for warning in idle.warnings if warning not in solution.warnings]
    solution.summary["warnings"] += [f"Without control: {warning}" for warning in new]
