"""A game's own units, by which its tolerances mean the same in any others. All is collective."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.quantities import CONTROL, VALUE_GRADIENTS
from femfg.discretization.semidiscrete import Semidiscrete
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.errors import InputError
from femfg.problem.terms import dot

_SAMPLES = 9
"""The times at which a source or an inflow is sampled."""
_CONSISTENT = 1e-6
"""The relative error to which a user's control must agree with its own cost."""


def amounts(game: Semidiscrete, time: TimeGrid, closed: bool) -> tuple[float, float]:
    """Return the mass and the peak density: those of the start, unless more is to come."""
    problem, grid = game.problem, game.grid
    mass, peak = float(game.masses.sum()), game.start.peak
    if problem.signs.free:
        fields = [f for c in problem.crowds for f in (c.initial, c.target) if f is not None]
        sizes = abs(np.array([f.sample(grid, t) for f in fields for t in time.times[[0, -1]]]))
        mass, peak = float(grid.integrate(sizes).max()), grid.largest(sizes)
    if not closed and not (time.steady and mass > 0):
        times = time.middles[:: max(1, time.steps // _SAMPLES)]
        empty = np.zeros((len(game.initial), len(times), game.space.size))
        births = game.equations.births(game.batch_at(empty, times))
        rate = sum(
            abs(game.space.assemble(load)) @ (game.space.lumped / game.lumped)
            for load in births[:2]
        )
        mass += float(grid.sum(np.sum(rate, axis=0).mean())) * time.duration
        peak = max(peak, mass / grid.mesh.measure)
    if mass > 0:
        return mass, peak
    if closed and game.is_velocity and problem.crowds[0].flow.kind != "rotating":
        raise InputError("initial: is zero at every quadrature point, so nothing can move")
    return grid.mesh.measure, 1.0


def _typical_slopes(game: Semidiscrete, time: TimeGrid) -> Array:
    """Return the |∇φ| under which each population crosses the domain in time."""
    size = game.grid.mesh.length / time.duration * (1 if game.is_velocity else game.peak)
    pairs = zip(game.problem.crowds, game.mobilities, strict=True)
    return np.array([c.control.typical_slope(size, m, game.grid.dim).item() for c, m in pairs])


def reference_mobility(game: Semidiscrete, time: TimeGrid) -> tuple[float, float]:
    """Return the speed that a unit ∇φ brings about, and the *floor*.

    A flux control may act where q is zero. It does so as if there were the floor's density.
    """
    each = game.grid.mesh.length / time.duration / _typical_slopes(game, time)
    if not (np.isfinite(each) & (each > 0)).all():
        raise InputError("control: its cost must be finite and positive at moderate speeds")
    if game.is_velocity:
        return float(np.exp(np.log(each).mean())), 0.0
    empty, full = (
        float(game.grid.integrate(abs(game.equations.mobilities(game.initial_batch(q))[0, 0])))
        for q in (0.0, game.peak)
    )
    return float(each[0]), game.peak * min(empty / full, 1.0) if full else game.peak


def check_controls(game: Semidiscrete, time: TimeGrid) -> None:
    """Raise unless the Hamiltonian of a user's control is the Legendre transform of its cost."""
    if all(crowd.control.is_power_law for crowd in game.problem.crowds):
        return
    equations, grid, batch = game.equations, game.grid, game.initial_batch()
    sizes = np.repeat(_typical_slopes(game, time), [len(c.parts) for c in game.problem.crowds])
    # Slopes of many sizes and directions, which do not depend on the ranks.
    phase = 1e3 * (grid.points / grid.mesh.spans[:, None]).T @ np.arange(1, grid.dim + 1) ** 0.5
    waves = np.sin(np.multiply.outer(np.arange(1, 2 * grid.dim + 1) ** 0.5, phase)) ** 3
    p, other = 2 * waves.reshape(2, grid.dim, 1, 1, len(phase)) * sizes[:, None, None]
    at = batch.replace(VALUE_GRADIENTS, p)
    control, cost = equations.control(at), equations.control_cost(at)
    gain = equations.hamiltonian(batch.replace(VALUE_GRADIENTS, other))
    slack = _CONSISTENT * (abs(cost) + abs(gain) + grid.largest(np.nan_to_num(abs(cost))) * 1e-6)
    checks = {
        "the best response costs {:.6g} by its Hamiltonian, but {:.6g} by its cost": (
            cost,
            equations.control_cost(batch.replace(CONTROL, control)),
        ),
        "it is not convex: H is {:.6g}, but another control gains {:.6g}": (
            gain,
            np.maximum(dot(control, other) - cost, gain),
        ),
    }
    for text, (first, second) in checks.items():
        wrong = ~(abs(first - second) <= slack)
        if place := grid.where(wrong.any(axis=(0, 1))):
            found = [(first[wrong][0], second[wrong][0])] if wrong.any() else []
            numbers = [pair for pairs in grid.comm.allgather(found) for pair in pairs][0]  # noqa: RUF015
            raise InputError(
                f"control: at {place} and some ∇φ, {text.format(*numbers)}. A subclass must state "
                "cost, and the hamiltonian or the best_response that belongs to it"
            )
