"""Where the mass comes from, and where it goes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization import laws
from femfg.discretization.game import Game
from femfg.discretization.laws import Drive


class Accounts(NamedTuple):
    """Rates have the shape (populations, steps), and masses (populations, levels)."""

    masses: Array
    source: Array
    inflow: Array
    decay: Array
    outflow: dict[str, Array]
    """Through each exit and free-slip wall."""
    drift: float
    """The greatest error of the balance, over the game's mass."""
    shut_cost: float
    """What shut exits charge. It is about as much again that the cost is too low by."""


def accounts(game: Game, density: Array, drive: Drive) -> Accounts:
    """Collective."""
    time, grid, agents = game.time, game.grid, game.agents
    names = list(dict.fromkeys(name for _, exits in game.doors.exits for name in exits.names))
    rates = np.zeros((3 + len(names), len(density), time.steps))
    charged = 0.0
    for steps in () if game.closed and not agents.breeds else game.batches:
        batch, plan = game.batch(time.density(density, steps), steps), drive(steps)
        rates[0, :, steps] = (agents.source(batch) * grid.weights).sum(axis=-1)
        rates[1, :, steps] = np.atleast_3d(game.doors.inflow(batch.times)).sum(axis=-1)
        if (decay := agents.decay(batch.times)) is not None:
            rates[2, :, steps] = (decay * batch.populations) @ grid.weights
        flux = laws.flux(game, batch, plan) if names else None
        for (rows, exits, charge, shut, _), crossing in plan.gate.crossings(flux):
            passing = crossing if shut is None else crossing * (1 - shut)
            beyond = (crossing * charge - passing * exits.toll(batch.times)).sum(axis=(0, 2))
            charged += beyond @ time.weights[rows.start % len(time.weights), steps]
            for name, points in exits.names.items():
                rates[3 + names.index(name), rows, steps] = passing[..., points].sum(axis=-1)
    masses, rates = grid.sum(density @ game.volumes), grid.sum(rates)
    gained = rates[:2].sum(axis=0) - rates[2:].sum(axis=0)
    if game.problem.steady:
        drift = abs(gained).max() / max(abs(rates).sum(), game.mass / time.duration)
    else:
        expected = np.cumsum(np.column_stack([game.masses, gained * time.widths]), axis=1)
        drift = abs(masses - expected).max() / game.mass
    source, inflow, decay, *outflow = rates
    ways = dict(zip(names, outflow, strict=True))
    return Accounts(masses, source, inflow, decay, ways, float(drift), float(grid.sum(charged)))
