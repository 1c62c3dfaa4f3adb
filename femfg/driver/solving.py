"""`solve`, the library's entry point."""

from __future__ import annotations

import logging
import os
from typing import Any

from mpi4py import MPI

from femfg.discretization.game import Game
from femfg.driver.extras import Extras, carry_out, require_room
from femfg.driver.progress import read_progress, showing
from femfg.driver.runs import Job, begin, open_start
from femfg.driver.solution import Solution
from femfg.driver.watcher import Progress, Watcher
from femfg.errors import InputError, NotConverged
from femfg.parallel import collective
from femfg.problem import checks
from femfg.problem.fields.plain import FieldLike
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings
from femfg.storage.folder import open_folder

logger = logging.getLogger(__name__)


@collective
def solve(
    problem: Problem,
    *,
    start: Solution | str | os.PathLike[str] | None = None,
    strict: bool = True,
    estimate_error: bool = False,
    accuracy: float | None = None,
    baseline: bool = False,
    price_of_anarchy: bool = False,
    particles: int | checks.Table | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Progress | bool | None = None,
    comm: MPI.Comm | None = None,
    **settings: object,
) -> Solution:
    """Find the control of least cost. Collective on ``comm``, which defaults to all ranks.

    ``settings`` are the keys of a case file's ``discretization`` and ``solver`` tables.
    ``start`` is an earlier solution or its folder, on any mesh and time grid.
    ``estimate_error`` adds the cost's discretisation error to the summary, and ``accuracy``
    refines until that relative error is met. ``baseline`` adds the cost of doing nothing, and
    ``price_of_anarchy`` that of selfish players over a planner's.
    ``particles`` is a count, or the ``particles`` table of a case. ``progress`` is true to
    show a bar, or lines in a file; by default only a long solve in a notebook does. A function
    is instead called after each sweep, with its number and its entry in the history.

    ``output`` is a folder for the checkpoints and the result; it replaces another run only with
    ``overwrite``. Ctrl-C or SIGTERM then waits for the sweep to be stored, for `resume` to
    continue, before it stops the program.

    A run that does not converge raises `NotConverged`, or is returned if ``strict`` is false.
    """
    comm, faults = comm or MPI.COMM_WORLD, checks.Faults()
    with faults.at(""):
        require_problem(problem)
    with faults.at(""):
        chosen = checks.from_table(Settings, settings)
    with faults.at(""):
        extras = Extras(
            estimate_error=estimate_error,
            accuracy=accuracy,
            baseline=baseline,
            price_of_anarchy=price_of_anarchy,
            particles=particles,
        )
    with faults.at("overwrite"):
        checks.flag(overwrite)
    with faults.at("progress"):
        progress = read_progress(progress)
    faults.raise_any()
    require_room(problem, chosen, extras, comm)
    with showing(progress, comm) as follow:
        if output is None:
            watcher = Watcher(comm, follow)
            solution = carry_out(problem, chosen, extras, watcher, open_start(start, comm))
        else:
            with open_folder(output, comm) as folder:
                solution = begin(Job(problem, chosen, extras, start), folder, overwrite, follow)
    return verdict(solution, strict)


def verdict(solution: Solution, strict: bool) -> Solution:
    """Log the warnings, and raise if the run did not converge and ``strict`` is set."""
    # Advice on the resolution of an iterate that was cut short would mislead.
    if solution.record.comm.rank == 0 and solution.status != "interrupted":
        for warning in solution.warnings:
            logger.warning(warning)
    if strict and not solution.converged:
        raise NotConverged(f"{solution.status}: {solution.summary['reason']}", solution)
    return solution


@collective
def value_function(
    problem: Problem, t: float, density: FieldLike | None = None, **options: Any
) -> float:
    """Return V(q, t), the least cost from ``density`` at time ``t`` to the horizon. Collective.

    The costs stay those of ``problem``, and ``density`` defaults to its initial one. ``options``
    go to `solve`. For δV/δq = −φ, solve ``problem.restarted(t, density)`` and read its value.
    """
    require_problem(problem)
    if problem.steady:
        raise InputError('horizon: a steady state has no cost to go; read the field "value"')
    if checks.is_number(t) and t == problem.horizon:
        comm = options.get("comm") or MPI.COMM_WORLD
        settings = Settings(**{k: v for k, v in options.items() if k in vars(Settings())})
        game = Game(problem.restarted(problem.start, density), settings.replace(steps=1), comm)
        if game.exact:
            raise InputError("t: at the horizon an exact target has no finite value function")
        costs = game.equations.integrals(game.model.costs["terminal"], game.end_batch(game.initial))
        return float(game.grid.sum(costs.sum()))
    return solve(problem.restarted(t, density), **options).cost.total
