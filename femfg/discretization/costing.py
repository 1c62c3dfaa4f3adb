"""The cost J of a density and its drive, and the prices that go with them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.discretization import laws
from femfg.discretization.batch import Batch, FlowBatch
from femfg.discretization.interface import Frozen
from femfg.discretization.laws import Drive, Plan
from femfg.discretization.pricing import Effects, Priced
from femfg.errors import InputError

if TYPE_CHECKING:
    from femfg.discretization.game import Game


def costs(
    game: Game, density: Array, drive: Drive, out: Frozen | None = None, flow: Array | None = None
) -> Array:
    """Return each crowd's control, running and terminal cost, as `Game.price` does. Collective.

    The last axis holds what is paid in each step, and then at the horizon.
    """
    time, own = game.time, game.problem.on == "density"
    sums = np.zeros((len(game.pricing.rows), 3, time.steps + 1))
    with np.errstate(all="ignore"):
        for span, batches in game.spans_of(density, flow):
            priced = []
            for steps, batch in batches:
                sums[:, :, steps], running = _on_the_way(game, batch, drive(steps), out is not None)
                sums[:, :, steps] *= time.weights[:, None, steps]
                priced.append(running)
                if own and out is not None and game.velocity.coupled:
                    out.flow[steps] = batch.state
                if own and out is not None and out.density.size:
                    out.density[:, steps] = batch.coefficients
            if own and out is not None:
                loads = game.space.assemble(game.pricing.loads(*priced))
                np.divide(loads, game.lumped, out=out.running[:, span])
        if own:
            sums[:, 2, -1] = _end(game, density[:, -1], out) * time.last
        else:
            sums[0, 1, :-1], sums[0, 2, -1] = _pay(game, density, out)
    return game.grid.sum(sums)


def _on_the_way(game: Game, batch: Batch, plan: Plan, prices: bool) -> tuple[Array, Priced]:
    """Return the rates of `costs` on a batch, and its running terms."""
    agents, crowds = game.agents, len(game.pricing.rows)
    control, priced = plan.control(agents, batch), Priced(np.zeros((crowds, len(batch.times))))
    work, tolls = (
        efforts(game, batch, plan, control).reshape(2, crowds, -1, len(batch.times)).sum(2)
    )
    if game.problem.on == "density":
        effects = Effects()
        if prices and agents.stirs and plan.given is None:
            # Where the control makes up for a frozen flow, it answers another gradient.
            slope = plan.slope if plan.velocity is None else agents.marginal(batch, control)
            effects = agents.effects(batch, np.asarray(slope), plan.potential)
        priced = game.pricing("running", batch, prices, effects)
    return np.stack([work, priced.values, tolls], axis=1), priced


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
    if out is not None:
        out.terminal[:] = game.mass_solve(game.pricing.loads(priced)[:, 0])
    return priced.values[:, 0]


def flow_prices(game: Game) -> Frozen:
    """Return the prices of the paper's MFG-1, from the given vorticity. It has one stage only."""

    def loads(part: str, times: Array) -> Array:
        return game.pricing.loads(game.pricing(part, FlowBatch(game.pricing, times), True))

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
