"""How much one selfish agent could still gain by deviating."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.coupled.equations import balance
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, SweepFailed
from femfg.problem.controls import dot


def exploitability(game: Game, response: Response) -> Array | None:
    """Return each crowd's mean gain from its best response φ* to the others, or None. Collective.

    An agent who keeps to α loses H(∇φ*) − α·∇φ* + L(α) in each unit of time. The result is the
    discounted integral of that over all agents, divided by their number.
    """
    time, agents, drive, own = game.time, game.agents, game.drive(response), game.blank()
    game.price(response.density, drive, own)
    try:
        best = _best_value(game, response) if game.problem.steady else None
        if best is None:
            best = game.best_value(own, 1e-3 * game.settings.tolerance, response.value)
    except SweepFailed:
        return None
    lost = np.zeros(len(response.density))
    for steps in game.batches:
        batch = game.batch(time.density(response.density, steps), steps, own.flow)
        slope = np.asarray(game.plan(time.value(best, steps), batch.times).slope)
        better, kept = (
            dot(control, slope) - agents.cost(batch, control)
            for control in (agents.answer(batch, slope), drive(steps).control(agents, batch))
        )
        rates = (abs(batch.populations) * (better - kept)) @ game.grid.weights
        lost += (rates * time.weights[:, steps]).sum(axis=1)
    masses = game.grid.sum(abs(response.density[:, int(game.problem.steady) :]) @ game.space.lumped)
    lost, masses = game.grid.sum(lost), masses.max(axis=1) + 1e-12 * game.mass
    return np.array([max(lost[rows].sum(), 0) / masses[rows].sum() for rows in game.pricing.rows])


def _best_value(game: Game, response: Response) -> Array:
    """Return φ after a Newton step on its own equation, which squares that one's residual."""
    from femfg.discretization.coupled.linear import value_step  # It loads PETSc.

    return response.value + value_step(
        game, balance(game, np.array([response.density, response.value]))
    )
