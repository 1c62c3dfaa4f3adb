"""The cost as a function of the control alone, and its gradient by the adjoint method.

The control is the best response to a potential p at each step's midpoint, α = ∇p as a rule:

    forward     ∂q/∂t + ∇·[(Tq + α) q] = DΔq
    backward    ∂φ/∂t + (Tq + α)·∇φ + DΔφ + T*(q∇φ) = L(α) + F′,    φ(T) = −G′

Nothing is frozen, so the work does not grow with the angle through which the flow turns.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Gradient, Response, SweepFailed
from femfg.discretization.operators import PolicyEvaluation
from femfg.discretization.quantities import CHANGE, CHANGE_GRADIENTS, LIFTING
from femfg.discretization.residual import missed_cost
from femfg.discretization.scales import actions
from femfg.discretization.space import apply
from femfg.problem.terms import dot
from femfg.symbolic.batch import Batch

_GAIN, _FLOOR = 10, 0.01
"""An exact target's penalty has this gain, wherever the target is above this share of the peak.
More makes its multiplier converge sooner, and the descent for each multiplier later."""


class ReducedFunctional:
    """Every method is collective."""

    def __init__(self, game: Game) -> None:
        self._game = game

    def potential_of(self, response: Response) -> Array:
        known = response.potential
        return self._game.time.value(response.value) if known is None else known

    def forward(
        self,
        potential: Array,
        accuracy: float,
        guess: Response | None,
        multiplier: Array | None = None,
    ) -> tuple[Response, Cost]:
        """Return the density under a control, with its own mean fields, and its cost.

        Its value is still that of ``guess``. Given its ``multiplier``, an exact target enters as
        an augmented Lagrangian.
        """
        game = self._game
        value = guess.value if guess else 0 * game.still_density()
        response = Response(np.empty(0), value, game.blank(), own_flow=True, potential=potential)
        policy = game.policy(response)
        response.density = game.solve_fokker_planck(
            policy, accuracy, guess.density if guess else None
        )
        cost = game.evaluate(response.density, policy, response.frozen)
        if multiplier is not None:
            miss, stiffness = self._penalty(response.density)
            slope = game.space.values(multiplier) + stiffness * miss
            response.frozen.terminal[:] = game.project(slope)
            penalty = game.grid.integrate((slope - stiffness * miss / 2) * miss) * game.time.last
            cost = cost._replace(control=cost.control + float(penalty.sum()))
        if not math.isfinite(cost.total):
            raise SweepFailed("the cost is not finite")
        return response, cost

    def _penalty(self, density: Array) -> tuple[Array, Array]:
        """Return q(T) − target at the points, and the weight of its square."""
        game = self._game
        assert game.exact_target is not None
        target = game.space.values(game.exact_target)
        least = (game.floor + _FLOOR * game.peaks)[:, 0]
        stiffness = 2 * game.value_scales[:, 0] * _GAIN / (abs(target) + least)
        return game.space.values(density[:, -1]) - target, stiffness

    def shortfall(self, response: Response) -> tuple[float, float]:
        """Return the size of an exact target's miss, and the residual that its cost stands for."""
        game, (miss, stiffness) = self._game, self._penalty(response.density)
        action = actions(game, response)
        square = game.by_population((stiffness * miss**2) @ game.grid.weights) / action
        return math.sqrt(square.max()), missed_cost(game, response, action)

    def adjoint(self, response: Response, cost: Cost, accuracy: float) -> tuple[Cost, Gradient]:
        """Give a response from `forward` its value, and return J and its gradient.

        The Fokker–Planck residual is tested with φ and added, so J's error is of second order.
        """
        game, time = self._game, self._game.time
        density, flow, policy = response.density, response.frozen.flow, game.policy(response)

        def batch_of(steps: slice) -> Batch:
            return game.batch(time.density(density, steps), steps, policy(steps), flow)

        action = actions(game, response)
        accuracy *= min(1.0, (action / (game.value_scales * game.amounts)).min())
        operator = game.stepwise(partial(PolicyEvaluation, coupled=True), batch_of)
        response.value = game.backward(response.frozen, operator, accuracy, response.value)
        potential = self.potential_of(response)
        gap = potential - time.value(response.value)
        load, squares, unsolved = np.empty(gap.shape), np.zeros(len(gap)), 0.0
        for steps, batch in game.batches_of(density, policy, flow):
            batch[CHANGE] = gap[:, steps]
            weights, flux = time.weights[:, steps, None], game.equations.flux_change(batch)
            load[:, steps] = weights * (batch[LIFTING].load(vector=flux) + self._at_exits(batch))
            square = abs(dot(flux, batch[CHANGE_GRADIENTS]))
            squares += square @ game.grid.weights @ time.widths[steps]
            defect = weights * game.forward_residual(density, steps, batch)
            unsolved += np.vdot(defect, potential[:, steps] - gap[:, steps])
        squares = game.by_population(squares)
        gradient = Gradient(load, gap, float(squares.sum()), math.sqrt((squares / action).max()))
        return cost._replace(control=cost.control + float(game.grid.sum(unsolved))), gradient

    def _at_exits(self, batch: Batch) -> Array | float:
        """Return the gradient's part through the share of each exit that acts as a wall."""
        if not self._game.boundaries.exits:
            return 0.0
        gap = batch[CHANGE]
        load, flux = np.zeros(gap.shape), self._game.equations.flux(batch)
        for (rows, exits, *_, share_slope), crossing in batch[LIFTING].crossings(flux):
            load[rows] = apply(
                exits.excess.T, crossing * share_slope * apply(exits.excess, gap[rows])
            )
        return load
