"""Estimating the cost's discretisation error, and where it arises."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization.analysis import dual_weighted_residual
from femfg.discretization.analysis.quadrature_error import DataError
from femfg.discretization.coupled.equations import Residual, residual_at
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Stage, SweepFailed
from femfg.driver import indicators
from femfg.driver.memory import require_memory
from femfg.driver.resolutions import halved_grids, pinned
from femfg.driver.solution import Solution
from femfg.errors import FemfgError
from femfg.mesh.bisect import refine_cells
from femfg.problem.domain import Box, Mesh
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.result.capture import restore_state

logger = logging.getLogger(__name__)
_ROUGH_ORDER = 2
"""The order in space at jumps, corners and the ends of doors. The true one is 1 or more."""
_REMAINDER, _NEGLIGIBLE = 0.5, 1e-9
"""The weighted residuals are believed up to a remainder of this share of the error or the scale."""

_LARGE = 0.01
"""An error over this share of the scale is beyond their linear correction."""
_NEGLIGIBLE_DATA, _SEEN = 1e-3, 0.03
"""The effect of unresolved data is known only to first order. So the mesh is refined until it
misses under this share of the scale, or of what it missed at first."""
_CLOSER, _MOST_CELLS, _SPARE_CELLS = 8, 2, 100
"""That takes at most so many halvings, and so many times the cells plus these."""

type Solve = Callable[[Problem, Settings, Solution | None], Solution]
"""Solves from an optional start and returns, converged or not."""


class NoEstimate(FemfgError):
    pass


class Estimate(NamedTuple):
    """The summary's ``error``, and the shares of its parts in the cells and on the steps."""

    table: dict[str, Any]
    cells: Array | None
    steps: Array | None
    unseen: dict[str, float]
    """What the grids in "space" and in "time" miss of the data."""
    nonsmooth: bool
    """Whether the solution may be singular somewhere."""


class _Finer:
    """The cost on a finer grid, by weighted residuals if they suit, or else by a solve."""

    def __init__(self, solution: Solution, axis: str, problem: Problem, settings: Settings) -> None:
        logger.info("estimating the error in %s", axis)
        require_memory(problem, settings, solution.record.comm)
        self._solution, self._axis, self.resolved = solution, axis, False
        game, state, data_error = _examined(solution, problem, settings, [axis])
        self.nonsmooth, first = data_error.nonsmooth, data_error.size(axis)
        most = _MOST_CELLS * problem.domain.cell_count + _SPARE_CELLS
        usual = settings.backend == "fem" and "duality_gap" not in solution.summary
        for _ in range(_CLOSER if usual and axis == "space" else 0):
            mesh, missed = game.grid.mesh, abs(data_error.total(axis))
            seen = data_error.size(axis) < max(
                _NEGLIGIBLE_DATA * solution.cost.scale, _SEEN * first
            )
            if seen or mesh.is_surface or mesh.cell_type == "quadrilateral":
                break
            mesh = refine_cells(mesh, missed > _SEEN * missed.max())[0]
            if len(mesh.cells) > most:
                break
            problem = problem.replace(domain=Mesh(mesh, comm=game.comm))
            game, state, data_error = _examined(solution, problem, settings, [axis])
        self.unseen = float(data_error.total(axis).sum())
        self._grids, self.cost, self.remainder = (problem, settings), solution.cost.total, math.inf
        self.shares: Array | None = None
        if usual:
            self._from_residuals(game, state)

    def _from_residuals(self, game: Game, state: Array) -> None:
        if not dual_weighted_residual.applies(game):
            return
        try:
            at = residual_at(game, state)
            self.cost, self.remainder, correction = dual_weighted_residual.estimate_cost(game, at)
        except SweepFailed:
            return
        self._locate(game, at, correction)

    def _locate(self, game: Game, at: Residual, correction: Array) -> None:
        if self._axis == "time":
            self.shares = indicators.by_step(game, at)
        else:
            self.shares = indicators.by_cell(game, at, correction, self._solution.record.basis)

    def solve(self, solve: Solve) -> None:
        logger.info("solving again, refined in %s", self._axis)
        finer, record = solve(*self._grids, self._solution), self._solution.record
        if not finer.converged:
            if self.remainder == math.inf:
                raise NoEstimate(f"the run refined in {self._axis} ended as {finer.status}")
            # The residuals still say where to refine, and their remainder counts as error.
            logger.info("it ended as %s. %s", finer.status, finer.summary["reason"])
            self.cost += math.copysign(self.remainder, self.cost - self._solution.cost.total)
            return
        self.cost, self.resolved = finer.cost.total, True
        if finer.settings.backend == "fem" and "duality_gap" not in finer.summary:
            game = Game(*self._grids, record.comm)
            game.stage = Stage(**finer.summary["stage"])
            state = restore_state(game, record)
            self._locate(game, residual_at(game, state), restore_state(game, finer.record) - state)


def estimate(solution: Solution, solve: Solve) -> Estimate:
    """Compare with half the cell size and with half the time step, and extrapolate. Collective."""
    problem, settings, cost = solution.problem, pinned(solution), solution.cost
    assert problem is not None
    gap = solution.summary.get("duality_gap")
    settings = settings if gap is None else settings.replace(method="convex")
    grids = halved_grids(problem, settings, solution.times)
    with threadpool_limits(1), np.errstate(all="ignore"):
        finer = {axis: _Finer(solution, axis, *grid) for axis, grid in grids.items()}
    change = sum(abs(cost.total - f.cost) for f in finer.values() if f.remainder < math.inf)
    for each in finer.values():
        others = max(change - each.remainder, 0.0)
        believed = each.remainder <= _REMAINDER * others + _NEGLIGIBLE * cost.scale
        if not believed or abs(cost.total - each.cost) > _LARGE * cost.scale:
            each.solve(solve)
    walls = not isinstance(problem.domain, Box) or any(c.boundaries for c in problem.crowds)
    nonsmooth = finer["space"].nonsmooth or walls or gap is not None
    smooth = 2 * settings.degree if settings.backend == "fem" else math.inf
    orders = {"space": _ROUGH_ORDER if nonsmooth else smooth, "time": 2}
    parts, shares, own = {"space": 0.0, "time": 0.0}, {}, None
    if solution.summary["health"].get("unseen_data"):
        own = _examined(solution, problem, settings, list(orders))[2]
    for axis, each in finer.items():
        unseen = np.zeros(1) if own is None else own.total(axis)
        change = cost.total - each.cost - each.unseen
        # What the grids miss of the data has no order, so only the rest is extrapolated.
        rest = np.clip(change + unseen.sum(), -abs(change), abs(change))
        parts[axis] = float(change + rest / (2 ** orders[axis] - 1))
        if each.shares is not None:
            found = each.shares + abs(unseen)
            shares[axis] = found / (found.sum() or 1.0)
    bias = solution.summary["health"].get("smoothing_bias", 0.0)
    parts["smoothing"] = bias * sum(solution.summary["cost_scales"])
    method = "re-solve" if any(each.resolved for each in finer.values()) else "adjoint"
    table = error_table(parts, cost, method, gap)
    sizes = {axis: 0.0 if own is None else own.size(axis) for axis in orders}
    return Estimate(table, shares.get("space"), shares.get("time"), sizes, nonsmooth)


def error_table(
    parts: dict[str, float], cost: Cost, method: str, gap: float | None = None
) -> dict[str, Any]:
    """Return the summary's ``error``, from parts that have signs and from a duality gap."""
    total = sum(parts.values())
    parts = parts | ({} if gap is None else {"iteration": gap})
    return {name: abs(part) for name, part in parts.items()} | {
        "total": abs(total),
        "relative": sum(map(abs, parts.values())) / (cost.scale or 1.0),
        "extrapolated": cost.total - total,
        "method": method,
    }


def _examined(
    solution: Solution, problem: Problem, settings: Settings, axes: list[str]
) -> tuple[Game, Array, DataError]:
    """Return a game, the solution's q and φ on it, and what it misses of the data."""
    game = Game(problem, settings, solution.record.comm)
    game.stage = Stage(**solution.summary["stage"])
    state = restore_state(game, solution.record)
    return game, state, DataError(game, lambda: (state[0], state[1]), solution.cost.scale, axes)


def record_estimate(solution: Solution, found: Estimate) -> None:
    """Put an estimate in the summary, and its part in space among the fields."""
    solution.summary["error"] = found.table
    if found.steps is not None:
        solution.summary["error_by_step"] = (found.steps * found.table["time"]).tolist()
    if found.cells is not None:
        field = indicators.error_field(solution.record, found.cells * found.table["space"])
        solution.record.series["error"] = field
