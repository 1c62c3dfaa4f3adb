"""The pointwise derivatives of both equations.

Those by the densities are central differences of the very terms that the equations use, with the
flow and the nonlocal parts of formulas held.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization import costing, laws
from femfg.discretization.batch import Batch
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.pricing import NUDGE
from femfg.problem.costs import Energy


def resting(values: Array) -> Array:
    """Append the horizon, at which nothing moves, to an array (..., steps, points)."""
    return np.concatenate([values, np.zeros_like(values[..., :1, :])], axis=-2)


class Coefficients:
    """Arrays end in (populations, times, points); times are the midpoints and then the horizon.

    A derivative by the densities has an axis for those in front of all others. Collective.
    """

    def __init__(self, game: Game, at: Response) -> None:
        time, agents, pricing, every = game.time, game.agents, game.pricing, slice(None)
        batch = game.batch(time.density(at.density), every, at.frozen.flow)
        plan, end = game.drive(at)(every), costing.end_batch(game, at.density[:, -1])
        slope, zero = np.asarray(plan.slope), np.zeros(batch.populations.shape)
        control = plan.control(agents, batch)

        def flux(nudged: Batch) -> Array:
            return agents.flux(nudged, plan.control(agents, nudged))

        def price(nudged: Batch) -> Array:
            own = pricing.local_price("running", nudged)
            if not game.problem.reacts:
                return own
            drift = pricing.felt(agents.effects(nudged, slope, plan.potential, flows=False))
            return (
                own
                + drift / (1.0 if batch.shares is None else batch.shares)
                - agents.hamiltonian(nudged)(slope)
            )

        self.density, self.slope = resting(batch.populations), resting(slope)
        self.velocity = resting(agents.speed(batch, control))
        self.transport = resting(_by_densities(game, batch, flux))
        """The derivative of the flux."""
        running, terminal = (
            _by_densities(game, where, function)
            + np.eye(len(zero))[..., None, None] * pricing.uniform_curvature(part, where)
            for part, where, function in (
                ("running", batch, price),
                ("terminal", end, partial(pricing.local_price, "terminal")),
            )
        )
        self.curvature = np.concatenate([running, terminal], axis=-2)
        """That of P − H, and at the horizon of G′."""
        self.diffusion = resting(zero + game.diffusivity(batch.times))
        self.decay = resting(zero + (0.0 if (d := agents.decay(batch.times)) is None else d))
        axes = np.eye(len(slope))[..., None, None, None] + 0 * slope
        answer = agents.carrier(batch) * np.array(
            [agents.answer_change(batch, slope, a) for a in axes]
        )
        # Where q or the mobility dips below zero, the true derivative makes the system indefinite.
        self.mobility = resting(np.where(np.trace(answer) > 0, answer, 0.0))
        self.openings = [
            (opening, crossing * opening.bend)
            for opening, crossing in plan.gate.crossings(
                laws.flux(game, batch, plan) if plan.gate.openings else None
            )
            if game.grid.largest(np.asarray(opening.shut)) > 0
        ]
        """The exits that are partly shut, each with the derivative of what it turns back."""
        weights = [
            game.stage.weight * sum(term.weight for term in terms if isinstance(term, Energy))
            for terms in (game.problem.running, game.problem.terminal)
        ]
        self.energy = np.full(self.density.shape[1:], weights[0])
        self.energy[-1] = weights[1]


def _by_densities(game: Game, batch: Batch, function: Callable[[Batch], Array]) -> Array:
    q, columns = batch.populations, []
    for row, unit in enumerate(np.eye(len(q))[..., None, None]):
        step = NUDGE * (abs(q[row]) + game.pricing.epsilon + game.floor)
        above, below = (function(batch.nudged(side * step * unit)) for side in (1, -1))
        columns.append((above - below) / (2 * step))
    return np.array(columns)
