"""The half of the splitting that treats each point by itself: costs, control, flow and cap."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.movers import Movers
from femfg.discretization.game import Game
from femfg.discretization.model.model import Statement, When
from femfg.discretization.quantities import DENSITY_VALUES, EPSILON, parameter
from femfg.symbolic.batch import Batch
from femfg.symbolic.expression import Expr, concatenate

_SMOOTHING = 1e-12
"""q is never negative here, so logarithms need only be kept finite."""
_NEAR_ZERO = 1e-4
"""Within this share of the peak, a density's steps are measured against it, and not against q."""
_MOST_STEPS, _SETTLED = 30, 0.03
"""Newton's method ends with a relative step under this, which leaves about its square. The next
iteration goes on from there, so the fixed point is exact."""
_STRIDE = 30.0
"""The most e-folds by which one of Newton's steps may raise a density."""
_POWERS = 12
"""The iterations that find an energy's greatest curvature."""


def energy_curvature(game: Game) -> float:
    """Return the greatest eigenvalue of T*T, or 0 if no cost needs it. Collective."""
    if all(statement.local for costs in game.model.costs.values() for statement in costs):
        return 0.0
    operator, grid = game.problem.flow.linear_part, game.grid
    x = (grid.points - grid.mesh.bounds[:, :1]) / grid.mesh.spans[:, None]
    mode, size = np.exp(x.sum(axis=0)), 1.0
    for _ in range(_POWERS):
        mode = operator.transpose(game.calculus, operator.apply(game.calculus, mode / size))
        size = math.sqrt(grid.integrate(mode**2))
    return size


class Pointwise:
    """The integrand q L(m/q − u) + F(q), with 0 ≤ q ≤ cap, at some times. Collective.

    Arrays have shape (times, points). An energy is not local, so it is replaced by its tangent
    and its greatest ``curvature``.
    """

    def __init__(self, game: Game, when: When, times: Array, curvature: float) -> None:
        self._game, self._times, problem = game, times, game.problem
        self._terms = [statement for statement in game.model.costs[when] if statement.form]
        self._remote = [statement for statement in self._terms if not statement.local]
        self._curved = [s for s in self._terms if s.local and not s.linear]
        self._logarithmic = any(statement.logarithmic for statement in self._terms)
        self._restraint = curvature * sum(statement.term.weight for statement in self._remote)
        self._epsilon = _SMOOTHING * game.peak
        nothing = np.zeros((len(times), len(game.grid.weights)))
        self.fixed_price = self._derivatives([s for s in self._terms if s.linear], nothing, 1)[0]
        self.cap = None if problem.cap is None else game.samples.of(problem.cap, times)

    def _batch(self, density: Array | None = None) -> Batch:
        batch = self._game.batch_at(None, self._times)
        batch[EPSILON] = parameter(self._epsilon)
        batch[DENSITY_VALUES] = None if density is None else density[None]
        return batch

    def movers(self) -> Movers:
        batch, equations, problem = self._batch(), self._game.equations, self._game.problem
        flow = None if self._game.model.points[0].velocity.is_zero else equations.flow(batch)[:, 0]
        if (mobility := problem.control.uniform) is None:
            return Movers(problem.control, equations.mobilities(batch)[0], flow)
        return Movers(problem.control, mobility, flow)

    def _derivatives(self, costs: list[Statement], density: Array, *orders: int) -> Array:
        """Return some of F, F′ and F″."""
        equations, q = self._game.equations, self._game.model.variables.density[:1]

        def make() -> Expr:
            value = sum((statement.form[None] for statement in costs), 0 * q[0])
            first = equations.variation_form(costs).get(None, 0 * q)[0]
            second = equations.variables.table.gradient(first, q, True)[0]
            return concatenate([value, first, second][order] for order in orders)

        return equations.kernel(("derivatives", orders, *costs), make)(self._batch(density))

    def priced(self, density: Array) -> Array:
        """Return F and F′."""
        return self._derivatives(self._terms, density, 0, 1)

    def nearest(
        self,
        before: Array,
        rate: Array,
        step: float,
        guess: Array,
        flux: tuple[Movers, Array, float] | None = None,
    ) -> Array:
        """Return the q that minimises F(q) − ``rate`` × q + (q − ``before``)² / (2 ``step``).

        With ``flux``, the least value of what `Movers.answer` minimises is added. q is then the
        root of the rising function (q − before)/step − rate + F′(q) − H(z), or a bound.
        ``guess`` starts Newton's method.
        """
        stiffness, epsilon, q = 1 / step + self._restraint, self._epsilon, guess
        wanted = rate + stiffness * before
        if len(self._terms) > len(self._curved):
            wanted -= self.fixed_price
        if self._remote:
            wanted -= self._derivatives(self._remote, before, 1)[0]
        # A point that has settled stays, so that it does not matter which others share its rank.
        moving: Array | bool = True
        for _ in range(_MOST_STEPS):
            excess = stiffness * q - wanted
            rise: Array | float = stiffness
            bend: Array | float = 0.0
            if flux is not None:
                motion = flux[0].answer(flux[1], q, flux[2])
                excess -= motion.gain
                rise, bend = rise + motion.loss, motion.yielding
            if self._curved:
                scale = q + (epsilon if self._logarithmic else _NEAR_ZERO * self._game.peak)
                price, curvature = self._derivatives(self._curved, q, 1, 2)
                if not np.isfinite(curvature).all():  # As at zero, for a power under 2.
                    curvature = self._derivatives(self._curved, scale, 2)[0]
                curvature = np.maximum(curvature, 0)
                excess, rise = excess + price, rise + curvature
                bend = bend + curvature / (rise * scale)
            fall = excess / rise
            if self._logarithmic:
                by_logarithm = -scale * np.expm1(np.minimum(-fall / scale, _STRIDE))
                fall = np.maximum(by_logarithm, -abs(excess) / stiffness)
            q, old = np.clip(q - fall * moving, 0, self.cap), q
            if not (moving := abs(q - old) * bend > _SETTLED).any():
                break
        return q
