"""Safeguarded Anderson steps on the frozen data, at one stage of the problem."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Assessment, Frozen, Response, Stage, SweepFailed
from femfg.discretization.operations import Operations
from femfg.iteration.damping import damp
from femfg.iteration.iterate import Iterate
from femfg.iteration.mixing import Mixer, history_depth

type Sweeps[T] = Generator[Iterate, None, T]
"""Yields once for each sweep, and returns a T."""

ROUGHLY = 0.5
"""The mismatch at which a stage is solved well enough to start the next one from."""
_NEAR = 1.5
"""The mismatch under which the sweep is linear enough for Anderson's method."""
_INNER = 0.1
"""The time steps are solved to this fraction of the residual."""
_PATIENCE = 25
_LEAST_TRUST = 1e-3


class Point(NamedTuple):
    response: Response
    assessment: Assessment
    stage: Stage
    accuracy: float


class Accelerator:
    """Holds the current best response, and improves it. Collective."""

    def __init__(self, game: Operations) -> None:
        self.game, self.failure, self.sweeps = game, "", 0
        self._point: Point | None = None
        self._mixer = Mixer(len(game.blank().vector), history_depth(game.size), game.total)
        self._trust, self._plain = 1.0, 0

    @property
    def current(self) -> Point:
        assert self._point is not None
        return self._point

    @property
    def residual(self) -> float:
        return self.current.assessment.residual

    @property
    def mismatch(self) -> float:
        return self.current.assessment.mismatch

    @property
    def noise(self) -> float:
        """How far the density dips below zero, over its peak, once rough data have decayed."""
        density = self.current.response.density
        later = density[:, (density.shape[1] - 1) // 4 :]
        return self.game.largest(-np.min(later, initial=0)) / self.game.peak

    def snapshot(self) -> Frozen:
        """Return a compact copy of the current data, to begin from later."""
        frozen = self.current.response.frozen
        return frozen.like(frozen.vector.astype(np.float32))

    def forget(self, plain: int = 1) -> None:
        """Drop the history, and take some plain damped steps next."""
        self._mixer.forget()
        self._trust, self._plain = 1.0, plain

    def begin(self, frozen: Frozen | None, guess: Response | None = None) -> Sweeps[bool]:
        """Start afresh from some data, or from zero prices. Return whether the sweep worked."""
        self.forget(4 if frozen is None else 1)
        if frozen is not None:
            frozen = frozen.like(np.asarray(frozen.vector, dtype=float))
        trial = self._try(frozen, 0.01, guess or (self._point.response if self._point else None))
        self._point = trial or self._point
        del frozen, guess
        started, trial = trial is not None, None
        if self._point is not None:
            yield self._report(rejected=not started)
        return started

    def reprice(self) -> None:
        """Assess the current response again, after a change of stage that leaves D alone."""
        response, accuracy = self.current.response, self.current.accuracy
        self._point = Point(response, self.game.assess(response), self.game.stage, accuracy)

    def converge(
        self, tolerance: float = ROUGHLY, final: bool = False, wary: bool = False
    ) -> Sweeps[bool]:
        """Step until the mismatch is under ``tolerance``. Return False once it has stalled.

        If this stage is ``final`` the residual counts instead, and the last iterate says that it
        has converged. If ``wary``, slow progress amid noise above ε counts as a stall.
        """
        if not final and self.mismatch < tolerance:
            return True
        game, costs = self.game, [self.current.assessment.cost.total]
        gain = game.linearise(self.current.response).running
        patience = _PATIENCE * (1 + final) + 4 * gain**0.5
        progress = halving = (max(self.mismatch, self.current.accuracy), self.sweeps)
        while self.sweeps - progress[1] <= patience and self._trust > _LEAST_TRUST:
            if not (yield from self._step(max(costs[-3:]))):
                continue
            costs.append(self.current.assessment.cost.total)
            met = (self.residual if final else self.mismatch) < tolerance
            # The residual of a loosely solved sweep can be small by accident.
            met = met and (not final or self.current.accuracy < tolerance)
            yield self._report(converged=met and final)
            if met:
                return True
            if self.mismatch < 0.9 * progress[0]:
                progress = (self.mismatch, self.sweeps)
            if self.mismatch < 0.5 * halving[0]:
                halving = (self.mismatch, self.sweeps)
            slow = self.sweeps - halving[1] > 8 + 2 * gain**0.5
            if wary and slow and self.noise > 2 * game.smoothing:
                return False
        return False

    def _step(self, ceiling: float) -> Sweeps[bool]:
        """Move to a better point, or lower the trust. Yield for each trial thrown away."""
        old, bold = self.current, self._plain == 0
        mixed = bold and len(self._mixer) > 0
        start, vector = old.response.frozen, self._propose(bold)
        accuracy = _INNER * min(max(self.residual, self.game.settings.tolerance), 1)
        for attempt in range(2 if mixed else 1):
            if attempt:
                vector -= start.vector
                vector *= 0.3
            vector += start.vector
            trial = self._try(start.like(vector), accuracy, old.response)
            if trial is not None and self._acceptable(trial.assessment, ceiling):
                if self._plain <= 2:
                    self._mixer.remember(_pair(old), _pair(trial))
                self._point = trial
                self._plain = 0 if self.mismatch < _NEAR else max(0, self._plain - 1)
                self._trust = min(1.0, self._trust * (1.0 if attempt else 1.3))
                return True
            del trial
            yield self._report(rejected=True)
        self._trust *= 0.5 if mixed else 0.3
        self._plain = max(self._plain, 2)
        self._mixer.forget()
        return False

    def _propose(self, bold: bool) -> Array:
        response, assessment = self.current[:2]
        step, left = None, assessment.change.like(assessment.change.vector.copy())
        if bold:
            step = self._mixer.mix(left.vector, assessment.weights.vector)
        damp(self.game, response, left, bold, self._trust)
        if step is not None:
            left.vector += step
        return left.vector

    def _acceptable(self, new: Assessment, ceiling: float) -> bool:
        """Anderson's steps may raise the mismatch and the cost for a while, but not by much."""
        game, old = self.game, self.current.assessment
        # A negative density can make any cost look good.
        if new.negative > max(0.01, 2 * old.negative):
            return False
        if game.exact:
            return new.mismatch < 4 * old.mismatch
        if old.mismatch > 1 and new.cost.total < old.cost.total:
            return True
        slack = 0.1 * (old.cost.control + game.mass * game.diffusion) * min(old.mismatch, 1) ** 2
        # A mismatch below the accuracy of its own sweep is no standard to hold the next to.
        if new.mismatch < max(old.mismatch / 2, self.current.accuracy):
            return True
        close = new.mismatch < 0.03 or new.cost.total < ceiling + slack
        return close and new.mismatch < 4 * old.mismatch

    def _try(self, frozen: Frozen | None, accuracy: float, guess: Response | None) -> Point | None:
        game = self.game
        self.sweeps += 1
        try:
            response = (
                game.forward(accuracy)
                if frozen is None
                else game.best_response(frozen, accuracy, guess)
            )
            return Point(response, game.assess(response), game.stage, accuracy)
        except SweepFailed as failure:
            self.failure = str(failure)
            return None

    def _report(self, rejected: bool = False, converged: bool = False) -> Iterate:
        response, assessment, stage, _ = self.current
        cost, residual = assessment.cost, assessment.residual
        return Iterate(response, cost, residual, stage, rejected=rejected, converged=converged)


def _pair(point: Point) -> tuple[Array, Array]:
    return point.response.frozen.vector, point.assessment.change.vector
