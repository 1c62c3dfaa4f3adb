"""Starting a large problem from its solution on a coarser discretisation."""

from __future__ import annotations

import logging

from mpi4py import MPI

from femfg.discretization.game import Game
from femfg.driver.memory import count_nodes
from femfg.driver.solution import Solution
from femfg.driver.sweeps import Observer, run_sweeps
from femfg.errors import InputError
from femfg.problem.domain import Box
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)
_WORTHWHILE = 8000
"""The number of nodes from which a coarse solve saves more than it costs."""
_FEWEST_STEPS = 50


def coarse_start(game: Game, observer: Observer) -> Solution | None:
    """Return a healthy solution with about a quarter of the nodes, if there is one. Collective."""
    settings = game.settings
    if not settings.coarse_start or settings.method != "anderson" or game.decoupled:
        return None
    kept = {"grading": game.time.grading, "damped_steps": game.time.damped}
    return _solve_coarser(game.problem, settings.replace(**kept), game.comm, observer)


def _solve_coarser(
    problem: Problem, settings: Settings, comm: MPI.Comm, observer: Observer
) -> Solution | None:
    if settings.backend != "fem" or count_nodes(problem, settings)[0] < _WORTHWHILE:
        return None
    try:
        if (coarser := _coarser(problem, settings)) is None:
            return None
        start = _solve_coarser(*coarser, comm, observer)
        game = Game(*coarser, comm)
    except InputError:
        # A small feature of the data may be lost on the coarser mesh.
        return None
    logger.info("solving first with %d unknowns and %d steps", game.space.dofs, game.time.steps)
    solution = run_sweeps(game, start, observer=observer)
    return solution if solution.converged and not solution.warnings else None


def _coarser(problem: Problem, settings: Settings) -> tuple[Problem, Settings] | None:
    steps = max(settings.steps // 2, min(settings.steps, _FEWEST_STEPS))
    settings = settings.replace(
        steps=steps,
        tolerance=max(settings.tolerance, 1e-3),
        max_sweeps=min(settings.max_sweeps, 300),
    )
    domain = problem.domain
    if domain.refine:
        return problem.replace(domain=domain.refined(-1)), settings
    if isinstance(domain, Box):
        cells = [max(-(-count // 2), min(count, 3)) for count in domain.cells]
        box = Box(domain.box, cells, periodic=domain.periodic, cell=domain.cell)
        return problem.replace(domain=box), settings
    if settings.degree > 1:
        return problem, settings.replace(degree=(settings.degree + 1) // 2)
    return None
