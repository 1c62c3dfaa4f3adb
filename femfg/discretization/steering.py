"""The cost as a function of the control alone, with the flow inside both passes.

The control is the best response to a potential p at each step's midpoint, α = ∇p as a rule:

    forward     ∂q/∂t + ∇·[(Tq + α) q] = DΔq
    backward    ∂φ/∂t + (Tq + α)·∇φ + DΔφ + T*(q∇φ) = L(α) + F′,    φ(T) = −G′

Nothing is frozen, so the work does not grow with the angle through which the flow turns.
"""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization import laws
from femfg.discretization.batch import Batch
from femfg.discretization.doors import apply
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Gradient, Response, SweepFailed
from femfg.discretization.laws import Plan, Valuation
from femfg.problem.controls import dot

_GAIN, _FLOOR = 10, 0.01
"""An exact target's penalty has this gain, wherever the target is above this share of the peak.
More makes its multiplier converge sooner, and the descent for each multiplier later."""


def forward(
    game: Game,
    potential: Array,
    accuracy: float,
    guess: Response | None,
    multiplier: Array | None = None,
) -> tuple[Response, Cost]:
    """Return the density under a control, with its own flow and prices, and its cost. Collective.

    Its value is still that of ``guess``. Given its ``multiplier``, an exact target is priced by
    an augmented Lagrangian.
    """
    value = guess.value if guess else 0 * game.still_density()
    response = Response(np.empty(0), value, game.blank(), own_flow=True, potential=potential)
    drive, frozen = game.drive(response), response.frozen
    response.density = game.transport(drive, accuracy, guess.density if guess else None)
    cost = game.price(response.density, drive, frozen)
    if multiplier is not None:
        miss, stiffness = _penalty(game, response.density)
        price = game.space.values(multiplier) + stiffness * miss
        frozen.terminal[:] = game.project(price)
        worth = game.grid.integrate((price - stiffness * miss / 2) * miss) * game.time.last
        cost = cost._replace(control=cost.control + float(worth.sum()))
    if not math.isfinite(cost.total):
        raise SweepFailed("the cost is not finite")
    return response, cost


def _penalty(game: Game, density: Array) -> tuple[Array, Array]:
    """Return q(T) − target at the points, and the weight of its square."""
    assert game.exact_target is not None
    target = game.space.values(game.exact_target)
    stiffness = 2 * game.temperature * _GAIN / (abs(target) + game.floor + _FLOOR * game.peak)
    return game.space.values(density[:, -1]) - target, stiffness


def shortfall(game: Game, response: Response) -> float:
    """Return about what it would still cost to meet an exact target. Collective."""
    miss, stiffness = _penalty(game, response.density)
    return float(game.grid.integrate(stiffness * miss**2).sum())


def adjoint(game: Game, response: Response, cost: Cost, accuracy: float) -> tuple[Cost, Gradient]:
    """Give a response from `forward` its value, and return J and its gradient. Collective.

    What the forward steps left unsolved is priced at φ and added, so J's error is of second order.
    """
    time, agents, potential, drive = (
        game.time,
        game.agents,
        response.potential,
        game.drive(response),
    )
    assert potential is not None

    def batch_of(steps: slice) -> Batch:
        return game.batch(time.density(response.density, steps), steps, response.frozen.flow)

    accuracy *= min(1.0, game.action(cost) / (game.temperature * game.mass))
    response.value = game.adjoint(
        response.frozen,
        lambda steps: Valuation(game, batch_of(steps), drive(steps), stirred=True),
        accuracy,
        response.value,
    )
    gap, load, sums = potential - time.value(response.value), np.empty(potential.shape), np.zeros(2)
    for steps in game.batches:
        batch, plan, weights = batch_of(steps), drive(steps), time.weights[:, steps, None]
        difference = plan.gate.change(gap[:, steps])
        push = agents.carrier(batch) * agents.answer_change(
            batch, np.asarray(plan.slope), difference
        )
        load[:, steps] = weights * (
            plan.gate.load(vector=push) + _shutting(game, batch, plan, gap[:, steps])
        )
        sums[0] += abs(dot(push, difference)).sum(axis=0) @ game.grid.weights @ time.widths[steps]
        defect = weights * imbalance(game, response.density, batch, plan, steps)
        sums[1] += np.vdot(defect, potential[:, steps] - gap[:, steps])
    square, unsolved = game.grid.sum(sums).tolist()
    return cost._replace(control=cost.control + unsolved), Gradient(load, gap, square)


def _shutting(game: Game, batch: Batch, plan: Plan, gap: Array) -> Array | float:
    """Return the gradient's part through the share by which the exits are shut."""
    if not plan.gate.openings:
        return 0.0
    load = np.zeros(gap.shape)
    for (rows, exits, *_, bend), crossing in plan.gate.crossings(laws.flux(game, batch, plan)):
        load[rows] = apply(exits.excess.T, crossing * bend * apply(exits.excess, gap[rows]))
    return load


def imbalance(game: Game, density: Array, batch: Batch, plan: Plan, steps: slice) -> Array:
    """Return the load by which some steps miss the forward equation, for each unit of time."""
    return game.space.form(game.time.change(density, steps)) - laws.growth(game, batch, plan)
