"""The half of the splitting that treats each point by itself: costs, control, flow and cap."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.batch import Batch, View
from femfg.discretization.convex.movers import Movers
from femfg.discretization.pricing import NUDGE, Pricing
from femfg.problem.costs import Energy, Exact, Term

_MOST_STEPS, _SETTLED = 30, 0.03
"""Newton's method ends with a relative step under this, which leaves about its square. The next
iteration goes on from there, so the fixed point is exact."""
_STRIDE = 30.0
"""The most e-folds by which one of Newton's steps may raise a density."""
_POWERS = 12
"""The iterations that find an energy's greatest curvature."""


def energy_curvature(pricing: Pricing) -> float:
    """Return the greatest eigenvalue of T*T, or 0 if no cost needs it. Collective."""
    if not any(isinstance(term, Energy) for _, term in pricing.problem.terms()):
        return 0.0
    velocity, grid = pricing.velocity, pricing.space.grid
    x = (grid.points - grid.mesh.bounds[:, :1]) / grid.mesh.spans[:, None]
    mode, size = np.exp(x.sum(axis=0))[None], 1.0
    for _ in range(_POWERS):
        mode = velocity.transpose(velocity.induced(velocity.state(mode / size)))
        size = math.sqrt(grid.integrate(mode[0] ** 2))
    return size


class Pointwise:
    """The integrand q L(m/q − u) + F(q), with 0 ≤ q ≤ cap, at some times. Collective.

    Arrays have shape (times, points). An energy is not local, so it is replaced by its tangent
    and its greatest ``curvature``.
    """

    def __init__(
        self, pricing: Pricing, terms: tuple[Term, ...], times: Array, curvature: float
    ) -> None:
        self._pricing, self._times, problem = pricing, times, pricing.problem
        self._terms = [term for term in terms if term.weight and not isinstance(term, Exact)]
        self._remote: list[Term] = [term for term in self._terms if isinstance(term, Energy)]
        self._curved = [t for t in self._terms if not t.linear and not isinstance(t, Energy)]
        self._logarithmic = any(term.logarithmic for term in self._terms)
        self._restraint = curvature * sum(term.weight for term in self._remote)
        nothing = np.zeros((1, len(pricing.space.grid.weights)))
        self.fixed_price = nothing + self._sum([t for t in self._terms if t.linear], nothing)[1]
        self.cap = None if problem.cap is None else pricing.samples.of(problem.cap, times)

    def _batch(self) -> Batch:
        return Batch(self._pricing, np.empty(0), self._times)

    def movers(self) -> Movers:
        batch = self._batch()
        flow = None if batch.flow is None else batch.flow[:, 0]
        return Movers(self._pricing.problem.control, batch.mobilities[0], flow)

    def _sum(self, terms: list[Term], density: Array) -> tuple[Array | float, Array | float]:
        value: Array | float = 0.0
        price: Array | float = 0.0
        batch = self._batch()
        batch.populations = density[None]
        for term in terms:
            part = term.integrand(View(batch, 0))
            value = value + term.weight * part.value
            if part.by_density is not None:
                price = price + term.weight * part.by_density
            if part.by_population is not None:
                price = price + term.weight * part.by_population[0]
            if part.by_velocity is not None:
                price = price + term.weight * self._pricing.velocity.transpose(part.by_velocity)
        return value, price

    def priced(self, density: Array) -> tuple[Array, Array]:
        """Return F and F′."""
        value, price = self._sum(self._terms, density)
        return np.broadcast_to(value, density.shape), np.broadcast_to(price, density.shape)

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
        stiffness, epsilon, q = 1 / step + self._restraint, self._pricing.epsilon, guess
        wanted = rate + stiffness * before
        if len(self._terms) > len(self._curved):
            wanted -= self.fixed_price + self._sum(self._remote, before)[1]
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
                scale = q + (epsilon if self._logarithmic else NUDGE * self._pricing.peak)
                price = self._sum(self._curved, q)[1]
                change = self._sum(self._curved, q + NUDGE * scale)[1] - price
                curvature = np.maximum(change, 0) / (NUDGE * scale)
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
