"""Going on with the monotone scheme where the high-order one cannot serve, or has failed."""

from __future__ import annotations

from femfg.driver.resolutions import finer_in_space
from femfg.driver.solution import Solution
from femfg.driver.sweeps import UNBLAMED
from femfg.problem import monotonicity
from femfg.problem.domain import Box
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_AFFORDABLE = 1e6
"""The cells times the steps up to which the mesh is refined."""
_USELESS = 0.3
"""With an error of this share of the cost's scale, the game may well have no solution."""
_NEAR = 0.01
_OF_RESOLUTION = ("under-resolved", "stalled", "diverged")


def may_fall_back(problem: Problem, settings: Settings) -> bool:
    """Tell whether the scheme and the method were left open, and the monotone one would serve.

    It would smear a vortex beyond use, so a density with its own flow must ask for it.
    """
    free = settings.monotone is None and (settings.backend, settings.method) == ("fem", "auto")
    own_flow = problem.crowds[0].flow.coupled
    return free and not own_flow and not any(monotonicity.obstacles(problem))


def lacks_resolution(solution: Solution) -> bool:
    """Tell whether a run has failed, and not merely stalled next to its answer."""
    summary = solution.summary
    far = solution.residual > _NEAR or summary["stage"]["diffusion"] > 1
    blamed = UNBLAMED not in summary["reason"]
    return solution.status in _OF_RESOLUTION and (far or blamed)


def monotone_version(problem: Problem, settings: Settings) -> tuple[Problem, Settings]:
    """Return the game with about as many vertices as it had nodes, if that is affordable."""
    domain, steps = problem.domain, 1 if problem.steady else settings.steps
    room = (_AFFORDABLE / (domain.cell_count * max(steps, 10))) ** (1 / domain.probe.cell_dim)
    factor = int(min(settings.degree, room))
    if factor > 1:
        problem = finer_in_space(problem, settings, factor if isinstance(domain, Box) else 2)[0]
    return problem, settings.replace(monotone=True)


def shortcoming(solution: Solution) -> str | None:
    """Return why a monotone run cannot take the place of one that failed, if it cannot."""
    if solution.status not in ("converged", "inaccurate", "interrupted"):
        return f"ended as {solution.status} too"
    if solution.summary["health"].get("upwind_error", 0.0) > _USELESS:
        return "does not resolve the game either"
    return None


def announce(solution: Solution, cause: str) -> None:
    cells = len(solution.record.basis.mesh.cells)
    solution.summary["warnings"].insert(
        0,
        f"The high-order scheme {cause}, so this run took the monotone one, of first order, on "
        f"{cells:,} cells. Set discretization.monotone to choose the scheme yourself.",
    )
