"""The particles' coefficients in any game, which the discrete game computes from a result.

An ensemble uses the discretisation's `Game` only here, and gets plain arrays from it.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Response, Stage
from femfg.discretization.quantities import DENSITY, LIFTING
from femfg.errors import InputError
from femfg.particles.boundary import absorbing_facets
from femfg.particles.cells import Cells
from femfg.particles.coefficients import Coefficients, Step
from femfg.particles.refusals import require_non_negative
from femfg.particles.surface import SurfaceCells
from femfg.problem.checks import is_built_in
from femfg.result.record import Record
from femfg.result.result import Result
from femfg.symbolic.batch import Batch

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
        if own := [s.term for s in game.model.dynamics if not is_built_in(type(s.term))]:
            raise InputError(f"particles: they cannot follow the term {type(own[0]).__name__}")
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
        game.evaluate(self._density, self._policy, self._prices)

    def _at(self, name: str, t: float) -> Array:
        whole = self._record.at(name, t)
        if self._to_nodes is None:
            return whole.take(self._game.space.numbers, axis=1)  # type: ignore[attr-defined]
        return np.asarray((self._to_nodes @ whole.T).T)

    def _series(self, name: str, times: Array) -> Array:
        return np.stack([self._at(name, t) for t in times], axis=1)

    def _stored_policy(self) -> PolicySchedule:
        game, series = self._game, self._record.series
        if "value" not in series:
            shape = (game.grid.dim, len(self._crowds), -1)
            return game.given_control(
                lambda t: game.space.values(self._at("control", t).reshape(shape))
            )
        value = self._series("value", game.time.times)
        potential = self._series("potential", game.time.middles) if "potential" in series else None
        return game.policy(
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
        batch = game.batch(time.density(self._density, steps), steps, self._policy(steps))
        equations, velocity = game.equations, game.equations.speed(batch)
        diffusion: Array | float = game.diffusion
        if not equations.plain_diffusion or len(game.problem.crowds) > 1:
            diffusion = equations.diffusivity(batch)
            # Under Itô's form the PDE's velocity includes −∇D, which this cancels.
            velocity = velocity + game.calculus.gradient(diffusion[:, 0])[:, :, None]
        decay = equations.decay(batch) if any(c.decay for c in game.problem.crowds) else None
        if decay is not None:
            require_non_negative("decay", self.grid, decay, time.middles[number])
        # A stored control is not quite zero where the mobility is.
        control_cost = np.nan_to_num(equations.control_cost(batch), posinf=0.0)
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
            self._reflecting(batch),
        )
        return Step(
            [Coefficients(*row) for row in zip(*columns, strict=True)],
            self._local(batch[DENSITY][:, 0]),
            float(self.grid.sum(game.cost_rates(batch)[:, 2, 0] @ time.weights[:, number])),
        )

    def _reflecting(self, batch: Batch) -> list[Array | bool]:
        """Return for each population which facets of its exits are walls."""
        found: list[Array | bool] = [False] * len(self._crowds)
        points = 1 if self.grid.dim == 1 else self._cells.basis.degree + 1
        for rows, _, _, wall_share, _ in batch[LIFTING].states:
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
