"""The price of anarchy: what selfish players pay, over what a planner would."""

from __future__ import annotations

import logging

from femfg.driver.estimate import Solve
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.problem.problem import Problem

logger = logging.getLogger(__name__)
_DISCOUNTED = (
    "The price of anarchy compares the steady costs of a unit of time, which a planner with a "
    "discount does not minimise. So it may be under 1. For the ratio of what is minimised, give a "
    "horizon of several times 1/discount."
)
_LOCAL = (
    "The planner pays more than the selfish players, so its answer is no global minimum, and the "
    "price of anarchy is too low. Solve for the planner from another start."
)
_SLACK = 1e-3


def with_other_players(problem: Problem) -> Problem:
    """Return the same game with the other kind of players."""
    players = "cooperative" if problem.players == "selfish" else "selfish"
    tables = {name: {**own, "players": players} for name, own in problem.populations.items()}
    try:
        return problem.replace(players=players, populations=tables)
    except InputError as error:
        raise InputError(f"price_of_anarchy: needs {players} players too, but {error}") from None


def add_anarchy(solution: Solution, solve: Solve) -> None:
    """Add both costs and their ratio to a converged solution's summary. Collective.

    If the other game does not converge, the status says so.
    """
    assert solution.problem is not None
    problem, summary = with_other_players(solution.problem), solution.summary
    logger.info("solving for %s players", problem.players)
    method = solution.settings.method if solution.settings.method == "newton" else "auto"
    settings = solution.settings.replace(method=method, mu=None, mu_grid=None, first_guess="free")
    other = solve(problem, settings, solution)
    if not other.converged:
        reason = f"The game of {problem.players} players is not solved. {other.summary['reason']}"
        summary |= {"status": other.status, "reason": reason}
        return
    new = [warning for warning in other.warnings if warning not in solution.warnings]
    summary["warnings"] += [f"With {problem.players} players: {warning}" for warning in new]
    costs = {solution.problem.players: summary["cost"], problem.players: other.summary["cost"]}
    selfish, planned = (costs[players]["total"] for players in ("selfish", "cooperative"))
    summary["players"] = costs
    # A ratio to a cost that is not positive says nothing.
    summary["price_of_anarchy"] = selfish / planned if planned > 0 else None
    if problem.steady and any(crowd.discount for crowd in problem.crowds):
        summary["warnings"].append(_DISCOUNTED)
    elif selfish < planned - _SLACK * sum(summary["cost_scales"]):
        summary["warnings"].append(_LOCAL)
