"""The residual of the Fokker–Planck and the HJB equation together.

A *state* has the shape (2, populations, levels, nodes), and holds q and φ. Its residual has the
same shape and holds loads. For q they are the initial condition and then the steps, and for φ the
steps and then the terminal condition.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response, SweepFailed
from femfg.discretization.quantities import CHANGE, DENSITY_VALUES
from femfg.discretization.scales import actions, fixed_masses
from femfg.problem.terms import dot

_NEAR_ZERO = 1e-4
"""Within this much of the peak, a density with no logarithmic cost may pass through zero."""
TAIL, _EXACT_TAIL = 1e-3, 1e-6
"""Empty places count in the norm as if they had this much of the peak density. An exact target
hardly fixes φ there."""


class Residual(NamedTuple):
    """A state, with its own flow and coupling, its cost and its residual."""

    state: Array
    response: Response
    cost: Cost
    loads: Array
    actions: Array


def residual_at(game: Game, state: Array) -> Residual:
    """Return how far a state is from solving the equations. Collective."""
    space, time, (density, value) = game.space, game.time, state
    response, loads = (
        Response(density, value, game.blank(), own_flow=True),
        np.empty(state.shape),
    )
    own, schedule = response.frozen, game.policy(response)
    cost = game.evaluate(density, schedule, own)
    if not math.isfinite(cost.total):
        raise SweepFailed("the cost is not finite")
    for steps, batch in game.batches_of(density, schedule, own.flow):
        loads[0, :, 1:][:, steps] = game.forward_residual(density, steps, batch)
        now, then = time.rates[1:, :, steps, None]
        rate = space.values(now * value[:, :-1][:, steps] - then * value[:, 1:][:, steps])
        backward = space.load(rate) - game.equations.hjb()(batch, game.boundaries.load)
        loads[1, :, steps] = backward + space.lumped * own.running[:, steps]
    loads[0, :, 0] = space.form(density[:, 0] - game.initial)
    end = value[:, -1] + own.terminal
    if game.exact_target is not None:
        end, own.terminal[:] = density[:, -1] - game.exact_target, -value[:, -1]
    loads[1, :, -1] = space.form(end)
    steady.close(game, state, loads)
    return Residual(state, response, cost, loads, actions(game, response))


def advance(game: Game, state: Array, step: Array) -> Array:
    """Return a state after a step. Collective.

    A falling density moves as if its logarithm were the unknown, so that it does not overshoot
    through zero, and each level then regains its mass.
    """
    moved, q, change = state + step, state[0], step[0]
    if game.signed:
        return moved
    width = 2 * game.epsilons if game.logarithmic else _NEAR_ZERO * game.peaks
    # Growth is never taken from this curve, so the bound only keeps it finite.
    curved = width * np.sinh(np.arcsinh(q / width) + np.clip(change / np.hypot(q, width), -50, 50))
    curved = np.where(abs(curved - q) < abs(change), curved, moved[0])
    wanted, found = game.grid.sum(np.array([moved[0], curved]) @ game.volumes)[..., None]
    # A level that is all but empty has no mass to regain.
    some = np.minimum(wanted, found) > _NEAR_ZERO * game.amounts
    moved[0] = np.where(some, curved * wanted / np.where(some, found, 1), moved[0])
    return moved


def norm(game: Game, at: Residual, change: Array) -> float:
    """Return the size of a change of state, whose square is about its effect on the cost.

    With S = D + control cost / mass, that square is [∫∫ q |∇δφ|² + (D/T) ∫∫ δq²/q] / (S mass).
    Where J is not least at the solution, S takes D's place. The worst population counts.
    """
    space, time, total = game.space, game.time, np.zeros(len(change[0]))
    floor = game.floor + game.peaks * (_EXACT_TAIL if game.exact else TAIL)
    unit = at.actions / game.amounts if game.selfish or game.problem.steady else game.value_scales
    for steps, batch in game.batches_of(at.response.density, game.policy(at.response)):
        batch[CHANGE] = time.value(change[1], steps)
        q = abs(batch[DENSITY_VALUES]) + floor
        slope = game.boundaries.gradients(batch[CHANGE])
        moved = space.values(time.density(change[0], steps)) ** 2 * unit / time.widths.sum()
        square = game.reference_mobilities * q * dot(slope, slope) + moved / q
        if any(crowd.control.exponent > 2 for crowd in game.problem.crowds):
            # Where φ is flat, the least change of it then makes a large control.
            square += abs(dot(game.equations.flux_change(batch), slope))
        total += square @ game.grid.weights @ time.widths[steps]
    return math.sqrt((game.by_population(total) / at.actions).max())


def unsolved(game: Game, at: Residual) -> float:
    """Return the residual that stands for the cost's error from the forward steps' residuals.

    That error is of first order. As a rule it is a residual's square, but not in a steady state.
    """
    value = at.state[1]
    mean = game.grid.sum(value @ game.volumes)[..., None] / game.grid.mesh.measure
    # A constant in φ would only magnify the rounding errors of a mass that no step changes.
    value = value - mean * fixed_masses(game)
    tested = np.einsum("kni,kni,n->k", at.loads[0, :, 1:], game.time.value(value), game.time.widths)
    if game.exact:
        tested -= (at.loads[1, :, -1] * value[:, -1]).sum(axis=1)
    error = float((abs(game.by_population(tested)) / at.actions).max())
    return error if game.time.steady else math.sqrt(error)
