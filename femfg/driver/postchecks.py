"""The checks that follow every solve: of its time steps, its control, and nonsmooth data."""

from __future__ import annotations

import contextlib

import numpy as np

from femfg.discretization.analysis.findings import (
    NEGATIVE_MASS,
    SPARE,
    TIME_ERROR,
    finer,
    needed_steps,
)
from femfg.discretization.analysis.model_warnings import model_warnings
from femfg.discretization.analysis.quadrature_error import DataError
from femfg.discretization.game import Game
from femfg.discretization.stepping.adaptive import MOST_STEPS
from femfg.driver.estimate import NoEstimate, Solve, estimate
from femfg.driver.simulation import simulate
from femfg.driver.solution import Solution
from femfg.errors import InputError, NotConverged
from femfg.problem.settings import Settings

ROUGH_ERROR = 5e-3
"""An estimate may be half the true error, and a run with no warning should be within 1 %."""
_SIMULATION_GAP = 0.01
"""The share of the cost's scale by which a simulation of a run's control may differ from it."""
_AFFORDABLE = 1e6
"""The unknowns in space and time, after halving the cells, up to which that takes a few seconds."""
_AT_THE_END = 10
"""A terminal cost that jumps is given so many times that. q follows its exponential, so its effect
may be far more than that of first order."""


def with_more_steps(solution: Solution) -> Settings | None:
    """Return settings whose steps follow the flow, if they were left open and are too long."""
    steps, error = solution.summary["steps"], solution.summary["health"].get("time_error", 0.0)
    finished = solution.status in ("converged", "under-resolved")
    if not (
        finished and solution.settings.follow_data and error > TIME_ERROR and steps < MOST_STEPS
    ):
        return None
    return solution.settings.replace(steps=min(needed_steps(steps, error), MOST_STEPS))


def check_control_cost(solution: Solution, game: Game) -> None:
    """Simulate the control of the convex method, whose equations are not a simulation's.

    A simulation meets no exact target, and needs diffusion to be accurate. Collective.
    """
    problem, summary = game.problem, solution.summary
    parabolic = all(crowd.diffusion for crowd in problem.crowds) and not problem.steady
    if not (solution.converged and "duality_gap" in summary and parabolic) or game.exact:
        return
    try:
        again = simulate(problem, solution, comm=game.comm, **vars(solution.settings))
    except (NotConverged, InputError):
        return
    if again.summary["health"]["negative_mass"] > NEGATIVE_MASS:
        return
    endings = [f"_{crowd.name}" * bool(crowd.name) for crowd in problem.crowds]
    costs = [[run.summary[f"cost{e}"]["total"] for e in endings] for run in (solution, again)]
    gaps = abs(np.subtract(*np.array(costs, dtype=float))) / summary["cost_scales"]
    gap = summary["health"]["simulation_gap"] = float(np.nan_to_num(gaps).max())
    if gap > _SIMULATION_GAP:
        summary["warnings"].append(
            f"In a simulation the control costs {again.cost.total:.6g}, which differs by {gap:.2g} "
            f"of the scale, over the limit {_SIMULATION_GAP:g}. "
            f"{finer(game, SPARE * gap / _SIMULATION_GAP)}."
        )


def check_nonsmooth_error(
    solution: Solution, game: Game, data_error: DataError, solve: Solve
) -> None:
    """Estimate the error of a small run with rough data that nothing else has warned of.

    A rule may well integrate a jump, while the elements miss the kink that it makes. Collective.
    """
    work = game.space.dofs * game.time.steps * 2**game.grid.mesh.cell_dim
    most = _AFFORDABLE * (_AT_THE_END if data_error.nonsmooth_terminal else 1)
    if not solution.converged or work > most or set(solution.warnings) - set(model_warnings(game)):
        return
    swirls = game.coupled and game.grid.mesh.cell_dim > 1
    if swirls or "duality_gap" in solution.summary:  # Finer solves would take far longer.
        return
    # This is an alarm that no one asked for, so its failure is none.
    with contextlib.suppress(NoEstimate, InputError):
        error = estimate(solution, solve).table
        health = solution.summary["health"]
        # Agents may gather at a feature that the grids miss, so it counts once more.
        relative = error["relative"] * solution.cost.scale / sum(solution.summary["cost_scales"])
        size = health["rough_error"] = relative + health["unseen_data"]
        if size > ROUGH_ERROR:
            grid = "cells" if error["space"] > error["time"] else "time steps"
            solution.summary["warnings"].append(
                f"The {grid} do not resolve what the data's jumps or narrow features do: the cost "
                f"may be off by {size:.2g} of its scale. Ask for an accuracy, "
                "which refines where that arises."
            )
