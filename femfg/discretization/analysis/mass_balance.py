"""Where the mass comes from, and where it goes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Integrals
from femfg.discretization.quantities import LIFTING


class MassBalance(NamedTuple):
    """Rates have the shape (populations, steps), and masses (populations, levels)."""

    masses: Array
    source: Array
    inflow: Array
    decay: Array
    outflow: dict[str, Array]
    """Through each exit and free-slip wall."""
    drift: float
    """The greatest error of a population's balance, over its mass."""
    wall_penalty: Array
    """The penalty paid at exits that act as walls. Each cost is too low by about that."""


def mass_balance(
    game: Game, density: Array, schedule: PolicySchedule, known: Integrals | None = None
) -> MassBalance:
    """Return it, with the losses that a method has ``known`` better. Collective."""
    time, grid = game.time, game.grid
    names = list(dict.fromkeys(name for _, exits in game.boundaries.exits for name in exits.names))
    rates = np.zeros((3 + len(names), len(density), time.steps))
    charged = np.zeros(len(density))
    breeds = not game.closed or game.problem.crowds[0].flow.has_background_vorticity
    for steps, batch in game.batches_of(density, schedule) if breeds else ():
        rates[:3, :, steps] = game.equations.births(batch).sum(axis=-1)
        flux = game.equations.flux(batch) if names and known is None else None
        for (rows, exits, charge, wall_share, _), crossing in batch[LIFTING].crossings(flux):
            passing = crossing if wall_share is None else crossing * (1 - wall_share)
            beyond = (crossing * charge - passing * exits.toll(batch.times)).sum(axis=(0, 2))
            charged[rows.start] += beyond @ time.weights[rows.start % len(time.weights), steps]
            for name, points in exits.names.items():
                rates[3 + names.index(name), rows, steps] = passing[..., points].sum(axis=-1)
    masses, rates = grid.sum(density @ game.volumes), grid.sum(rates)
    if known is not None:
        rates[2:] = [known.deaths, *(known.outflow[name] for name in names)]
    source, inflow, decay, *outflow = rates
    ways = dict(zip(names, outflow, strict=True))
    penalty = game.by_population(charged)
    return MassBalance(
        masses, source, inflow, decay, ways, mass_drift(game, masses, rates), penalty
    )


def mass_drift(game: Game, masses: Array, rates: Array) -> float:
    """Return the error of a balance, whose ``rates`` are two gains and then the losses."""
    time, gained = game.time, rates[:2].sum(axis=0) - rates[2:].sum(axis=0)
    if game.problem.steady:
        drift = abs(gained) / np.maximum(abs(rates).sum(axis=0), game.amounts[:, 0] / time.duration)
    else:
        expected = np.cumsum(np.column_stack([game.masses, gained * time.widths]), axis=1)
        drift = abs(masses - expected) / np.maximum(game.amounts[:, 0], abs(masses))
    return float(drift.max())
