"""Descent on the cost itself, by L-BFGS in the metric of the density. The flow is never frozen."""

from __future__ import annotations

import math

from femfg.arrays import Array
from femfg.discretization.interface import Cost, Gradient, Property, Response, SweepFailed
from femfg.discretization.system import System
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
"""An exact target's multiplier moves once the gradient's square is this share of the miss."""
_RESOLVED = 0.01
"""An uncontrolled flow with a larger negative share has a gradient that is mostly noise."""


class Descent(Solver):
    """Its state is the potential p of the control. The cost falls at every accepted step.

    An exact target is met by the method of multipliers, and the cost rises when they move.
    """

    requires = (*Solver.requires, Property.VARIATIONAL, Property.EXACT_ADJOINT)
    first_ratio = 0.25
    extrapolates = False
    patience = 100.0  # The cost falls all the while, but the residual has long plateaus.

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._exact = bool(system.lacks(Property.FREE_END))
        self._curvature = Curvature(
            history_depth(system.traits.size, system.traits.history), system.total
        )

    def state_of(self, response: Response) -> Array:
        return self.system.reduced.potential_of(response)

    def initial_diffusion_factor(self) -> float:
        return 1 / self.first_ratio if self._negative > _RESOLVED else 1.0

    def _begin(self, state: Array | None, guess: Response | None) -> None:
        self._curvature.forget()
        blank = self.system.best_responses.blank()
        self._multiplier: Array | None = None
        if self._exact:
            self._multiplier = (
                blank.terminal if state is None or guess is None else -guess.value[:, -1]
            )
        if state is None and self.system.traits.exits:
            state = self.state_of(self.system.best_responses.uncontrolled(_FIRST_ACCURACY))
        self._evaluate(blank.running if state is None else state, _FIRST_ACCURACY, guess)

    def _evaluate(self, potential: Array, accuracy: float, guess: Response | None) -> None:
        response, cost = self.system.reduced.forward(potential, accuracy, guess, self._multiplier)
        self._take(response, *self.system.reduced.adjoint(response, cost, accuracy))

    def _take(self, response: Response, cost: Cost, gradient: Gradient) -> None:
        system, self._gradient = self.system, gradient
        self._action = float(system.actions(response).sum())
        self._negative = system.best_responses.negative(response)
        shortfall = system.reduced.shortfall(response) if self._exact else (0.0, 0.0)
        self._miss: float = shortfall[0]
        self.mismatch = math.hypot(gradient.mismatch, self._miss)
        self.current = Iterate(response, cost, max(self.mismatch, shortfall[1]), system.stage)

    @property
    def _accuracy(self) -> float:
        return min(_INNER * max(self.mismatch, self.system.settings.tolerance), _FIRST_ACCURACY)

    def _step(self) -> Sweeps[bool]:
        if self._gradient.mismatch**2 < _SETTLED * self._miss**2:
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
        direction = self._curvature.direction(self._gradient)
        slope = self._curvature.product(self._gradient.load, direction)
        if slope > 0:
            return False
        scale = self.current.cost.scale + self._action
        # No step can save much more than the whole cost.
        length = min(1.0, scale / -slope) if slope else 1.0
        for _ in range(_TRIALS):
            try:
                shorter = self._try(length * direction, length * slope, scale)
            except SweepFailed as failure:
                self.failure, shorter = str(failure), _SHORTER
            if shorter is None:
                return True
            length *= shorter
            yield self._report(rejected=True)
        return False

    def _try(self, step: Array, promised: float, scale: float) -> float | None:
        """Take a step if it keeps enough of its promise, or return the factor to shorten it by."""
        system, old, accuracy = self.system, self.current, self._accuracy
        potential = self.state_of(old.response) + step
        response, cost = system.reduced.forward(potential, accuracy, old.response, self._multiplier)
        if system.best_responses.negative(response) > max(NEGATIVE, 2 * self._negative):
            return _SHORTER
        # Only a cost that may be lower is worth the backward pass, which also corrects it.
        if cost.total < old.cost.total + accuracy * scale:
            cost, gradient = system.reduced.adjoint(response, cost, accuracy)
            blind = -promised < _ROUNDING * scale and gradient.square <= self._gradient.square
            if cost.total - old.cost.total <= _SUFFICIENT * promised or blind:
                self._curvature.remember(step, self._gradient, gradient)
                self._take(response, cost, gradient)
                return None
        # The least of the parabola through what is known.
        excess = cost.total - old.cost.total - promised
        return min(max(-promised / (2 * excess or 1), _SHORTEST), _LONGEST)
