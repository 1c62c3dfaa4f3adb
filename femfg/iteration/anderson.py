"""Anderson mixing of the frozen flow and coupling. Every iterate is a real best response."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from femfg.arrays import Array
from femfg.discretization.interface import Assessment, Frozen, Property, Response, SweepFailed
from femfg.discretization.system import System
from femfg.iteration.damping import damp
from femfg.iteration.iterate import Iterate, Sweeps
from femfg.iteration.mixing import Mixer, history_depth
from femfg.iteration.solver import NEGATIVE, Solver

_SAFE_MISMATCH = 20
"""The mismatch of the uncontrolled flow up to which damped steps find their way."""
_NEAR = 1.5
"""The mismatch under which the sweep is linear enough for Anderson's method."""
_LINEAR = 0.03
"""The mismatch under which the cost changes too little to judge a step by."""
_PLAIN_STEPS = 4
"""The damped steps from rest. The first two are too far out to be remembered."""
_INNER, _FIRST_ACCURACY = 0.1, 0.01
"""The time steps are solved to this fraction of the residual, and to this before there is one."""
_CONFIRMING = 0.3
"""The same fraction of the tolerance, for a sweep that may find a coarse start to be the answer."""
_GROWTH, _COST_SLACK = 4, 0.1
"""Mixing is not monotone. A step may raise the mismatch by this factor, and the cost by this share
of the error that the mismatch stands for."""
_SHORTER, _RECOVERY, _LEAST_TRUST = 0.3, 1.3, 1e-3
"""The factors on a step after a failure and after a success, and where that ends in a stall."""
_PATIENCE, _PATIENCE_PER_GAIN = 25, 4
"""The sweeps that mixing needs to make progress grow like the square root of the gain."""


class _Point(NamedTuple):
    response: Response
    assessment: Assessment
    accuracy: float


class Anderson(Solver):
    """Its state is the frozen data."""

    requires = (*Solver.requires, Property.POSITIVE_TARGET)
    noisy_patience = 40

    def __init__(self, system: System) -> None:
        super().__init__(system)
        blank = system.best_responses.blank()
        self._shapes = blank.shapes
        self._mixer = Mixer(
            len(blank.vector),
            history_depth(system.traits.size, system.traits.history),
            system.total,
        )
        lacking = system.lacks(Property.FREE_END) or system.lacks(Property.VARIATIONAL)
        self._no_descent = lacking or system.traits.unequal
        self._costs: deque[float] = deque(maxlen=3)

    def state_of(self, response: Response) -> Array:
        return response.frozen.vector

    def initial_diffusion_factor(self) -> float:
        return self.mismatch / _SAFE_MISMATCH if self.mismatch > 1.5 * _SAFE_MISMATCH else 1.0

    def _begin(self, state: Array | None, guess: Response | None) -> None:
        self._mixer.forget()
        self._costs.clear()
        self._trust, self._plain = 1.0, _PLAIN_STEPS if state is None else 1
        near = guess is not None and guess.near and not self.system.stage.easier
        accuracy = _CONFIRMING * self.system.settings.tolerance if near else _FIRST_ACCURACY
        self._take(
            self._sweep(None if state is None else Frozen(self._shapes, state), accuracy, guess)
        )
        self.arrived = near and self.current.residual < self.system.settings.tolerance

    def restage(self) -> Sweeps[bool]:
        """Evaluate the same response again, which takes no sweep and keeps the history."""
        self._costs.clear()
        self._take(
            self._point._replace(assessment=self.system.best_responses.assess(self._point.response))
        )
        yield from ()
        return True

    def _certain(self, tolerance: float) -> bool:
        # The residual of a loosely solved sweep can be small by accident.
        return self._point.accuracy < tolerance

    def _sweep(self, frozen: Frozen | None, accuracy: float, guess: Response | None) -> _Point:
        system = self.system
        response = (
            system.best_responses.uncontrolled(accuracy)
            if frozen is None
            else system.best_responses.sweep(frozen, accuracy, guess)
        )
        return _Point(response, system.best_responses.assess(response), accuracy)

    def _take(self, point: _Point) -> None:
        self._point, (cost, residual) = point, (point.assessment.cost, point.assessment.residual)
        self.current = Iterate(point.response, cost, residual, self.system.stage)
        self.mismatch = point.assessment.mismatch
        self._costs.append(cost.total)

    def _step(self) -> Sweeps[bool]:
        old, system = self._point, self.system
        accuracy = _INNER * min(max(self.current.residual, system.settings.tolerance), 1)
        gains, start = system.best_responses.gains(old.response), old.response.frozen
        self.patience = _PATIENCE + _PATIENCE_PER_GAIN * gains.running**0.5
        while self._trust > _LEAST_TRUST:
            accelerated, change = self._plain == 0, old.assessment.change
            step = change.like(change.vector.copy())
            mixture = (
                self._mixer.mix(step.vector, old.assessment.weights.vector) if accelerated else None
            )
            damp(step, gains, accelerated, self._trust)
            mixed = mixture is not None
            if mixture is not None:
                step.vector += mixture
            del mixture
            for attempt in range(1 + mixed):
                if attempt:
                    step.vector -= start.vector
                    step.vector *= _SHORTER
                step.vector += start.vector
                if self._try(step, accuracy):
                    self._plain = 0 if self.mismatch < _NEAR else max(0, self._plain - 1)
                    self._trust = min(1.0, self._trust * (1.0 if attempt else _RECOVERY))
                    return True
                yield self._report(rejected=True)
            self._trust *= 0.5 if mixed else _SHORTER
            self._plain = max(self._plain, _PLAIN_STEPS // 2)
            self._mixer.forget()
        return False

    def _try(self, frozen: Frozen, accuracy: float) -> bool:
        old = self._point
        try:
            new = self._sweep(frozen, accuracy, old.response)
        except SweepFailed as failure:
            self.failure = str(failure)
            return False
        if not self._acceptable(old.assessment, new.assessment):
            return False
        if self._plain <= _PLAIN_STEPS // 2:
            self._mixer.remember(
                *((p.response.frozen.vector, p.assessment.change.vector) for p in (old, new))
            )
        self._take(new)
        return True

    def _acceptable(self, old: Assessment, new: Assessment) -> bool:
        bounded = new.mismatch < _GROWTH * old.mismatch
        if new.negative > max(NEGATIVE, 2 * old.negative):
            return False
        if self._no_descent:
            return bounded
        if old.mismatch > 1 and new.cost.total < old.cost.total:
            return True
        # A mismatch below the accuracy of its own sweep is no standard to hold the next to.
        if new.mismatch < max(old.mismatch / 2, self._point.accuracy):
            return True
        error = old.action * min(old.mismatch, 1) ** 2
        ceiling = max(self._costs) + _COST_SLACK * error
        return bounded and (new.mismatch < _LINEAR or new.cost.total < ceiling)
