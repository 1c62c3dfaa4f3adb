"""Estimating the cost's discretisation error, and refining until it is small."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from femfg.discretization.interface import Stage
from femfg.discretization.spectral.space import mode_counts
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.problem.domain import Box
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)
_ROUNDS = 8
_ROUGH_ORDER = 2
"""The order in space where the density may jump, whatever the degree."""

type Solve = Callable[[Problem, Settings, Solution | None], Solution]
"""Solves from an optional start and returns, converged or not."""


class _NoEstimate(Exception):
    pass


def with_error_estimate(solution: Solution, solve: Solve) -> Solution:
    """Add ``error`` to a converged solution's summary, or a warning that says why not."""
    try:
        solution.summary["error"] = _estimate(solution, solve)
    except (_NoEstimate, InputError) as failure:
        solution.summary["warnings"].append(f"The error could not be estimated: {failure}")
    return solution


def _estimate(solution: Solution, solve: Solve) -> dict[str, Any]:
    """Solve again with half the cell size, and with half the time step, and extrapolate."""
    problem, cost = solution.problem, solution.cost
    assert problem is not None
    settings = solution.settings.replace(
        **{key: solution.summary.get(key, 0) for key in ("grading", "damped_steps", "layer")}
    )

    gap = solution.summary.get("duality_gap")
    settings = settings if gap is None else settings.replace(method="convex")

    def excess(what: str, other: tuple[Problem, Settings], order: float) -> float:
        logger.info("estimating the error in %s", what)
        finer = solve(*other, solution)
        if not finer.converged:
            raise _NoEstimate(f"the run refined in {what} ended as {finer.status}")
        return (cost.total - finer.cost.total) / (1 - 0.5**order)

    order = 2 * settings.degree if settings.backend == "fem" else math.inf
    halved = settings.replace(steps=2 * settings.steps)
    order = order if gap is None else _ROUGH_ORDER
    parts = {
        "space": excess("space", _finer_in_space(problem, settings, 2), order),
        "time": 0.0 if problem.steady else excess("time", (problem, halved), 2),
        "smoothing": solution.summary["health"].get("smoothing_bias", 0.0) * cost.scale,
    }
    total, scale = sum(parts.values()), cost.scale or 1.0
    parts |= {} if gap is None else {"iteration": gap}
    return {name: abs(part) for name, part in parts.items()} | {
        "total": abs(total),
        "relative": sum(map(abs, parts.values())) / scale,
        "extrapolated": cost.total - total,
    }


def _finer_in_space(
    problem: Problem, settings: Settings, factor: float
) -> tuple[Problem, Settings]:
    domain = problem.domain
    if settings.backend == "spectral":
        modes = [2 * math.ceil(factor * count / 2) for count in mode_counts(domain, settings)]
        return problem, settings.replace(modes=modes)
    if isinstance(domain, Box) and factor != 2:
        cells = [math.ceil(factor * count) for count in domain.cells]
        return problem.replace(domain=replace(domain, cells=cells)), settings
    return problem.replace(domain=domain.refined()), settings


def refine_to(accuracy: float, first: Solution, solve: Solve, advance: Solve) -> Solution:
    """Refine until the estimated error is under ``accuracy`` × the cost's scale.

    ``advance`` makes the runs that may become the answer, and ``solve`` those that test them.
    If the accuracy is out of reach, the status of the best run is "inaccurate".
    """
    solution, reason = first, f"it was not met in {_ROUNDS} rounds of refinement"
    for remaining in reversed(range(_ROUNDS)):
        if solution.status in ("interrupted", "max-sweeps"):
            return solution
        if solution.converged:
            error = with_error_estimate(solution, solve).summary.get("error")
            if error is not None and error["relative"] <= accuracy:
                return solution
        if not remaining:
            break
        try:
            solution = advance(
                *_refined(solution, accuracy), solution if solution.converged else None
            )
        except InputError as refusal:
            reason = str(refusal)
            break
    if solution.converged:
        reason = f"The accuracy {accuracy:g} is out of reach: {reason}."
        solution.summary |= {"status": "inaccurate", "reason": reason}
    return solution


def _refined(solution: Solution, accuracy: float) -> tuple[Problem, Settings]:
    """Return the next resolution: each part of the error gets its share of the accuracy."""
    problem, settings = solution.problem, solution.settings
    assert problem is not None
    if (error := solution.summary.get("error")) is None:
        if not solution.converged and set(solution.warnings) <= set(
            problem.domain.data.warnings
        ).union(*(c.flow.warnings for c in problem.crowds)):
            raise InputError("the run fails for another cause than its resolution")
        return _finer_in_space(problem, settings.replace(steps=2 * settings.steps), 2)
    allowed = accuracy * solution.cost.scale
    if (over := error["time"] / (0.4 * allowed)) > 1:
        settings = settings.replace(steps=math.ceil(settings.steps * min(1.1 * over**0.5, 8)))
    if (over := error["smoothing"] / (0.15 * allowed)) > 1:
        if Stage(**solution.summary["stage"]).soft:
            # The run kept a larger smoothing than it was asked for, as its tails were noisy.
            return _finer_in_space(problem, settings, 2)
        settings = settings.replace(smoothing=settings.smoothing / (2 * over))
    if (over := error.get("iteration", 0.0) / (0.3 * allowed)) > 1:
        settings = settings.replace(method="convex", tolerance=solution.residual / over)
    if (over := error["space"] / (0.4 * allowed)) > 1:
        if settings.backend == "fem" and settings.degree < 3 and over > 4**settings.degree:
            return problem, settings.replace(degree=settings.degree + 1)
        factor = min(max(1.1 * over ** (0.5 / settings.degree), 1.25), 2)
        problem, settings = _finer_in_space(problem, settings, factor)
    return problem, settings
