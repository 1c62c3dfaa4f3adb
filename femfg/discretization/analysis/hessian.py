"""The least curvature of the cost J(p) at a solution, by Arnoldi's method.

It is measured against that of the control's cost alone, ∫∫ q |∇δp|². So it is 1 where nothing else
curves, and negative at a saddle point. A product with the Hessian is a difference of gradients.
The basis is orthonormal in a metric that weighs each population by its own action. For one
population this is the Lanczos method.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response, SweepFailed
from femfg.discretization.quantities import CHANGE, LIFTING
from femfg.discretization.reduced_functional import ReducedFunctional
from femfg.discretization.scales import actions

FLAT = 0.02
"""A curvature within this of zero is that of a symmetry, or the iteration's error."""
_FEWEST = 8
"""The first few products only bring the lowest mode out of the noise."""
_STEP, _ACCURACY = 1e-3, 1e-6
"""The size of a difference, against the action, and the accuracy of its passes."""
_LENGTHS = 0.05 * 2.0 ** np.arange(7)
"""The steps that are tried down a direction, against the action."""


class LowestEigenpair(NamedTuple):
    curvature: float
    settled: bool
    """Whether that is the least, as far as its sign goes."""
    sweeps: int
    lower: Response | None
    """A state of lower cost, down a direction of negative curvature."""


def least_curvature(
    game: Game, solution: Response, most: int, poll: Callable[[], None]
) -> LowestEigenpair:
    """Take up to the ``most`` products, and call ``poll`` before each. Collective."""
    reduced = ReducedFunctional(game)
    base = reduced.potential_of(solution)
    at, cost = reduced.forward(base, _ACCURACY, solution)
    cost, gradient = reduced.adjoint(at, cost, _ACCURACY)
    weights, vector, basis = 1 / actions(game, at), _noise(game), list[Array]()
    hessenberg, lowest, mode, miss = np.zeros((most + 1, most)), 1.0, np.ones(0), math.inf
    size = math.sqrt(abs(game.by_population(weights * _metric(game, at, vector) * vector).sum()))
    while size > _ACCURACY * bool(basis) and len(basis) < most:
        poll()
        basis.append(vector / size)
        count = len(basis)
        moved = reduced.forward(base + _STEP * basis[-1], _ACCURACY, at)
        vector = (reduced.adjoint(*moved, _ACCURACY)[1].gap - gradient.gap) / _STEP
        # Where the Hessian is nearly the metric, one pass leaves mostly its own rounding errors.
        for _ in range(2):
            load = weights * _metric(game, at, vector)
            products = np.array([np.vdot(load, known) for known in (*basis, vector)])
            *overlaps, square = game.grid.sum(products)
            for overlap, known in zip(overlaps, basis, strict=True):
                vector -= overlap * known
            hessenberg[:count, count - 1] += overlaps
        size = hessenberg[count, count - 1] = math.sqrt(abs(square))
        values, modes = np.linalg.eig(hessenberg[:count, :count])
        lowest, mode = float(values.real.min()), modes[:, values.real.argmin()].real
        miss = size * abs(mode[-1])
        if miss < (abs(lowest) + FLAT) / 4 and (lowest < -FLAT or count >= _FEWEST):
            break
    if lowest >= -FLAT:
        return LowestEigenpair(lowest, bool(lowest - miss > -FLAT), len(basis) + 1, None)
    direction = np.asarray(sum(share * known for share, known in zip(mode, basis, strict=True)))
    return LowestEigenpair(lowest, True, len(basis) + 1, _line_search(game, at, cost, direction))


def _metric(game: Game, at: Response, change: Array) -> Array:
    """Return the load of ∫∫ q ∇change·∇v, or its like for another control."""
    load = np.empty(change.shape)
    for steps, batch in game.batches_of(at.density, game.policy(at), at.frozen.flow):
        batch[CHANGE] = change[:, steps]
        flux = game.equations.flux_change(batch) * np.sign(game.equations.carriers(batch))
        load[:, steps] = game.time.weights[:, steps, None] * batch[LIFTING].load(vector=flux)
    return load


def _noise(game: Game) -> Array:
    """Return a potential with waves of every length and no symmetry, the same on any ranks."""
    grid, time, random = game.grid, game.time, np.random.default_rng(0)
    size = np.ptp(grid.mesh.bounds, axis=1).max()
    x = (grid.points - grid.mesh.bounds[:, :1]) / size
    chirps = random.uniform(1e3, 1e4, (len(game.initial), 3, len(x))) @ (x + x**2)
    fields = game.space.solver((size / 10) ** 2)(game.space.load(np.sin(chirps)))
    share = (time.middles[:, None] - time.times[0]) / time.duration
    return np.asarray(np.cos(np.pi * share * np.arange(3)) @ fields * game.value_scales)


def _line_search(game: Game, at: Response, cost: Cost, direction: Array) -> Response | None:
    """Go along a direction or against it for as long as the cost falls."""
    reduced, best, least = ReducedFunctional(game), None, cost.total
    for sign in (1, -1):
        for length in _LENGTHS:
            try:
                response, found = reduced.forward(
                    at.potential + sign * length * direction, _ACCURACY, at
                )
            except SweepFailed:
                break
            if found.total >= least:
                break
            best, least = response, found.total
        if best is not None:
            reduced.adjoint(best, cost, _ACCURACY)
            break
    return best
