"""The least curvature of the cost J(p) at a solution, by the Lanczos method.

It is measured against that of the control's cost alone, ∫∫ q |∇δp|². So it is 1 where nothing else
curves, and negative at a saddle point. A product with the Hessian is a difference of gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response, SweepFailed
from femfg.discretization.quantities import CHANGE, LIFTING
from femfg.discretization.reduced_functional import ReducedFunctional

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
    unit, vector, basis = math.sqrt(game.action(cost)), _noise(game), list[Array]()
    diagonal, beside, lowest, mode, miss = list[float](), list[float](), 1.0, np.ones(0), math.inf
    size = _length(game, at, vector)
    while size > _ACCURACY * bool(basis) and len(basis) < most:
        poll()
        basis.append(vector / size)
        moved = reduced.forward(base + _STEP * unit * basis[-1], _ACCURACY, at)
        vector = (reduced.adjoint(*moved, _ACCURACY)[1].gap - gradient.gap) / (_STEP * unit)
        load = _metric(game, at, vector)
        overlaps = game.grid.sum(np.array([np.vdot(load, known) for known in basis]))
        for overlap, known in zip(overlaps, basis, strict=True):
            vector -= overlap * known
        size = _length(game, at, vector)
        diagonal.append(overlaps[-1])
        values, modes = eigh_tridiagonal(np.array(diagonal), np.array(beside))
        beside.append(size)
        lowest, mode, miss = float(values[0]), modes[:, 0], size * abs(modes[-1, 0])
        if miss < (abs(lowest) + FLAT) / 4 and (lowest < -FLAT or len(basis) >= _FEWEST):
            break
    if lowest >= -FLAT:
        return LowestEigenpair(lowest, bool(lowest - miss > -FLAT), len(basis) + 1, None)
    direction = unit * sum(share * known for share, known in zip(mode, basis, strict=True))
    return LowestEigenpair(
        lowest, True, len(basis) + 1, _line_search(game, at, cost, np.asarray(direction))
    )


def _metric(game: Game, at: Response, change: Array) -> Array:
    """Return the load of ∫∫ q ∇change·∇v, or its like for another control."""
    load = np.empty(change.shape)
    for steps, batch in game.batches_of(at.density, game.policy(at), at.frozen.flow):
        batch[CHANGE] = change[:, steps]
        flux = game.equations.flux_change(batch) * np.sign(game.equations.carriers(batch))
        load[:, steps] = game.time.weights[:, steps, None] * batch[LIFTING].load(vector=flux)
    return load


def _length(game: Game, at: Response, change: Array) -> float:
    return math.sqrt(abs(game.grid.sum(float(np.vdot(_metric(game, at, change), change)))))


def _noise(game: Game) -> Array:
    """Return a potential with waves of every length and no symmetry, the same on any ranks."""
    grid, time, random = game.grid, game.time, np.random.default_rng(0)
    size = np.ptp(grid.mesh.bounds, axis=1).max()
    x = (grid.points - grid.mesh.bounds[:, :1]) / size
    chirps = random.uniform(1e3, 1e4, (len(game.initial), 3, len(x))) @ (x + x**2)
    fields = game.space.solver((size / 10) ** 2)(game.space.load(np.sin(chirps)))
    share = (time.middles[:, None] - time.times[0]) / time.duration
    return np.asarray(np.cos(np.pi * share * np.arange(3)) @ fields)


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
