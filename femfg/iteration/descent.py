"""Descent on the cost itself, by L-BFGS in the metric of the density. The flow is never frozen."""

from __future__ import annotations

import math

from femfg.arrays import Array
from femfg.discretization.interface import Cost, Gradient, Response, SweepFailed
from femfg.discretization.operations import Operations
from femfg.iteration.iterate import Iterate, Sweeps
from femfg.iteration.lbfgs import Curvature
from femfg.iteration.mixing import history_depth
from femfg.iteration.solver import NEGATIVE, Solver

_INNER, _FIRST_ACCURACY = 0.1, 0.01
"""The time steps are solved to this fraction of the residual, and never more loosely than this."""
_SUFFICIENT = 1e-4
"""Armijo's rule: the cost must fall by this share of what its slope promises."""
_SHORTEST, _SHORTER, _LONGEST = 0.02, 0.3, 0.5
"""The factors on a failed step: the least, that if nothing is known, and the greatest."""
_TRIALS = 6
"""The trials along one direction."""
_ROUNDING = 1e-14
"""A change of the cost under this much of its scale cannot be seen."""
_SETTLED = 0.1
"""An exact target's multiplier moves once the gradient is worth this much of the miss."""
_RESOLVED = 0.01
"""An uncontrolled flow with a larger negative share has a gradient that is mostly noise."""


class Descent(Solver):
    """Its state is the potential p of the control. The cost falls at every accepted step.

    An exact target is met by the method of multipliers, and the cost rises when they move.
    """

    first_ratio = 0.25
    extrapolates = False
    patience = 100.0  # The cost falls all the while, but the residual has long plateaus.

    def __init__(self, game: Operations) -> None:
        super().__init__(game)
        self._curvature = Curvature(history_depth(game.size), game.total)

    def state_of(self, response: Response) -> Array:
        known = response.potential
        return self.game.middles(response.value) if known is None else known

    def wildness(self) -> float:
        return 1 / self.first_ratio if self._negative > _RESOLVED else 1.0

    def _begin(self, state: Array | None, guess: Response | None) -> None:
        self._curvature.forget()
        blank = self.game.blank()
        self._multiplier: Array | None = None
        if self.game.exact:
            self._multiplier = (
                blank.terminal if state is None or guess is None else -guess.value[:, -1]
            )
        self._evaluate(blank.running if state is None else state, _FIRST_ACCURACY, guess)

    def _evaluate(self, potential: Array, accuracy: float, guess: Response | None) -> None:
        response, cost = self.game.forward(potential, accuracy, guess, self._multiplier)
        self._take(response, *self.game.adjoint(response, cost, accuracy))

    def _take(self, response: Response, cost: Cost, gradient: Gradient) -> None:
        game, self._gradient = self.game, gradient
        self._negative, self._miss = (
            game.negative(response),
            game.shortfall(response) if game.exact else 0.0,
        )
        self.mismatch = self._residual(cost, gradient.square + self._miss)
        self.current = Iterate(response, cost, self.mismatch, game.stage)

    def _residual(self, cost: Cost, square: float) -> float:
        return math.sqrt(square / (self.game.diffusion * self.game.mass + abs(cost.control)))

    @property
    def _accuracy(self) -> float:
        return min(_INNER * max(self.mismatch, self.game.settings.tolerance), _FIRST_ACCURACY)

    def _step(self) -> Sweeps[bool]:
        if self._gradient.square < _SETTLED * self._miss:
            response = self.current.response
            self._multiplier = response.frozen.terminal
            self._evaluate(self.state_of(response), self._accuracy, response)
            return True
        moved = yield from self._search()
        if not moved and len(self._curvature):
            # The metric changes with the density, so old curvature can point uphill.
            self._curvature.forget()
            moved = yield from self._search()
        return moved

    def _search(self) -> Sweeps[bool]:
        """Backtrack along the quasi-Newton direction."""
        game, old, start = self.game, self.current, self.state_of(self.current.response)
        direction = self._curvature.direction(self._gradient)
        slope = self._curvature.product(self._gradient.load, direction)
        if slope > 0:
            return False
        scale = old.cost.scale + game.diffusion * game.mass
        accuracy = self._accuracy
        # No step can save much more than the whole cost.
        length = min(1.0, scale / -slope) if slope else 1.0
        for _ in range(_TRIALS):
            shorter = _SHORTER
            try:
                response, cost = game.forward(
                    start + length * direction, accuracy, old.response, self._multiplier
                )
                if game.negative(response) <= max(NEGATIVE, 2 * self._negative):
                    if cost.total < old.cost.total + accuracy * scale:
                        cost, gradient = game.adjoint(response, cost, accuracy)
                        rise, promised = cost.total - old.cost.total, length * slope
                        blind = (
                            -promised < _ROUNDING * scale
                            and gradient.square <= self._gradient.square
                        )
                        if rise <= _SUFFICIENT * promised or blind:
                            self._curvature.remember(length * direction, self._gradient, gradient)
                            self._take(response, cost, gradient)
                            return True
                    # The least of the parabola through what is known.
                    excess = cost.total - old.cost.total - length * slope
                    shorter = min(max(-length * slope / (2 * excess or 1), _SHORTEST), _LONGEST)
            except SweepFailed as failure:
                self.failure = str(failure)
            length *= shorter
            yield self._report(rejected=True)
        return False
