"""What a steady state adds to the equations, where a population can neither leave nor die.

There the Fokker–Planck equation holds for any mass, and with no discount the HJB one needs the
unknown ∂φ/∂t. So the first gains κ × (the mean of q less that of the first guess), which its sum
forces to zero. The second gains κ × the mean of φ, which thereby is −∂φ/∂t. κ is 1 / duration.
Under a discount r the same term keeps the mean of φ, which grows like 1/r, out of the unknowns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.semidiscrete import EACH, Policy
from femfg.errors import InputError
from femfg.problem.terms import dot

_BALANCED = 1e-4
"""The net share of a source that quadrature explains."""
_EMPTY = 1e-6
"""Under this share of the peak a density is only noise."""


class ClosedComponent(NamedTuple):
    """A population on a piece of the mesh that it cannot leave."""

    row: int
    nodes: Array
    """1 at this rank's nodes on that piece, and 0 at the others."""
    volumes: Array
    """The load of that."""
    area: float
    discount: float

    @property
    def ergodic(self) -> bool:
        return not self.discount

    def mean(self, game: Game, coefficients: Array) -> float:
        """Collective."""
        return float(game.grid.sum(coefficients[self.row] @ self.volumes)) / self.area


def closed_components(game: Game) -> list[ClosedComponent]:
    """Return them for a steady game, or raise if one is fed. Collective."""
    return game.once("sealed", lambda: _closed_components(game)) if game.time.steady else []


def _closed_components(game: Game) -> list[ClosedComponent]:
    space, grid = game.space, game.grid
    if grid.cells is None or grid.reference is None:
        return []
    feeds = game.equations.births(game.initial_batch(0.0))[:2, :, 0].sum(axis=0)
    ways_out = game.equations.births(game.initial_batch(game.peak))[2, :, 0]
    for rows, exits in game.boundaries.exits:
        ways_out[rows] += exits.values.sum(axis=0)
    pieces, found = grid.mesh.pieces[grid.cells].repeat(len(grid.reference)), []
    for piece in range(grid.mesh.pieces.max() + 1):
        volumes, nodes = space.load(1.0 * (pieces == piece)), np.zeros(space.size)
        nodes[space.functions.dofmap.list[grid.mesh.pieces[grid.cells] == piece]] = 1  # type: ignore[attr-defined]
        out, net, gross = grid.sum(np.array([ways_out, feeds, abs(feeds)]) @ nodes)
        for row in np.flatnonzero(out == 0).tolist():
            crowd = game.problem.crowds[row * len(game.problem.crowds) // len(out)]
            if abs(net[row]) > _BALANCED * gross[row]:
                who = f" of {crowd.name}" if crowd.name else ""
                raise InputError(
                    f"horizon: a mass of {net[row]:.3g}{who} enters in each unit of time and has "
                    "no way out, so there is no steady state. Add an exit or a decay"
                )
            area = float(grid.sum(volumes.sum()))
            found.append(ClosedComponent(row, nodes, volumes, area, crowd.discount))
    return found


def close(game: Game, state: Array, residual: Array) -> None:
    """Add the two terms to a residual of `coupled.equations`. Collective."""
    for place in closed_components(game):
        load = place.volumes / game.time.duration
        residual[0, place.row, 1] += place.mean(game, state[0, :, 1] - game.initial) * load
        residual[1, place.row, 0] += place.mean(game, state[1, :, 0]) * load


def with_true_means(game: Game, value: Array, inverse: bool = False) -> Array:
    """Return a discounted φ from the unknown that `close` solves for, or back. Collective."""
    value = value.copy()
    for place in (place for place in closed_components(game) if not place.ergodic):
        growth = 1 + 1 / (game.time.duration * place.discount)
        added = place.mean(game, value[:, 0]) * ((1 / growth if inverse else growth) - 1)
        value[place.row, 0] += added * place.nodes
    return value


def centred(game: Game, response: Response) -> tuple[Array, dict[int, float]]:
    """Return the true φ, and ∂φ/∂t of each ergodic population. Collective.

    An ergodic φ has mean zero. On several pieces its rate is the mean over the agents.
    """
    # The convex method solves for a discounted φ itself.
    true = response.integrals is not None
    value = response.value.copy() if true else with_true_means(game, response.value)
    sums = dict[int, Array]()
    for place in (place for place in closed_components(game) if place.ergodic):
        mean, mass = place.mean(game, value[:, 0]), place.area * abs(place.mean(game, game.initial))
        value[place.row, 0] -= mean * place.nodes
        weighed = np.array([-mean / game.time.duration, 1.0]) * (mass + 1e-12 * game.amounts.min())
        sums[place.row] = sums.get(place.row, 0.0) + weighed
    return value, {row: float(total / mass) for row, (total, mass) in sums.items()}


def holding_cost(game: Game) -> float:
    """Return what it costs to hold the first guess still, by cancelling its flux. Collective."""
    still, idle = game.still_density(), game.given_control()
    batch = game.batch(still[:, :1], slice(0, 1), idle(slice(0, 1)))
    carriers = game.equations.carriers(batch)
    least = _EMPTY * game.peaks * game.is_velocity
    control = -game.equations.flux(batch) * carriers / (carriers**2 + least**2)
    limits = np.reshape([crowd.control.limit or np.inf for crowd in game.problem.crowds], EACH)
    if (game.largest(dot(control, control)) > limits**2).any():
        return np.inf
    return game.evaluate(still, lambda _: Policy(control=control)).total
