"""The best iterate of a run that fails, and the true cost of an iterate's control."""

from __future__ import annotations

import math
from dataclasses import replace

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Stage, SweepFailed
from femfg.iteration.iterate import Iterate

FORWARD_ACCURACY = 1e-6
_MET = 0.01
"""An exact target counts as met if it is missed by this share of the mass."""


def with_exact_target(game: Game, density: Array, cost: Cost) -> Cost:
    """Return a cost whose terminal part is infinite if an exact target is missed. Collective."""
    if game.exact_target is None:
        return cost
    miss = abs(game.space.values(density[:, -1] - game.exact_target)) @ game.grid.weights
    missed = (game.by_population(miss) > _MET * game.amounts).any()
    return cost._replace(terminal=math.inf) if missed else cost


def simulated(game: Game, iterate: Iterate, stage: Stage) -> Iterate | None:
    """Return an iterate with the density and the cost that its control has in a stage, if any.

    A method solves the forward equation only as well as its next step needs. Collective.
    """
    if game.problem.steady or iterate.method == "convex":
        return None
    game.stage, old = stage, iterate.response
    # A user's velocity operator has no frozen flow that a result could hold.
    own_flow = old.own_flow or not game.model.points[0].streams
    new = replace(old, frozen=old.frozen.like(old.frozen.vector.copy()), own_flow=own_flow)
    try:
        new.density = game.solve_fokker_planck(game.policy(new), FORWARD_ACCURACY, old.density)
    except SweepFailed:
        return None
    if own_flow:
        game.flow_states(new.density, new.frozen.flow)
    cost = game.evaluate(new.density, game.policy(new))
    if not math.isfinite(cost.total):
        return None
    cost = cost if iterate.converged else with_exact_target(game, new.density, cost)
    return replace(iterate, response=new, cost=cost, stage=stage)


class BestIterates:
    """Keeps each method's best iterate: the cheapest where the cost is minimised and can be known.

    Elsewhere the least residual counts.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        self._minimised = not (game.selfish or game.exact or game.problem.steady)
        self._kept: dict[str, Iterate] = {}

    def note(self, new: Iterate) -> None:
        def rank(iterate: Iterate) -> tuple[float, ...]:
            stage, by_cost = iterate.stage, self._minimised and iterate.method != "newton"
            merit = iterate.cost.total if by_cost else iterate.residual
            return stage.diffusion, -stage.weight, stage.smoothing, merit

        # The convex method goes on in the arrays of its iterate, so only its last one holds.
        old = self._kept.get(new.method)
        if old is None or new.method == "convex" or (not new.rejected and rank(new) <= rank(old)):
            self._kept[new.method] = new

    def choose(self, last: Iterate) -> tuple[Iterate, Iterate | None]:
        """Return the best for the problem as asked, and the same as `simulated`. Collective."""
        candidates = {id(each.response): each for each in (*self._kept.values(), last)}.values()
        by_cost = self._minimised and last.method != "convex"
        ranked = []
        for each in candidates:
            priced = simulated(self._game, each, Stage())
            merit: tuple[float, ...] = (each.stage.diffusion, -each.stage.weight, each.residual)
            if by_cost:
                merit = (priced.cost.total if priced else math.inf, *merit)
            ranked.append((merit, each, priced))
        return min(ranked, key=lambda entry: entry[0])[1:]
