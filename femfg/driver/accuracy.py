"""Refining, where the error arises, until it is small."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Stage
from femfg.driver.estimate import Estimate, NoEstimate, Solve, estimate, record_estimate
from femfg.driver.resolutions import finer_in_space, finer_in_time, pinned, with_steps_cut
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.bisect import refine_cells
from femfg.problem.domain import Mesh
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_ROUNDS, _UNIFORM_ROUNDS = 30, 7
"""The most refinements, and the most with no estimate to guide them. A corner may need twenty."""
_SPACE, _TIME, _SMOOTHING, _ITERATION = 0.4, 0.4, 0.15, 0.3
"""The share of the accuracy at which each part of the error aims."""
_BULK, _FEW = 0.8, 0.3
"""The cells with this share of the error are refined, if they are under that share of all."""
_GAIN = 0.75
"""After a round that leaves more of the monotone scheme's error, all cells are refined."""
_MOST_CUTS, _FEWER_STEPS = 8, 0.7
"""A step is cut into at most so many. Single steps are cut if that needs this share of them."""


def with_error_estimate(solution: Solution, solve: Solve) -> Estimate | None:
    """Add ``error`` to a converged solution's summary, or a warning that says why not."""
    method = estimate
    if solution.settings.monotone:
        # It loads DOLFINx, which the spectral backend does without.
        from femfg.driver.monotone_error import estimate_monotone as method
    try:
        found = method(solution, solve)
    except (NoEstimate, InputError) as failure:
        solution.summary["warnings"].append(f"The error could not be estimated: {failure}")
        return None
    record_estimate(solution, found)
    return found


def refine_to(accuracy: float, first: Solution, solve: Solve, advance: Solve) -> Solution:
    """Refine until the estimated error is under ``accuracy`` × the cost's scale.

    ``advance`` makes the runs that may become the answer, and ``solve`` those that test them.
    If the accuracy is out of reach, the status of the best run is "inaccurate".
    """
    solution, blind, before = first, 0, np.inf
    for rounds in range(_ROUNDS + 1):
        if solution.status in ("interrupted", "max-sweeps"):
            return solution
        found = with_error_estimate(solution, solve) if solution.converged else None
        if found is not None and max(found.table["relative"], _unseen(solution)) <= accuracy:
            return solution
        blind += found is None or found.cells is None
        if found is not None and solution.settings.monotone:
            # An error of first order arises everywhere, and is left once the fronts are refined.
            stuck, before = found.table["space"] > _GAIN * before, found.table["space"]
            found = found._replace(cells=None) if stuck else found
        reason = f"it was not met in {rounds} rounds of refinement"
        if rounds == _ROUNDS or blind > _UNIFORM_ROUNDS:
            break
        try:
            finer = _uniformly(solution) if found is None else _refined(solution, found, accuracy)
            solution = advance(*finer, solution if solution.converged else None)
        except InputError as refusal:
            reason = str(refusal)
            break
    if solution.converged:
        reason = f"The accuracy {accuracy:g} is out of reach: {reason}."
        solution.summary |= {"status": "inaccurate", "reason": reason}
    return solution


def _unseen(solution: Solution) -> float:
    """What the grids miss of the data may cancel other errors, but only by luck."""
    return float(solution.summary["health"].get("unseen_data", 0.0))


def _uniformly(solution: Solution) -> tuple[Problem, Settings]:
    problem = solution.problem
    assert problem is not None
    if not solution.converged and set(solution.warnings) <= set(problem.domain.data.warnings).union(
        *(c.flow.warnings for c in problem.crowds)
    ):
        raise InputError("the run fails for another cause than its resolution")
    return finer_in_space(problem, finer_in_time(_same_steps(solution), solution.times, 2), 2)


def _same_steps(solution: Solution) -> Settings:
    """Keep levels of its own. A regular grid may still suit its ends to the finer mesh."""
    settings = pinned(solution)
    return settings if settings.times else solution.settings.replace(follow_data=False)


def _refined(solution: Solution, found: Estimate, accuracy: float) -> tuple[Problem, Settings]:
    """Return the next resolution: each part of the error gets its share of the accuracy."""
    problem, settings, error = solution.problem, _same_steps(solution), found.table
    assert problem is not None
    allowed = accuracy * solution.cost.scale
    if (over := max(error["time"], found.unseen["time"]) / (_TIME * allowed)) > 1:
        settings = _shorter_steps(solution, settings, found.steps, over)
    if (over := error["smoothing"] / (_SMOOTHING * allowed)) > 1:
        if Stage(**solution.summary["stage"]).soft:
            # The run kept a larger smoothing than it was asked for, as its tails were noisy.
            return finer_in_space(problem, settings, 2)
        settings = settings.replace(smoothing=settings.smoothing / (2 * over))
    if (over := error.get("iteration", 0.0) / (_ITERATION * allowed)) > 1:
        settings = settings.replace(method="convex", tolerance=solution.residual / over)
    if (over := max(error["space"], found.unseen["space"]) / (_SPACE * allowed)) <= 1:
        return problem, settings
    if (mesh := _smaller_cells(problem.domain.data, found, over)) is not None:
        return problem.replace(domain=Mesh(mesh, comm=solution.record.comm)), settings
    if settings.monotone:
        return finer_in_space(problem, settings, min(max(1.1 * over, 1.25), 2))
    if settings.backend == "fem" and settings.degree < 3 and over > 4**settings.degree:
        return problem, settings.replace(degree=settings.degree + 1)
    return finer_in_space(
        problem, settings, min(max(1.1 * over ** (0.5 / settings.degree), 1.25), 2)
    )


def _shorter_steps(
    solution: Solution, settings: Settings, shares: Array | None, over: float
) -> Settings:
    """Divide the error in time by ``over``.

    In a scheme of order p, a step that is cut into k keeps 1/kᵖ of its part.
    """
    order = 1 if settings.monotone else 2
    factor = min(1.1 * over ** (1 / order), _MOST_CUTS)
    if shares is not None and shares.any():
        # A step's part may be small only because it changes sign there.
        roots = np.convolve(shares, [0.25, 0.5, 0.25])[1:-1] ** (1 / (order + 1))
        counts = np.ceil(roots * (over * roots.sum()) ** (1 / order))
        counts = np.clip(counts, 1, _MOST_CUTS).astype(int)
        if settings.times or counts.mean() < _FEWER_STEPS * factor:
            return with_steps_cut(pinned(solution), solution.times, counts)
    return finer_in_time(settings, solution.times, factor)


def _smaller_cells(mesh: MeshData, found: Estimate, over: float) -> MeshData | None:
    """Refine the cells at fault, unless the whole mesh is.

    Quadrilaterals are the better cells, so only a singularity is worth turning them to triangles.
    """
    if (
        found.cells is None
        or mesh.is_surface
        or (mesh.cell_type == "quadrilateral" and not found.nonsmooth)
    ):
        return None
    falling = np.sort(found.cells)[::-1]
    # Halving a cell at a singularity may only halve its error.
    last = np.searchsorted(np.cumsum(falling), min(_BULK, 2 * (1 - 1 / over) + 0.2))
    # Mirror images differ by rounding, which must not decide.
    marked = found.cells >= 0.99 * falling[min(int(last), len(falling) - 1)]
    return refine_cells(mesh, marked)[0] if marked.mean() < _FEW else None
