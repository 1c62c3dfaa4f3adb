"""What a general game's particles meet in each time step, as the PDE itself has it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.costing import efforts
from femfg.discretization.doors import Gate
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage
from femfg.discretization.laws import Drive
from femfg.errors import InputError
from femfg.particles.cells import Cells
from femfg.particles.surface.cells import SurfaceCells
from femfg.problem.signs import dip
from femfg.result.record import Record
from femfg.result.result import Result


class Conditions(NamedTuple):
    """Fields are local to the cells, and everything has the populations first."""

    velocity: Array
    """u + α, and ∇D in Fick's form: (populations, dim, cells, nodes)."""
    effort: Array
    """L, discounted."""
    price: Array
    """P, discounted."""
    decay: Array
    diffusion: Array
    density: Array
    discount: Array
    """The factor on this step's costs."""
    tolls: float
    """What the PDE's density pays at the exits during the step."""
    gate: Gate


class Replay:
    """A result, put back on its game. Every method is collective."""

    def __init__(self, solution: Result, cells: Cells) -> None:
        assert solution.problem is not None
        self._record, self._cells = solution.record, cells
        self.game = game = Game(solution.problem, solution.settings, solution.record.comm)
        game.stage = Stage(diffusion=solution.summary.get("stage", {}).get("diffusion", 1.0))
        self._whole = Record(game.space.basis, game.comm, game.space.owned, {})
        parts, basis = len(solution.problem.parts), solution.record.basis
        self.crowds = np.arange(parts) * len(solution.problem.crowds) // parts
        """The index of each population's crowd."""
        self._to_nodes = None
        if game.grid.cells is None:
            located = basis.locator.locate(game.space.nodes, nearest=True)
            self._to_nodes = basis.value_matrix(*located)
        self._density, self._prices = self._series("density", game.time.times), game.blank()
        self._drive = self._find_drive()
        game.price(self._density, self._drive, self._prices)

    def _at(self, name: str, t: float) -> Array:
        whole = self._record.at(name, t)
        if self._to_nodes is None:
            return whole.take(self.game.space.numbers, axis=1)  # type: ignore[attr-defined]
        return np.asarray((self._to_nodes @ whole.T).T)

    def _series(self, name: str, times: Array) -> Array:
        return np.stack([self._at(name, t) for t in times], axis=1)

    def _find_drive(self) -> Drive:
        game, series = self.game, self._record.series
        if "value" not in series:
            shape = (game.grid.dim, len(self.crowds), -1)
            return game.given(lambda t: game.space.values(self._at("control", t).reshape(shape)))
        value = self._series("value", game.time.times)
        potential = self._series("potential", game.time.middles) if "potential" in series else None
        return game.drive(
            Response(self._density, value, self._prices, own_flow=True, potential=potential)
        )

    def whole(self, coefficients: Array) -> Array:
        """Return whole coefficient vectors in the result's basis, from this rank's."""
        rows = self.game.space.export(coefficients.reshape(-1, coefficients.shape[-1]))
        return self._whole.gather(rows).reshape(*coefficients.shape[:-1], -1)

    def _local(self, coefficients: Array) -> Array:
        return self._cells.local(self.whole(coefficients))

    def _projected(self, values: Array | float) -> Array:
        """Return local fields, from values that broadcast to (..., populations, 1, points)."""
        shape = (len(self.crowds), 1, len(self.game.grid.weights))
        if np.ndim(values) == 0:
            return np.full((shape[0], *self._cells.basis.cell_dofs.shape), values)
        spread = (values + np.zeros(shape))[..., 0, :]
        if isinstance(self._cells, SurfaceCells):
            return self._cells.fitted(self.game.grid, spread)
        return self._local(self.game.project(spread))

    def conditions(self, step: int) -> Conditions:
        game, steps, time = self.game, slice(step, step + 1), self.game.time
        batch, plan = game.batch(time.density(self._density, steps), steps), self._drive(steps)
        control, diffusion = plan.control(game.agents, batch), game.diffusivity(batch.times)
        velocity = game.agents.speed(batch, control)
        if np.ndim(diffusion):
            # The speed of Itô's form has −∇D in it, which this takes out again.
            spread = diffusion + np.zeros(batch.populations.shape)
            velocity = velocity + game.velocity.calculus.gradient(spread[:, 0])[:, :, None]
        if (decay := game.agents.decay(batch.times)) is not None:
            self.require_non_negative("decay", decay, step)
        # A stored control is not quite zero where the mobility is.
        effort = np.nan_to_num(game.agents.cost(batch, control), posinf=0.0)
        price = game.mass_solve(self._prices.running[:, step] * game.space.lumped)
        weights = time.weights[self.crowds, step]
        discount = weights / time.widths[step]
        return Conditions(
            self._projected(velocity).swapaxes(0, 1),
            self._projected(effort) * discount[:, None, None],
            self._local(price) * discount[:, None, None],
            self._projected(0.0 if decay is None else decay),
            self._projected(diffusion),
            self._local(batch.coefficients[:, 0]),
            discount,
            float(game.grid.sum(efforts(game, batch, plan, control)[1, :, 0] @ weights)),
            plan.gate,
        )

    def end(self) -> tuple[Array, Array]:
        """Return the discounted G′ and the density at the horizon."""
        price = self._prices.terminal * self.game.time.last[self.crowds, None]
        return self._local(price), self._local(self._density[:, -1])

    def require_non_negative(
        self, key: str, values: Array, step: int, undershoot: float = 1e-12
    ) -> None:
        grid = self.game.grid
        values = (values + 0 * grid.weights).reshape(
            math.prod(values.shape[:-1]), len(grid.weights)
        )
        if found := dip(grid, values, undershoot):
            t = self.game.time.middles[step]
            raise InputError(
                f"particles: the {key} must not be negative, but is {found}, t = {t:g}"
            )
