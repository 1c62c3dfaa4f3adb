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
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Gradient, Response, SweepFailed
from femfg.problem.controls import Held, Motion, dot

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
    frozen = game.blank()

    def carrier(steps: slice) -> Array:
        slope = game.space.gradients(potential[:, steps])
        return game.motion(frozen, steps).velocity(slope)

    def without_own_flow(steps: slice) -> Array:
        given = game.velocity.given(game.time.middles[steps])
        motion = Motion(game.control, None if given is None else given[:, None])
        return motion.velocity(game.space.gradients(potential[:, steps]))

    density = game.transport(
        without_own_flow, accuracy, guess.density if guess else None, add_own=True
    )
    frozen.flow[:] = game.flow_states(density)
    cost = game.price(density, carrier, frozen, frozen.flow)
    if multiplier is not None:
        miss, stiffness = _penalty(game, density)
        price = game.space.values(multiplier) + stiffness * miss
        frozen.terminal[:] = game.project(price)
        worth = game.grid.integrate((price - stiffness * miss / 2) * miss).sum()
        cost = cost._replace(control=cost.control + float(worth))
    if not math.isfinite(cost.total):
        raise SweepFailed("the cost is not finite")
    value = guess.value if guess else np.zeros(density.shape)
    return Response(density, value, frozen, own_flow=True, potential=potential), cost


def _penalty(game: Game, density: Array) -> tuple[Array, Array]:
    """Return q(T) − target at the points, and the weight of its square."""
    assert game.exact_target is not None
    target = game.space.values(game.exact_target)
    stiffness = 2 * game.diffusion * _GAIN / (abs(target) + _FLOOR * game.peak)
    return game.space.values(density[:, -1]) - target, stiffness


def shortfall(game: Game, response: Response) -> float:
    """Return about what it would still cost to meet an exact target. Collective."""
    miss, stiffness = _penalty(game, response.density)
    return float(game.grid.integrate(stiffness * miss**2).sum())


def adjoint(game: Game, response: Response, cost: Cost, accuracy: float) -> tuple[Cost, Gradient]:
    """Give a response from `forward` its value, and return J and its gradient. Collective.

    What the forward steps left unsolved is priced at φ and added, so J's error is of second order.
    """
    space, time, potential = game.space, game.time, response.potential
    assert potential is not None

    def motion(step: int) -> Held:
        steps, slope = slice(step, step + 1), space.gradients(potential[:, step])
        u = game.velocity.total(response.frozen.flow[steps], time.middles[steps])
        held = Motion(game.control, u).linearised(slope)
        if not game.velocity.coupled:
            return held
        # The prices hold T*(q∇p) already.
        q = space.values(time.density(response.density, steps)[:, 0])
        return held._replace(stirring=lambda phi: stirring(game, q, phi - slope))

    response.value = game.adjoint(response.frozen, motion, accuracy, response.value)
    gap, load, sums = potential - time.value(response.value), np.empty(potential.shape), np.zeros(2)
    for steps in game.batches:
        q, widths = space.values(time.density(response.density, steps)), time.widths[steps, None]
        slope, difference = space.gradients(potential[:, steps]), space.gradients(gap[:, steps])
        push = game.control.response_change(slope, difference)
        load[:, steps] = widths * space.load(vector=q * push)
        sums[0] += (widths * abs(q) * dot(push, difference)).sum(axis=(0, 1)) @ game.grid.weights
        flux = q * game.motion(response.frozen, steps).velocity(slope)
        defect = imbalance(game, response.density, flux, steps)
        sums[1] += np.vdot(defect, potential[:, steps] - gap[:, steps])
    square, unsolved = game.grid.sum(sums).tolist()
    return cost._replace(control=cost.control + unsolved), Gradient(load, gap, square)


def stirring(game: Game, q: Array, slope: Array) -> Array:
    """Return T*(q∇φ) as each population feels it, at one time. Collective."""
    push = np.einsum("kp,dkp->dp", q, slope)
    return game.pricing.signs[:, None] * game.velocity.transpose(push[:, None])


def imbalance(game: Game, density: Array, flux: Array, steps: slice) -> Array:
    """Return the load by which some steps miss the forward equation, for the flux q b."""
    space, time = game.space, game.time
    flux = game.diffusion * space.gradients(time.density(density, steps)) - flux
    change = density[:, 1:][:, steps] - density[:, :-1][:, steps]
    return space.load(space.values(change), time.widths[steps, None] * flux)
