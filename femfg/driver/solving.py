"""`solve`, the library's entry point."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from femfg.discretization.game import Game
from femfg.driver.accuracy import refine_to, with_error_estimate
from femfg.driver.memory import require_memory
from femfg.driver.simulation import simulate
from femfg.driver.sweeps import Observer, run_sweeps
from femfg.errors import InputError, NotConverged
from femfg.problem import checks
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings
from femfg.solution.solution import Solution

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Extras:
    """What a run does besides solving once."""

    estimate_error: bool = False
    accuracy: float | None = None
    baseline: bool = False

    def __post_init__(self) -> None:
        def reachable(value: Any) -> float:
            if not 1e-10 <= checks.number(value) < 1:
                raise checks.wrong("a relative error from 1e-10 up to 1", value)
            return float(value)

        flag = checks.flag
        checks.convert(
            self, estimate_error=flag, accuracy=checks.optional(reachable), baseline=flag
        )


def solve(
    problem: Problem,
    *,
    start: Solution | None = None,
    strict: bool = True,
    estimate_error: bool = False,
    accuracy: float | None = None,
    baseline: bool = False,
    progress: Callable[[int, dict[str, Any]], None] | None = None,
    comm: MPI.Comm | None = None,
    **settings: Any,
) -> Solution:
    """Find the control of least cost. Collective on ``comm``, which defaults to all ranks.

    ``settings`` are the keys of a case file's ``discretization`` and ``solver`` tables.
    ``start`` is an earlier solution, on any mesh and time grid. ``estimate_error`` adds the
    cost's discretisation error to the summary, and ``accuracy`` refines until that relative
    error is met. ``baseline`` adds the cost of doing nothing. ``progress`` is called after each
    sweep with its number and its entry in the history.

    A run that does not converge raises `NotConverged`, or is returned if ``strict`` is false.
    """
    require_problem(problem)
    chosen = checks.from_table(Settings, settings)
    extras = Extras(estimate_error=estimate_error, accuracy=accuracy, baseline=baseline)
    if start is not None and not isinstance(start, Solution):
        raise InputError(f"start: {checks.wrong('a Solution', start)}")
    observer = None if progress is None else lambda number, entry, _: progress(number, entry)
    solution = carry_out(problem, chosen, extras, comm or MPI.COMM_WORLD, start, observer=observer)
    return verdict(solution, strict)


def verdict(solution: Solution, strict: bool) -> Solution:
    """Log the warnings, and raise if the run did not converge and ``strict`` is set."""
    if solution._record.comm.rank == 0:
        for warning in solution.warnings:
            logger.warning(warning)
    if strict and not solution.converged:
        raise NotConverged(f"{solution.status}: {solution.summary['reason']}", solution)
    return solution


def carry_out(
    problem: Problem,
    settings: Settings,
    extras: Extras,
    comm: MPI.Comm,
    start: Solution | None = None,
    *,
    resuming: bool = False,
    observer: Observer | None = None,
    side_observer: Observer | None = None,
) -> Solution:
    """Solve with the extras, and return the result whether it converged or not. Collective.

    ``observer`` follows the runs that may become the answer. ``side_observer`` follows those
    that only measure its error.
    """

    def once(watch: Observer | None, resuming: bool = False) -> Any:
        def run(problem: Problem, settings: Settings, start: Solution | None) -> Solution:
            require_memory(problem, settings, comm)
            game = Game(problem, settings, comm)
            return run_sweeps(game, start, resuming=resuming, observer=watch)

        return run

    if extras.accuracy is not None:
        # The cost's iteration error is about the square of the residual.
        tolerance = min(settings.tolerance, 0.1 * extras.accuracy**0.5)
        settings = settings.replace(tolerance=tolerance)
    solution: Solution = once(observer, resuming)(problem, settings, start)
    if extras.accuracy is not None:
        solution = refine_to(extras.accuracy, solution, once(side_observer), once(observer))
    elif extras.estimate_error and solution.converged:
        solution = with_error_estimate(solution, once(side_observer))
    if extras.baseline and solution.converged:
        _add_baseline(solution, comm)
    return solution


def _add_baseline(solution: Solution, comm: MPI.Comm) -> None:
    assert solution.problem is not None
    try:
        idle = simulate(solution.problem, comm=comm, **vars(solution._settings))
    except NotConverged as failure:
        solution.summary["warnings"].append(f"The uncontrolled flow failed: {failure}")
        return
    total = idle.summary["cost"]["total"]
    saved = None if total is None else total - solution.cost.total
    solution.summary["baseline"] = {"cost": idle.summary["cost"], "saved": saved}
    solution.summary["warnings"] += [f"Without control: {warning}" for warning in idle.warnings]


def value_function(problem: Problem, t: float, density: Any = None, **options: Any) -> float:
    """Return V(q, t), the least cost from ``density`` at time ``t`` to the horizon. Collective.

    The costs stay those of ``problem``, and ``density`` defaults to its initial one. ``options``
    go to `solve`. For δV/δq = −φ, solve ``problem.restarted(t, density)`` and read its value.
    """
    require_problem(problem)
    if checks.is_number(t) and t == problem.horizon:
        comm = options.get("comm") or MPI.COMM_WORLD
        settings = Settings(**{k: v for k, v in options.items() if k in vars(Settings())})
        game = Game(problem.restarted(problem.start, density), settings.replace(steps=1), comm)
        return game.terminal_cost()
    return solve(problem.restarted(t, density), **options).cost.total
