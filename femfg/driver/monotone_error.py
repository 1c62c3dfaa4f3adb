"""The error of the monotone scheme, by Richardson's extrapolation of first order."""

from __future__ import annotations

import logging

import numpy as np

from femfg.arrays import Array
from femfg.discretization.monotone.analysis import truncation
from femfg.discretization.monotone.chain import MarkovChain
from femfg.driver.estimate import Estimate, NoEstimate, Solve, error_table
from femfg.driver.monotone import on_one_rank, serial_game
from femfg.driver.resolutions import halved_grids, pinned
from femfg.driver.solution import Solution
from femfg.parallel import on_root
from femfg.result.monotone import restore_chain

logger = logging.getLogger(__name__)


def estimate_monotone(solution: Solution, solve: Solve) -> Estimate:
    """Solve with half the cell size, and with half the time step. Collective."""
    problem, settings, comm = solution.problem, pinned(solution), solution.record.comm
    assert problem is not None
    grids = halved_grids(problem, settings, solution.times)
    parts = {"space": 0.0, "time": 0.0}
    for axis, grid in grids.items():
        logger.info("solving again, refined in %s", axis)
        if not (finer := solve(*grid, solution)).converged:
            raise NoEstimate(f"the run refined in {axis} ended as {finer.status}")
        parts[axis] = 2 * (solution.cost.total - finer.cost.total)
    scale = sum(solution.summary["cost_scales"])
    parts["smoothing"] = solution.summary["health"].get("smoothing_bias", 0.0) * scale
    serial = on_one_rank(solution, comm)
    cells, steps = on_root(comm, lambda: _shares(serial))
    table = error_table(parts, solution.cost, "re-solve")
    return Estimate(
        table, cells, None if problem.steady else steps, dict.fromkeys(parts, 0.0), True
    )


def _shares(solution: Solution) -> tuple[Array, Array]:
    """Return those of the cells and of the steps. They are largest at fronts and kinks."""
    assert solution.problem is not None
    with np.errstate(all="ignore"):
        chain = MarkovChain(serial_game(solution.problem, pinned(solution)))
        errors = truncation(chain, restore_chain(chain, solution.record))
    vertices = chain.space.vertices
    cells = (abs(errors.space).sum(axis=0) / np.bincount(vertices.ravel()))[vertices].sum(axis=1)
    steps = abs(errors.time).sum(axis=0)
    return cells / (cells.sum() or 1.0), steps / (steps.sum() or 1.0)
