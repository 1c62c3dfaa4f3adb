"""Feasible pairs of a density and its total velocity, and their mixtures."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Frozen, Response
from femfg.discretization.semidiscrete import Policy


@dataclass
class Path:
    """A density, the velocity b = u + α that carries it, and the state of its own flow.

    ``velocity`` has shape (dim, populations, steps, points). Every method is collective.
    """

    game: Game
    density: Array
    velocity: Array
    flow: Array

    @classmethod
    def of(cls, game: Game, response: Response) -> Path:
        schedule, flow = game.policy(response), game.flow_states(response.density)

        def velocity(steps: slice) -> Array:
            batch = game.batch(
                game.time.density(response.density, steps), steps, schedule(steps), flow
            )
            return game.equations.speed(batch)

        return cls(game, response.density, _collect(game, velocity), flow)

    def response(self, value: Array, frozen: Frozen) -> Response:
        return Response(self.density, value, frozen, velocity=self.velocity)

    def evaluate(self, out: Frozen | None = None) -> Cost:
        def policy(steps: slice) -> Policy:
            return Policy(velocity=self.velocity[:, :, steps])

        return self.game.evaluate(self.density, policy, out, self.flow)

    def _mass(self, steps: slice) -> Array:
        return np.maximum(self.game.space.values(self.game.time.density(self.density, steps)), 0)

    def mixed(self, other: Path, mu: float) -> Path:
        """Return μ × this + (1 − μ) × other, in the density and in the flux q b.

        The velocities are weighted by the densities' positive parts, so b stays between them.
        """

        def velocity(steps: slice) -> Array:
            old, new = mu * self._mass(steps), (1 - mu) * other._mass(steps)
            total = old + new
            share = np.divide(new, total, out=np.full(new.shape, 1 - mu), where=total > 0)
            before = self.velocity[:, :, steps]
            return before + share * (other.velocity[:, :, steps] - before)

        return Path(
            self.game,
            mu * self.density + (1 - mu) * other.density,
            _collect(self.game, velocity),
            mu * self.flow + (1 - mu) * other.flow,
        )

    def distance(self, other: Path, action: Array) -> float:
        """Return (∫∫ q |b̃ − b|² / action)^½, the size of J's gradient, in the worst population."""
        game, total = self.game, np.zeros(len(self.density))
        for steps in game.batches:
            gap = ((other.velocity[:, :, steps] - self.velocity[:, :, steps]) ** 2).sum(axis=0)
            total += (gap * self._mass(steps)) @ game.grid.weights @ game.time.widths[steps]
        return math.sqrt((game.by_population(total) / (game.reference_mobilities * action)).max())


def _collect(game: Game, carrier: Callable[[slice], Array]) -> Array:
    shape = (game.grid.dim, len(game.initial), game.time.steps, len(game.grid.weights))
    velocity = np.empty(shape)
    for steps in game.batches:
        velocity[:, :, steps] = carrier(steps)
    return velocity
