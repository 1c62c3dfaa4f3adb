"""A game's own units, by which its tolerances mean the same in any others. All is collective."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.discretization.batch import Batch
from femfg.errors import InputError

if TYPE_CHECKING:
    from femfg.discretization.game import Game

_LOOKS = 9
"""The times at which a source or an inflow is sampled."""


def mobilities(game: Game) -> list[float]:
    """Return a typical mobility of each crowd: where it stands, or else where it can be steered."""
    if game.pricing.mobilities is not None:
        return [float(m) or 1.0 for m in game.pricing.mobilities]
    batch = Batch(game.pricing, game.initial[:, None], np.array([game.problem.start]))
    if not game.agents.carries:
        batch = _uniform(game, game.pricing.peak)
    found = []
    for m, rows in zip(batch.mobilities, game.pricing.rows, strict=True):
        q = abs(batch.populations[rows]).sum(axis=0)
        m = np.nan_to_num(np.abs(m)) + 0 * q
        mass, carried, plain, square = game.grid.integrate(np.array([q, q * m, m, m * m])[:, 0])
        if game.agents.carries and carried > 1e-3 * mass * square / (plain or 1):
            found.append(float(carried / mass))
        else:
            found.append(float(square / plain) if plain else 1.0)
    return found


def _uniform(game: Game, q: float) -> Batch:
    return Batch(
        game.pricing, np.full_like(game.initial[:, None], q), np.array([game.problem.start])
    )


def amounts(game: Game, peak: float) -> tuple[float, float]:
    """Return the mass and the peak density: those of the start, unless more is to come."""
    problem, grid, time = game.problem, game.grid, game.time
    mass = float(game.masses.sum())
    if game.signed:
        fields = [field for field in (problem.initial, problem.target) if field is not None]
        sizes = abs(np.array([f.sample(grid, t) for f in fields for t in time.times[[0, -1]]]))
        mass, peak = float(grid.integrate(sizes).max()), grid.largest(sizes)
    if not game.closed and not (problem.steady and mass > 0):
        times = time.middles[:: max(1, time.steps // _LOOKS)]
        sources = abs(game.pricing.samples.each([c.source for c in problem.crowds], times))
        entering = abs(np.atleast_3d(game.doors.inflow(times)).sum(axis=-1))
        rate = _mean(game, (sources + np.zeros(len(grid.weights))) @ grid.weights)
        mass += (rate + _mean(game, entering)) * time.duration
        peak = max(peak, mass / grid.mesh.measure)
    if mass > 0:
        return mass, peak
    if game.closed and game.agents.carries and problem.crowds[0].flow.kind != "rotating":
        raise InputError("initial: is zero at every quadrature point, so nothing can move")
    return grid.mesh.measure, 1.0


def _mean(game: Game, rates: Array) -> float:
    return float(game.grid.sum(rates.sum(axis=0).mean()))


def agility(game: Game, typical: list[float]) -> tuple[float, float]:
    """Return the speed that a unit ∇φ brings about, and the *floor*.

    A flux control may act where q is zero. It does so as if there were the floor's density.
    """
    speed = game.grid.mesh.length / game.time.duration
    size = np.array([[speed if game.agents.carries else speed * game.peak]])
    controls = (crowd.control for crowd in game.problem.crowds)
    each = [speed / c.marginal(size, m).item() for c, m in zip(controls, typical, strict=True)]
    if game.agents.carries:
        return float(np.exp(np.log(each).mean())), 0.0
    ones = np.ones((1, len(game.grid.weights)))
    empty, full = (
        game.grid.integrate(np.abs(_uniform(game, q).mobilities[0]) * ones).item()
        for q in (0.0, game.peak)
    )
    return each[0], game.peak * min(empty / full, 1.0) if full else game.peak
