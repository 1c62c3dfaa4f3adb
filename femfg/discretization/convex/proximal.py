"""The half of the splitting that treats each point by itself: costs, control, drift and cap."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.kinetic import Kinetic, Motion
from femfg.discretization.game import Game
from femfg.discretization.model.model import Statement, When
from femfg.discretization.quantities import DENSITY_VALUES, EPSILON, parameter
from femfg.symbolic.expression import Expr, concatenate

_SMOOTHING = 1e-12
"""q is never negative here, so logarithms need only be kept finite."""
_NEAR_ZERO = 1e-4
"""Within this share of the peak, a density's steps are measured against it, and not against q."""
_MOST_STEPS, _SETTLED = 30, 0.03
"""Newton's method ends with a relative step under this, which leaves about its square. The next
iteration goes on from there, so the fixed point is exact."""
_MOST_GROWTH = 30.0
"""The most e-folds by which one of Newton's steps may raise a density."""
_POWER_STEPS = 12
"""The iterations that find the Lipschitz constant of a nonlocal cost's derivative."""


def derivatives(
    game: Game, row: int, costs: list[Statement], q: Array, times: Array, peak: float, *orders: int
) -> Array:
    """Return some of F, F′ and F″ at the points. A selfish agent's F′ is its price. Collective."""
    equations, variables = game.equations, game.model.variables

    def make() -> Expr:
        own = variables.density[[row]]
        value = sum((statement.form[None] for statement in costs), 0 * own[0])
        first = equations.variation_form(costs).get(None, 0 * variables.density)[row]
        second = variables.table.gradient(first, own, True)[0]
        return concatenate([value, first, second][order] for order in orders)

    batch = game.batch_at(None, times)
    batch[EPSILON] = parameter(_SMOOTHING * peak)
    batch[DENSITY_VALUES] = np.broadcast_to(q, (variables.count, *q.shape))
    return equations.kernel(("derivatives", row, orders, *costs), make)(batch)


class CostProx:
    """The proximal operator of one population's F(q), with 0 ≤ q ≤ cap, at some times.

    Arrays have shape (times, points). A cost that is not local is replaced by its tangent plus
    ``lipschitz`` × δq²/2. Every method is collective.
    """

    def __init__(self, game: Game, row: int, when: When, times: Array, peak: float) -> None:
        self._game = game
        self._row = row
        self._times = times
        self._peak = peak
        self._terms = [s for s in game.model.costs[when] if s.form and s.population == row]
        self._nonlocal = [s for s in self._terms if not s.local]
        self._nonlinear = [s for s in self._terms if s.local and not s.linear]
        self.is_linear = all(s.linear for s in self._terms)
        self._logarithmic = any(s.logarithmic for s in self._terms)
        zero = np.zeros((len(times), len(game.grid.weights)))
        self.linear_part = self._derivatives([s for s in self._terms if s.linear], zero, 1)[0]
        """The part of F′ that does not depend on q."""
        cap = game.problem.crowds[row].cap
        self.cap = None if cap is None else game.samples.of(cap, times)
        self.lipschitz = game.once(("lipschitz", row, when), self._lipschitz)

    def _derivatives(self, costs: list[Statement], q: Array, *orders: int) -> Array:
        times = self._times[: len(q)]
        return derivatives(self._game, self._row, costs, q, times, self._peak, *orders)

    def _lipschitz(self) -> float:
        """Return the greatest eigenvalue of the nonlocal costs' Hessian, by the power method."""
        if not self._nonlocal:
            return 0.0
        grid = self._game.grid
        x = (grid.points - grid.mesh.bounds[:, :1]) / grid.mesh.spans[:, None]
        mode, size = np.exp(x.sum(axis=0))[None], 1.0
        (at_zero,) = self._derivatives(self._nonlocal, 0 * mode, 1)
        for _ in range(_POWER_STEPS):
            (moved,) = self._derivatives(self._nonlocal, mode * self._peak / (size or 1.0), 1)
            mode = (moved - at_zero) / self._peak
            size = math.sqrt(grid.integrate(mode[0] ** 2) / grid.mesh.measure)
        return size

    def evaluate(self, q: Array) -> Array:
        """Return F and F′."""
        return self._derivatives(self._terms, q, 0, 1)

    def stiffness(self, q: Array) -> Array:
        """Return about q F″, by which F′ would rise if q doubled."""
        change = np.diff([self._derivatives(self._terms, n * q, 1)[0] for n in (1, 1.01)], axis=0)
        return np.asarray(100 * abs(change[0]))

    def __call__(
        self,
        before: Array,
        rate: Array,
        step: float,
        guess: Array,
        flux: tuple[Kinetic, Array, Array | float, Array | None] | None = None,
    ) -> tuple[Array, Motion | None]:
        """Return the q that minimises F(q) − ``rate`` × q + (q − ``before``)² / (2 ``step``).

        ``flux`` holds a kinetic cost and the other arguments of its `Kinetic.prox`. Then the least
        value of that is added, and its motion is returned too. q is the root of the increasing
        function (q − before)/step − rate + F′(q) − H(z), or a bound. ``guess`` starts Newton's
        method, which bisects where it leaves a bracket.
        """
        stiffness, q, motion = 1 / step + self.lipschitz, guess, None
        offset = rate + stiffness * before
        if len(self._terms) > len(self._nonlinear):
            offset -= self.linear_part
        if self._nonlocal:
            offset -= self._derivatives(self._nonlocal, before, 1)[0]
        kinetic, argument, sigma, slope = flux or (None, q, 0.0, None)
        low: Array | float = -np.inf
        high: Array | float = np.inf
        # A point that has settled stays, so that it does not matter which others share its rank.
        moving: Array | bool = True
        for _ in range(_MOST_STEPS):
            residual = stiffness * q - offset
            derivative: Array | float = stiffness
            curvature: Array | float = 0.0
            if kinetic is not None:
                motion = kinetic.prox(argument, q, sigma, slope)
                residual -= motion.hamiltonian
                derivative += motion.derivative
                slope, curvature = motion.slope, motion.curvature
            if self._nonlinear:
                scale = q + self._peak * (_SMOOTHING if self._logarithmic else _NEAR_ZERO)
                first, second = self._derivatives(self._nonlinear, q, 1, 2)
                if not np.isfinite(second).all():  # As at zero, for a power under 2.
                    second = self._derivatives(self._nonlinear, scale, 2)[0]
                second = np.maximum(second, 0)
                residual += first
                derivative = derivative + second
                curvature = curvature + second / (derivative * scale)
            fall = residual / derivative
            if self._logarithmic:
                by_logarithm = -scale * np.expm1(np.minimum(-fall / scale, _MOST_GROWTH))
                fall = np.maximum(by_logarithm, -abs(residual) / stiffness)
            q, old = np.clip(q - fall * moving, 0, self.cap), q
            if kinetic is not None and kinetic.program is not None:
                low, high = np.where(fall < 0, old, low), np.where(fall > 0, old, high)
                outside = ((q <= low) | (q >= high)) & (q != old)
                q[outside] = (low[outside] + high[outside]) / 2
            if not (moving := abs(q - old) * curvature > _SETTLED).any():
                break
        return q, kinetic and kinetic.prox(argument, q, sigma, slope)
