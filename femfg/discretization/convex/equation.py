"""The forward equation as a linear constraint on q and m, and its transpose."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.game import Game


class Equation:
    """The midpoint rule, on arrays that have levels or steps first, and then nodes. Collective."""

    def __init__(self, game: Game) -> None:
        assert isinstance(game.space, FemSpace)
        self._game, self.space = game, game.space
        self.time = time = game.time
        self.weights, self.last = time.weights[0], float(time.last[0])
        """The discounted width of each step, and the discount at the end."""
        self.diffusion = game.diffusion

        def pairs(earlier: Array, later: Array) -> sparse.csr_array:
            shape = (time.steps, time.steps + 1)
            return sparse.diags_array([earlier, later], offsets=[0, 1], shape=shape, format="csr")

        self.change = pairs(-time.earlier[0] / time.widths, time.later[0] / time.widths)
        self.mean = pairs(time.earlier[0] / 2, time.later[0] / 2)
        """From φ at the levels to ∂φ/∂t − rφ, and to φ, in the steps."""
        self._transposes = [(part.T * self.weights).tocsr() for part in (self.change, self.mean)]
        self._pieces = np.zeros(self.space.size, dtype=int)
        self._pieces[self.space.functions.dofmap.list] = game.grid.mesh.pieces[
            game.grid.cells, None
        ]
        entering, first = self._entering(), self.space.mass @ game.initial[0]
        self._given = self._transposes[1] @ entering
        self._given[0] += first
        gained = np.vstack([first, entering * time.widths[:, None]])
        self.masses = np.cumsum(self.by_piece(gained), axis=0)
        """The mass at each level, in each piece of the mesh."""
        self.target = None if game.exact_target is None else self._reachable(game.exact_target[0])
        """The load of an exact target."""

    def by_piece(self, loads: Array) -> Array:
        """Add each row of loads up over each piece of the mesh."""
        count = self._game.grid.mesh.pieces.max() + 1
        return self._game.grid.sum(
            np.array([np.bincount(self._pieces, row, count) for row in loads])
        )

    def _reachable(self, target: Array) -> Array:
        """Give each piece its very mass, since no φ could make up for the least difference."""
        load = self.space.mass @ target
        (masses,) = self.by_piece(load[None])
        scale = np.divide(self.masses[-1], masses, out=np.ones(len(masses)), where=masses > 0)
        return np.asarray(load * scale[self._pieces])

    def _entering(self) -> Array:
        """Return the load of the source and the inflows in each step."""
        game, loads = self._game, np.zeros((self.time.steps, self.space.size))
        for steps in () if game.closed else game.batches:
            empty = np.zeros((1, steps.stop - steps.start, self.space.size))
            loads[steps] = game.equations.births(game.batch(empty, steps))[:2, 0].sum(axis=0)
        return loads

    def _diffused(self, coefficients: Array) -> Array:
        """Return the load of −DΔf."""
        return np.asarray(self.diffusion * (self.space.stiffness @ coefficients.T).T)

    def rate(self, value: Array) -> Array:
        """Return the coefficients of ∂φ/∂t − rφ + DΔφ in each step."""
        rate = self.change @ value
        if self.diffusion:
            rate -= self._game.mass_solve(self._diffused(self.mean @ value))
        return np.asarray(rate)

    def defect(self, masses: Array, fluxes: Array, final: Array) -> Array:
        """Return the Lagrangian's derivative by φ, from the loads (q, v), (m, ∇v) and (q(T), v)."""
        if self.diffusion:
            fluxes = fluxes - self._diffused(self._game.mass_solve(masses))
        defect = -self._given - self._transposes[0] @ masses - self._transposes[1] @ fluxes
        defect[-1] += self.last * final
        return np.asarray(defect)
