"""The cost on a finer grid, from a coarse solution's residuals weighted by the adjoint.

A planner's solution x = (q, φ) makes the Lagrangian L = J + ∫∫ φ × (the forward residual)
stationary, and there L = J. So the finer grid's cost is L(x + e), up to the square of the error in
the correction e. What a finer grid adds is short waves, which diffusion governs. So e comes from
marching the residuals with diffusion alone, once backward and once forward.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.coupled.equations import Residual
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.quantities import CHANGE, LIFTING
from femfg.discretization.stepping.midpoint import shared_shifts


class CostEstimate(NamedTuple):
    cost: float
    remainder: float
    """How far that is from the quadratic model's value, which it equals if e is right."""
    correction: Array


def applies(game: Game) -> bool:
    """Tell whether the cost is stationary at the solution, as `estimate_cost` needs."""
    usual = game.settings.backend == "fem" and bool(game.diffusion)
    return usual and not (game.selfish or game.exact or game.time.steady)


def estimate_cost(game: Game, at: Residual) -> CostEstimate:
    """Return the cost of a game, from the balance of a state near its solution. Collective."""
    correction = _correction(game, at)
    slope = sum(part.sum() for part in products(game, at.loads, correction))
    model = _lagrangian(game, at.cost.total, at.state[1], at.loads[0])
    model += float(game.grid.sum(slope)) / 2
    cost = _corrected(game, *(at.state + correction))
    return CostEstimate(cost, abs(cost - model), correction)


def products(game: Game, residual: Array, change: Array) -> tuple[Array, Array]:
    """Return this rank's parts of L′ × change: on the steps, (steps, nodes), and at the ends."""
    time = game.time
    steps = residual[0, :, 1:] * time.value(change[1]) + residual[1, :, :-1] * time.density(
        change[0]
    )
    ends = residual[0, :, 0] * change[1, :, 0]
    ends += time.last[:, None] * residual[1, :, -1] * change[0, :, -1]
    return (time.weights[..., None] * steps).sum(axis=0), ends.sum(axis=0)


def _lagrangian(game: Game, cost: float, value: Array, forward: Array) -> float:
    """Return L from J, φ and the forward residual."""
    tested = ((forward[:, 1:] * game.time.value(value)).sum(axis=2) * game.time.weights).sum()
    return cost + float(game.grid.sum(tested + np.vdot(forward[:, 0], value[:, 0])))


def _corrected(game: Game, density: Array, value: Array) -> float:
    """Return L of a state that meets the initial condition. It needs no coupling."""
    schedule, flow = (
        game.policy(Response(density, value, game.blank(), True)),
        game.flow_states(density),
    )
    forward = np.zeros(density.shape)
    for steps, batch in game.batches_of(density, schedule, flow):
        forward[:, 1:][:, steps] = game.forward_residual(density, steps, batch)
    return _lagrangian(game, game.evaluate(density, schedule, flow=flow).total, value, forward)


def _correction(game: Game, at: Residual) -> Array:
    time, space, diffusion = game.time, game.space, game.diffusion_operator
    halves = time.widths * time.implicit
    shifts = shared_shifts(halves, diffusion.stiffest, space.inexact_solves).tolist()
    solvers = {shift: diffusion.solver(shift) for shift in sorted(set(shifts))}

    def step(n: int, known: Array, rate: Array) -> Array:
        solve, load = solvers[shifts[n]], space.form(known) + halves[n] * rate
        middle = solve(load[:, None])
        if excess := shifts[n] - halves[n]:
            middle = solve(load[:, None] + excess * diffusion.apply(middle))
        return np.asarray(known + (middle[:, 0] - known) / time.implicit[n])

    correction, (forward, backward) = np.empty(at.state.shape), at.loads
    density, value = correction
    value[:, -1], density[:, 0] = -game.mass_solve(backward[:, -1]), -game.mass_solve(forward[:, 0])
    for n in reversed(range(time.steps)):
        later = value[:, n + 1] * time.later[:, n, None]
        value[:, n] = step(n, later, -backward[:, n]) / time.earlier[:, n, None]
    for steps, batch in game.batches_of(
        at.state[0], game.policy(at.response), at.response.frozen.flow
    ):
        # The control answers the change of φ, and that moves as much as diffusion does.
        batch[CHANGE] = time.value(value, steps)
        moved = batch[LIFTING].load(vector=game.equations.flux_change(batch))
        rates = moved - forward[:, 1:][:, steps]
        for n in range(steps.start, steps.stop):
            density[:, n + 1] = step(n, density[:, n], rates[:, n - steps.start])
    return correction
