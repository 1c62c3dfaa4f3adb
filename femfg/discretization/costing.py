"""The cost J of a density and its drive, and the prices that go with them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.discretization import laws
from femfg.discretization.batch import Batch, FlowBatch
from femfg.discretization.interface import Frozen
from femfg.discretization.laws import Drive, Plan
from femfg.discretization.pricing import Effects
from femfg.errors import InputError

if TYPE_CHECKING:
    from femfg.discretization.game import Game


def costs(
    game: Game, density: Array, drive: Drive, out: Frozen | None = None, flow: Array | None = None
) -> Array:
    """Return each crowd's control, running and terminal cost, as `Game.price` does. Collective.

    The last axis holds what is paid in each step, and then at the horizon.
    """
    agents, time, crowds = game.agents, game.time, len(game.pricing.rows)
    sums, own = np.zeros((crowds, 3, time.steps + 1)), game.problem.on == "density"
    with np.errstate(all="ignore"):
        for steps in game.batches:
            batch, plan = game.batch(time.density(density, steps), steps, flow), drive(steps)
            control, weights = plan.control(agents, batch), time.weights[:, steps]
            rates = efforts(game, batch, plan, control).reshape(2, crowds, -1, len(batch.times))
            sums[:, ::2, steps] = (rates.sum(axis=2) * weights).swapaxes(0, 1)
            if not own:
                continue
            effects = Effects()
            if out is not None and agents.stirs and plan.given is None:
                # Where the control makes up for a frozen flow, it answers another gradient.
                slope = plan.slope if plan.velocity is None else agents.marginal(batch, control)
                effects = agents.effects(batch, np.asarray(slope), plan.potential)
            priced = game.pricing("running", batch, out is not None, effects)
            sums[:, 1, steps] = priced.values * weights
            if out is not None and priced.loads is not None:
                out.running[:, steps] = game.space.assemble(priced.loads) / game.lumped
                if game.velocity.coupled:
                    out.flow[steps] = batch.state
                if out.density.size:
                    out.density[:, steps] = batch.coefficients
        if own:
            sums[:, 2, -1] = _end(game, density[:, -1], out) * time.last
        else:
            sums[0, 1, :-1], sums[0, 2, -1] = _pay(game, density, out)
    return game.grid.sum(sums)


def efforts(game: Game, batch: Batch, plan: Plan, control: Array) -> Array:
    """Return this rank's part of the control's cost and of the tolls: (2, populations, times).

    What a shut exit charges stands for a control.
    """
    work = (game.agents.cost(batch, control) * game.agents.carrier(batch)) @ game.grid.weights
    rates, flux = (
        np.array([work, 0 * work]),
        laws.flux(game, batch, plan) if plan.gate.openings else None,
    )
    for (rows, exits, charge, shut, _), crossing in plan.gate.crossings(flux):
        toll = exits.toll(batch.times) * (1.0 if shut is None else 1 - shut)
        rates[1, rows] += (crossing * toll).sum(axis=-1)
        rates[0, rows] += (crossing * (np.asarray(charge) - toll)).sum(axis=-1)
    return rates


def terminal_cost(game: Game) -> float:
    """Return G of the initial density. Collective."""
    if game.exact:
        raise InputError("t: at the horizon an exact target has no finite value function")
    if game.problem.on == "flow":
        return float(game.grid.sum(_pay(game, game.still_density(), None)[1] / game.time.last[0]))
    return float(game.grid.sum(_end(game, game.initial, None).sum()))


def end_batch(game: Game, final: Array) -> Batch:
    """Return the batch of the populations at the horizon."""
    return Batch(game.pricing, final[:, None], game.time.times[-1:], shares=game.time.shares(None))


def _end(game: Game, final: Array, out: Frozen | None) -> Array:
    priced = game.pricing("terminal", end_batch(game, final), out is not None)
    if out is not None and priced.loads is not None:
        out.terminal[:] = game.mass_solve(priced.loads[:, 0])
    return priced.values[:, 0]


def flow_prices(game: Game) -> Frozen:
    """Return the prices of the paper's MFG-1, from the given vorticity. It has one stage only."""

    def loads(part: str, times: Array) -> Array:
        return np.asarray(game.pricing(part, FlowBatch(game.pricing, times), True).loads)

    prices = game.blank()
    for steps in game.batches:
        running = loads("running", game.time.middles[steps])
        prices.running[:, steps] = game.space.assemble(running) / game.lumped
    prices.terminal[:] = game.mass_solve(loads("terminal", game.time.times[-1:])[:, 0])
    return prices


def _pay(game: Game, density: Array, out: Frozen | None) -> tuple[Array, float]:
    """Return this rank's part of ∫∫ P q in each step, and of ∫ G′ q(T), at MFG-1's prices."""
    prices, values, time = game.flow_prices, game.space.values, game.time
    if out is not None:
        out.vector[:] = prices.vector
    running = (prices.running * time.density(density)).sum(axis=0) @ game.space.lumped
    final = (values(prices.terminal) * values(density[:, -1])) @ game.grid.weights
    return running * time.weights[0], float(final.sum() * time.last[0])
