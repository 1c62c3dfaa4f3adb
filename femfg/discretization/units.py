"""A game's own units, by which its tolerances mean the same in any others. All is collective."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.quantities import CONTROL, VALUE_GRADIENTS
from femfg.discretization.semidiscrete import EACH, Semidiscrete
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.errors import InputError
from femfg.problem.terms import dot

_SAMPLES = 9
"""The times at which a source or an inflow is sampled."""
_LEAST_FED = 1e-3
"""A steady first guess is implausible under this share of what enters in the time of diffusion."""
_CONSISTENT = 1e-6
"""The relative error to which a user's control must agree with its own cost."""


def amounts(game: Semidiscrete, time: TimeGrid, closed: bool) -> tuple[Array, Array]:
    """Return each population's mass and peak density: those of the start, unless more is to come.

    A steady first guess counts only as far as it is plausible, given what feeds the population.
    """
    problem, grid = game.problem, game.grid
    mass = game.masses.reshape(len(problem.crowds), -1).sum(axis=1).reshape(EACH)
    peak = np.reshape(game.start.peaks, EACH)
    for n, crowd in enumerate(problem.crowds if problem.signs.free else ()):
        fields = [field for field in (crowd.initial, crowd.target) if field is not None]
        sizes = abs(np.array([f.sample(grid, t) for f in fields for t in time.times[[0, -1]]]))
        mass[n], peak[n] = grid.integrate(sizes).max(), grid.largest(sizes)
    if not closed:
        times = time.middles[:: max(1, time.steps // _SAMPLES)]
        empty = np.zeros((len(game.initial), len(times), game.space.size))
        births = game.equations.births(game.batch_at(empty, times))[:2]
        rates = abs(game.space.assemble(births)).sum(axis=0) @ (game.space.lumped / game.lumped)
        fed = game.by_population(rates) / len(times) * time.duration
        guess, mass = mass, mass + fed
        if time.steady:
            drained = np.reshape([crowd.drained for crowd in problem.crowds], EACH) & (fed > 0)
            mass = np.where(guess > drained * _LEAST_FED * fed, guess, fed)
            mass = np.where(drained, np.minimum(mass, fed), mass)
            peak = peak * mass / np.maximum(guess, mass + (mass == 0))
        peak = np.maximum(peak, mass / grid.mesh.measure)
    if mass.max() > 0:
        return np.where(mass > 0, mass, mass.max()), np.where(mass > 0, peak, peak.max())
    if closed and game.is_velocity and problem.crowds[0].flow.kind != "rotating":
        raise InputError("initial: is zero at every quadrature point, so nothing can move")
    return np.full(mass.shape, grid.mesh.measure), np.ones(mass.shape)


def reference_mobilities(game: Semidiscrete, time: TimeGrid) -> tuple[Array, Array]:
    """Return the speed that a unit ∇φ brings about in each population, and the *floor*.

    A flux control may act where q is zero. It does so as if there were the floor's density.
    """
    each = game.grid.mesh.length / time.duration / game.typical_slopes(time.duration)
    if not (np.isfinite(each) & (each > 0)).all():
        raise InputError("control: its cost must be finite and positive at moderate speeds")
    if game.is_velocity:
        return each.reshape(EACH), 0 * game.peaks
    empty, full = (
        game.by_population(
            abs(game.equations.mobilities(game.initial_batch(q))) @ game.grid.weights
        )
        for q in (0.0, game.peaks[:, 0])
    )
    share = np.divide(empty, full, out=np.ones(full.shape), where=full > empty)
    return each.reshape(EACH), game.peaks * share


def check_controls(game: Semidiscrete, time: TimeGrid) -> None:
    """Raise unless the Hamiltonian of a user's control is the Legendre transform of its cost."""
    if all(crowd.control.is_power_law for crowd in game.problem.crowds):
        return
    equations, grid, batch = game.equations, game.grid, game.initial_batch()
    sizes = np.repeat(
        game.typical_slopes(time.duration), [len(c.parts) for c in game.problem.crowds]
    )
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
