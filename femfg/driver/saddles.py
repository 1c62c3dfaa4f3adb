"""Telling what kind of optimum a solution is, and leaving a saddle point."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization.analysis.hessian import FLAT, LowestEigenpair, least_curvature
from femfg.discretization.game import Game
from femfg.discretization.interface import SweepFailed
from femfg.driver.solution import Solution
from femfg.driver.sweeps import Observer, run_sweeps
from femfg.iteration.mixing import history_depth
from femfg.mesh import MeshData
from femfg.result.capture import capture, restore

logger = logging.getLogger(__name__)
_DESCENTS, _PRODUCTS = 4, 40
"""The most saddles that are left in turn, and the most sweeps of one test."""
_PLACES, _SYMMETRIC = 60, 2e-3
"""A density has a symmetry if at so many places it keeps it to this share of its peak. That allows
for the noise of the iteration, which a fast flow magnifies."""
_LARGE, _SYMMETRIC_IF_LARGE = 1e6, 1e-5
"""Over so many nodes × steps the test takes minutes, and is made only for a symmetry this exact."""
_SHIFT = 0.381966
"""A share of a period that is no simple fraction."""


def classify_optimum(
    game: Game, solution: Solution, observer: Observer, poll: Callable[[], None]
) -> Solution:
    """Return the solution or a better one, with ``optimum`` in its summary. Collective."""
    steered = game.coupled or game.depends_on_density
    if game.decoupled or (game.convex_costs and not steered):
        solution.summary["optimum"] = "convex"
        return solution
    solution.summary["optimum"], asked = "not tested", game.settings.saddle_test
    if reason := _obstacle(game):
        solution.summary["warnings"] += [f"No saddle test was made: {reason}."] * (
            asked == "always"
        )
        return solution
    if asked == "never" or (asked == "auto" and game.convex_costs and not _symmetric(solution)):
        return solution
    size = game.space.dofs * game.time.steps * len(game.initial)
    # Each product is kept, in no more memory than descent's own history takes.
    sweeps, most = 0, min(_PRODUCTS, 2 * history_depth(size, game.history))
    for left in reversed(range(_DESCENTS + 1)):
        logger.info("testing for a saddle point")
        try:
            with threadpool_limits(1):
                lowest = least_curvature(game, restore(game, solution.record), most, poll)
        except SweepFailed as failure:
            solution.summary["warnings"].append(f"The saddle test failed, as {failure}.")
            break
        sweeps += lowest.sweeps
        solution.summary |= {"curvature": lowest.curvature, "curvature_sweeps": sweeps}
        if lowest.lower is None or not left or game.settings.method not in ("auto", "descent"):
            _judge(solution, lowest)
            break
        logger.info("leaving a saddle point of cost %.8g", solution.cost.total)
        solution = _descend(game, solution, lowest, observer)
        if not solution.converged:
            break
    return solution


def _obstacle(game: Game) -> str | None:
    if game.selfish:
        return "selfish players minimise no common cost"
    if game.problem.steady or game.exact:
        return "it takes neither a steady state nor an exact target"
    return 'it needs the scheme "midpoint"' if game.settings.scheme == "imex" else None


def _judge(solution: Solution, lowest: LowestEigenpair) -> None:
    if lowest.curvature >= -FLAT:
        solution.summary["optimum"] = "local minimum" if lowest.settled else "not tested"
        return
    advice = "Start from a solution with less symmetry, or lower solver.tolerance"
    if solution.settings.method not in ("auto", "descent"):
        advice = 'With solver.method = "auto" the run goes on down'
    solution.summary["optimum"] = "saddle point"
    solution.summary["warnings"].append(
        f"This is a saddle point and no minimum: the cost has a curvature of "
        f"{lowest.curvature:.2g} in one direction. {advice}."
    )


def _descend(game: Game, saddle: Solution, lowest: LowestEigenpair, observer: Observer) -> Solution:
    """Go on by descent, as the other methods would be drawn back to the saddle."""
    assert lowest.lower is not None
    start = Solution(game.problem, game.settings, capture(game, lowest.lower), saddle.summary)
    solution = run_sweeps(game, start, resuming=True, observer=observer, methods=["descent"])
    solution.summary["optimum"] = "not tested"
    solution.summary["saddle_costs"] = [*saddle.summary.get("saddle_costs", ()), saddle.cost.total]
    return solution


def _symmetric(solution: Solution) -> bool:
    """Tell whether the density has kept a symmetry of the domain, which no sweep can break."""
    record, basis, mesh = solution.record, solution.record.basis, solution.record.basis.mesh
    levels = [record.at("density", t) for t in solution.times[[len(solution.times) // 2, -1]]]
    densities, random = np.vstack(levels).T, np.random.default_rng(0)
    # The places are taken where the density is, since an empty region has every symmetry.
    weights = abs(densities).sum(axis=1)[basis.cell_dofs].mean(axis=1) + np.finfo(float).tiny
    cells = np.searchsorted(np.cumsum(weights), random.random(_PLACES) * weights.sum())
    points = mesh.map(0.9 * basis.element.points.mean(axis=0, keepdims=True), cells)[0][:, 0]
    places = np.array([points, *_images(mesh, points)])
    holders, reference = basis.locator.locate(places.reshape(-1, places.shape[2]), nearest=True)
    values = (basis.value_matrix(holders, reference) @ densities).reshape(
        len(places), _PLACES, 2, -1
    )
    # A symmetry may also swap the populations.
    values = np.sort(values, axis=3).reshape(len(places), -1)
    share = _SYMMETRIC_IF_LARGE if basis.size * len(solution.times) > _LARGE else _SYMMETRIC
    return bool(abs(values[1:] - values[0]).max(axis=1).min() <= share * abs(values[0]).max())


def _images(mesh: MeshData, points: Array) -> Iterator[Array]:
    """Yield them under shifts along the periods, and mirrors and half turns about the centre."""
    yield from (points + _SHIFT * period for period in mesh.periods)
    centre = mesh.bounds.mean(axis=1)
    for flips in list(np.ndindex((2,) * len(centre)))[1:]:
        yield centre + (points - centre) * (-1) ** np.array(flips)
