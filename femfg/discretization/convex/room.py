"""Refusing a cap that leaves the density no room."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.equation import Equation
from femfg.discretization.game import Game
from femfg.errors import InputError

_SLACK = 1e-3
"""The relative excess that quadrature explains, as where a field is scaled to a mass."""


def require_room(game: Game, equation: Equation) -> None:
    """Raise if the cap is too low for the mass at some time, or for either end. Collective."""
    problem, grid, time = game.problem, game.grid, game.time
    if problem.cap is None:
        return
    steps = np.concatenate([time.times[:1], time.middles, time.times[-1:]])
    masses = np.array([np.interp(steps, time.times, piece) for piece in equation.masses.T]).T
    caps = game.samples.of(problem.cap, steps)
    if place := grid.where((caps < 0).any(axis=0)):
        raise InputError(f"cap: must not be negative, but is at {place}")
    room = np.broadcast_to(equation.by_piece(game.space.load(caps)), masses.shape)
    if (short := masses > room * (1 + _SLACK)).any():
        n, piece = np.argwhere(short)[0]
        where = " of one piece of the mesh" if masses.shape[1] > 1 else ""
        raise InputError(
            f"cap: holds a mass of only {room[n, piece]:.4g} at t = {steps[n]:.4g}, but the "
            f"mass{where} is then {masses[n, piece]:.4g}. Raise the cap"
        )

    def require_under(cap: Array, density: Array, name: str) -> None:
        excess = density - cap
        if (most := grid.largest(excess)) > _SLACK * game.peak:
            worst = excess == most
            raise InputError(
                f"cap: is {grid.largest(cap[worst]):.4g} at {grid.where(worst)}, under {name} of "
                f"{grid.largest(density[worst]):.4g}. Raise the cap, or lower that density"
            )

    require_under(caps[0], problem.initial.sample(grid, problem.start), "the initial density")
    if game.exact and problem.target is not None:
        require_under(caps[-1], problem.target.sample(grid, problem.horizon), "the exact target")
