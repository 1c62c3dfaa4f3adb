"""The particles' coefficients in any game, which the discrete game computes from a result.

An ensemble uses the discretisation's `Game` only here, and gets plain arrays from it.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.costing import efforts
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage
from femfg.discretization.laws import Drive, Plan
from femfg.particles.boundary import absorbing_facets
from femfg.particles.cells import Cells
from femfg.particles.coefficients import Coefficients, Step
from femfg.particles.refusals import require_non_negative
from femfg.particles.surface import SurfaceCells
from femfg.result.record import Record
from femfg.result.result import Result

_REFLECTING = 0.5
"""An exit's facet reflects while the PDE treats more than this share of it as a wall."""


class GameCoefficients:
    """Has the methods of `StoredCoefficients`, for any game. Every method is collective.

    ``grid`` is the PDE's quadrature rule.
    """

    def __init__(self, solution: Result, cells: Cells) -> None:
        assert solution.problem is not None
        problem, record = solution.problem, solution.record
        self._record, self._cells = record, cells
        self._game = game = Game(problem, solution.settings, record.comm)
        game.stage = Stage(diffusion=solution.summary.get("stage", {}).get("diffusion", 1.0))
        self.grid = game.grid
        self._layout = Record(game.space.basis, game.comm, game.space.owned, {})
        self._crowds = np.arange(len(problem.parts)) * len(problem.crowds) // len(problem.parts)
        self._exits = [absorbing_facets(crowd.boundaries, cells) for crowd in problem.crowds]
        self._to_nodes = None
        if game.grid.cells is None:
            located = record.basis.locator.locate(game.space.nodes, nearest=True)
            self._to_nodes = record.basis.value_matrix(*located)
        self._density = self._series("density", game.time.times)
        self._prices = game.blank()
        self._policy = self._stored_policy()
        game.price(self._density, self._policy, self._prices)

    def _at(self, name: str, t: float) -> Array:
        whole = self._record.at(name, t)
        if self._to_nodes is None:
            return whole.take(self._game.space.numbers, axis=1)  # type: ignore[attr-defined]
        return np.asarray((self._to_nodes @ whole.T).T)

    def _series(self, name: str, times: Array) -> Array:
        return np.stack([self._at(name, t) for t in times], axis=1)

    def _stored_policy(self) -> Drive:
        game, series = self._game, self._record.series
        if "value" not in series:
            shape = (game.grid.dim, len(self._crowds), -1)
            return game.given(lambda t: game.space.values(self._at("control", t).reshape(shape)))
        value = self._series("value", game.time.times)
        potential = self._series("potential", game.time.middles) if "potential" in series else None
        return game.drive(
            Response(self._density, value, self._prices, own_flow=True, potential=potential)
        )

    def _local(self, coefficients: Array) -> Array:
        """Return local fields, from this rank's coefficients."""
        rows = self._game.space.export(coefficients.reshape(-1, coefficients.shape[-1]))
        return self._cells.local(self._layout.gather(rows).reshape(*coefficients.shape[:-1], -1))

    def project(self, values: Array) -> Array:
        """Return local fields, from values at the points of ``grid``."""
        if isinstance(self._cells, SurfaceCells):
            return self._cells.fit_to(self.grid, values)
        return self._local(self._game.project(values))

    def _each(self, values: Array | float) -> Array:
        """Project what broadcasts to (..., populations, 1, points). Constants stay numbers."""
        shape = (len(self._crowds), 1, len(self.grid.weights))
        if np.ndim(values) == 0:
            return np.full(shape[0], values)
        return self.project((values + np.zeros(shape))[..., 0, :])

    def step(self, number: int) -> Step:
        game, time, steps = self._game, self._game.time, slice(number, number + 1)
        batch = game.batch(time.density(self._density, steps), steps)
        policy = self._policy(steps)
        control = policy.control(game.agents, batch)
        diffusion = game.diffusivity(batch.times)
        velocity = game.agents.speed(batch, control) + np.zeros(control.shape)
        if np.ndim(diffusion):
            # Under Itô's form the PDE's velocity includes −∇D, which this cancels.
            spread = diffusion + np.zeros(batch.populations.shape)
            velocity = velocity + game.velocity.calculus.gradient(spread[:, 0])[:, :, None]
        if (decay := game.agents.decay(batch.times)) is not None:
            require_non_negative("decay", self.grid, decay, time.middles[number])
        # A stored control is not quite zero where the mobility is.
        control_cost = np.nan_to_num(game.agents.cost(batch, control), posinf=0.0)
        coupling = game.mass_solve(self._prices.running[:, number] * game.space.lumped)
        weights = time.weights[self._crowds, number]
        discount = weights / time.widths[number]
        columns = (
            self._each(velocity).swapaxes(0, 1),
            self._each(diffusion),
            self._each(control_cost) * discount[:, None, None],
            self._local(coupling) * discount[:, None, None],
            self._each(0.0 if decay is None else decay),
            discount,
            self._reflecting(policy),
        )
        return Step(
            [Coefficients(*row) for row in zip(*columns, strict=True)],
            self._local(batch.coefficients[:, 0]),
            float(self.grid.sum(efforts(game, batch, policy, control)[1, :, 0] @ weights)),
        )

    def _reflecting(self, policy: Plan) -> list[Array | bool]:
        """Return for each population which facets of its exits are walls."""
        found: list[Array | bool] = [False] * len(self._crowds)
        points = 1 if self.grid.dim == 1 else self._cells.basis.degree + 1
        for rows, _, _, wall_share, _ in policy.gate.openings:
            if wall_share is None:
                continue
            facets = np.concatenate(list(self._exits[self._crowds[rows.start]].values()))
            own = np.isin(facets[:, 0], np.asarray(self.grid.cells))
            shares = np.zeros((rows.stop - rows.start, len(facets)))
            each = np.broadcast_to(wall_share, (len(shares), 1, int(own.sum()) * points))
            shares[:, own] = each.reshape(len(shares), own.sum(), points).mean(axis=2)
            self.grid.comm.Allreduce(MPI.IN_PLACE, shares)
            found[rows] = shares > _REFLECTING
        return found

    def terminal_coupling(self) -> Array:
        """Return the discounted G′ for each population."""
        return self._local(self._prices.terminal * self._game.time.last[self._crowds, None])
