"""A Schrödinger bridge that is solved as far as a number of samples can tell, and checked."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.driver.memory import fit_history, require_memory
from femfg.driver.solution import Solution
from femfg.driver.sweeps import SoFar, Stop, run_sweeps
from femfg.errors import NotConverged
from femfg.particles import drawing
from femfg.particles.cells import Cells
from femfg.particles.ensemble import launch
from femfg.particles.settings import ParticleSettings
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_MISS = 0.3
"""∫|q(T) − target| is held to this over √N, which moves any probability by 0.15 / √N at most."""
_UNLIKELY = 1e-6


def cross(
    problem: Problem,
    settings: Settings,
    particles: ParticleSettings,
    start: Array | None,
    comm: MPI.Comm,
) -> Array:
    """Return where the particles end, or raise if that is not the target. Collective."""
    require_memory(problem, settings, comm)
    game = Game(problem, settings, comm)
    fit_history(game)
    cells, enough = Cells(game.space.basis), _MISS / np.sqrt(max(particles.count, 1000))

    def watch(number: int, entry: dict[str, Any], current: SoFar | None) -> None:
        if current is None:
            return
        # The solver's residual also asks for the cost, which converges far more slowly.
        record = current().record
        miss = cells.at_rule(cells.local(record.level("density", -1) - record.level("target", -1)))
        if (abs(miss) * cells.volumes).sum() < enough:
            raise Stop("The target is met.")

    solution = run_sweeps(game, observer=watch)
    if solution.status not in ("converged", "interrupted"):
        raise NotConverged(f"{solution.status}: {solution.summary['reason']}", solution)
    final = launch(solution, particles, start).final
    _require_target(solution, cells, final, particles.seed, start is not None)
    return final


def _require_target(solution: Solution, cells: Cells, final: Array, seed: int, given: bool) -> None:
    """Compare the samples with independent draws, since a coarse mesh can bend them unseen."""
    from scipy import stats

    problem, comm = solution.problem, solution.record.comm
    assert problem is not None and problem.target is not None
    density = drawing.of_field(cells, problem.target, 0, problem.horizon, comm)
    numbers = len(final) + np.arange(comm.rank, min(len(final), 100_000), comm.size)
    own = cells.positions(drawing.draw(cells, density, numbers, seed, comm))
    drawn = np.concatenate(comm.allgather(own))
    for axis, ours, theirs in zip("xy", final.T, drawn.T, strict=False):
        test = stats.ks_2samp(ours, theirs, method="asymp") if len(ours) > 10 else None
        if test is not None and test.pvalue < _UNLIKELY:
            inputs = "Check that the samples are normal with this mean and std. " if given else ""
            raise NotConverged(
                f"under-resolved: the samples' distribution function in {axis} is "
                f"{test.statistic:.2g} off the target's, which chance does not explain. {inputs}"
                "Give a domain with more cells, or more steps.",
                solution,
            )
