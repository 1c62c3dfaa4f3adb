"""A solution's fields at the middle of a time step, gathered one level at a time."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.space import curl
from femfg.errors import InputError
from femfg.particles.cells import Cells
from femfg.result.record import Record, Series
from femfg.result.result import Result


class Fields:
    """Arrays are local to the cells, with the populations first. Every method is collective."""

    def __init__(self, solution: Result, cells: Cells) -> None:
        self._solution, self._record, self._cells = solution, solution.record, cells

    def density(self, t: float) -> Array:
        return self._at("density", t)

    def _at(self, name: str, t: float) -> Array:
        return self._cells.local(self._record.at(name, t))

    def control(self, t: float) -> Array:
        """Return α, (populations, dim, cells, nodes)."""
        if "control" not in self._record.series:
            return self._cells.gradient(self._at("value", t)).swapaxes(0, 1)
        return np.array(np.split(self._at("control", t), self._cells.mesh.dim)).swapaxes(0, 1)

    def flow(self, t: float) -> Array | float:
        """Return u, (dim, cells, nodes)."""
        series = self._record.series
        drift = self._at("drift", t) if "drift" in series else 0.0
        if "stream" not in series:
            return drift
        return curl(self._cells.gradient(self._at("stream", t)[0]), None) + drift

    def price(self, t: float) -> Array:
        """Return the running price P."""
        return self._cells.local(self._prices.at("price", t))

    def terminal_price(self) -> Array:
        """Return G′. A target that is met exactly costs nothing."""
        end = float(self._solution.times[-1])
        if self._solution.cost.terminal in (0, np.inf):
            return 0 * self.density(end)
        return -self._cells.local(self._prices.at("value", end))

    @cached_property
    def _prices(self) -> Record:
        """The record itself, or for a simulation one with F′ and −G′ of its density."""
        solution, record = self._solution, self._record
        if "price" in record.series and "value" in record.series:
            return record
        if solution.cost.running == 0 and solution.cost.terminal in (0, np.inf):
            zero = Series.of(solution.times[:1], 0 * record.series["density"].level(0)[None])
            return Record(record.basis, record.comm, record.owned, {"price": zero})
        if solution.problem is None:
            raise InputError(
                "particles: this simulation was stored without its problem, which held Python "
                "code, so its costs are unknown. Run the particles before saving it"
            )
        game = Game(solution.problem, solution.settings, record.comm)
        space, prices, solve = game.space, game.blank(), game.mass_solve
        located = record.basis.locator.locate(space.nodes, nearest=True)
        to_nodes = record.basis.value_matrix(*located)
        density = np.stack([(to_nodes @ record.at("density", t).T).T for t in solution.times], 1)
        game.price(density, game.given(), prices)
        running = [solve(load * space.lumped) for load in prices.running.swapaxes(0, 1)]
        series = {
            "price": Series.of(game.time.middles, space.export(np.array(running))),
            "value": Series.of(solution.times[-1:], -space.export(prices.terminal)[None]),
        }
        return Record(space.basis, record.comm, space.owned, series)
