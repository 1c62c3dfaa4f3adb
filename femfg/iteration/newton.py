"""Newton's method on both equations at all times, damped by the size of its next step."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Property, Response, SweepFailed
from femfg.discretization.system import LinearSteps, Residual
from femfg.iteration.iterate import Iterate, Sweeps
from femfg.iteration.solver import Solver

_LEAST_DAMPING = 0.02
"""Where only a shorter step helps, an easier stage is cheaper than going on."""
_REUSE = 0.15
"""The factors serve again after a full step that shrank the next one to this share."""
_STEPS = 10.0
"""The steps without progress after which a stage has stalled."""
_SAFE_MISMATCH = 3
"""The mismatch of the uncontrolled flow up to which the first steps need no damping."""


class Newton(Solver):
    """Its state is q and φ at all levels. Its residual is the size of the next step."""

    requires = (Property.ELEMENTS, Property.PARABOLIC, Property.FACTORISABLE)
    extrapolates = False
    free_restart = True
    patience = _STEPS

    def state_of(self, response: Response) -> Array:
        return np.array([response.density, response.value])

    def initial_diffusion_factor(self) -> float:
        # A failed direct step is cheap. A Krylov one is not, so it starts where full steps serve.
        far = self.system.coupled.linear_method == "krylov" and self.mismatch > 1.5 * _SAFE_MISMATCH
        return self.mismatch / _SAFE_MISMATCH if far else 1.0

    def _begin(self, state: Array | None, guess: Response | None) -> None:
        mismatch = 1.0  # Only a step can tell.
        if state is None:
            free = self.system.best_responses.uncontrolled(self.system.settings.tolerance)
            state = self.state_of(free)
            if not self.system.lacks(Property.EVOLUTION):
                mismatch = max(self.system.best_responses.assess(free).mismatch, 1.0)
        self._take(self.system.coupled.residual(state), mismatch)
        self._damping = 1.0
        self._kept: tuple[LinearSteps, Array] | None = None

    def _take(self, at: Residual, due: float) -> None:
        self._at, self.mismatch = at, due
        residual = max(due, self.system.coupled.unsolved(at))
        self.current = Iterate(at.response, at.cost, residual, self.system.stage)

    def _step(self) -> Sweeps[bool]:
        moved, self._spent = False, 0
        try:
            if self._kept is not None:
                moved = self._search(*self._kept, least=0.5)
            if not moved:
                linear = self.system.coupled.linearise(self._at)
                moved = self._search(linear, self._solve(linear, self._at), _LEAST_DAMPING)
        except SweepFailed as failure:
            self.failure = str(failure)
        # A direct step counts as one sweep, and so does each Krylov iteration.
        spent = max(self._spent, 1)
        self.patience = _STEPS * spent
        for _ in range(spent - moved):
            yield self._report(rejected=not moved)
        return moved

    def _solve(self, linear: LinearSteps, at: Residual) -> Array:
        try:
            return linear.step(at.loads)
        finally:
            self._spent, linear.iterations = self._spent + linear.iterations, 0

    def _search(self, linear: LinearSteps, step: Array, least: float) -> bool:
        """Take as much of a step as shrinks the next one, by Deuflhard's natural monotonicity."""
        system, at, damping, self._kept = self.system, self._at, self._damping, None
        size = system.coupled.norm(at, step)
        while damping > least:
            trial = system.coupled.residual(system.coupled.advance(at.state, damping * step))
            due = self._solve(linear, trial)
            left, nonlinearity = (
                system.coupled.norm(at, due),
                2 * system.coupled.norm(at, due - (1 - damping) * step),
            )
            best = min(1.0, size * damping**2 / nonlinearity) if nonlinearity else 1.0
            # Near rounding nothing shrinks any more.
            if left <= (1 - damping / 4) * size or size < system.settings.tolerance / 10:
                self._take(trial, system.coupled.norm(trial, due))
                self._damping = min(1.0, 2 * max(best, damping))
                self._kept = (linear, due) if damping == 1 and left < _REUSE * size else None
                return True
            damping = min(max(best, damping / 10), damping / 2)
        return False
