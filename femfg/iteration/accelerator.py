"""Safeguarded Anderson steps on the frozen data, at one stage of the problem."""

from __future__ import annotations

from collections.abc import Generator
from typing import NamedTuple

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Assessment, Frozen, Response, Stage, SweepFailed
from femfg.iteration.damping import P, Damping
from femfg.iteration.iterate import Iterate
from femfg.iteration.mixing import Mixer, history_depth

type Sweeps[T] = Generator[Iterate, None, T]
"""Yields once for each sweep, and returns a T."""

_INNER = 0.03
"""The time steps are solved to this fraction of the residual."""
_LEAST_TRUST = 1e-3


class Point(NamedTuple):
    response: Response
    assessment: Assessment
    stage: Stage
    accuracy: float


class Accelerator:
    """Holds the current best response, and improves it. Collective."""

    def __init__(self, game: Game) -> None:
        self.game, self.failure, self.sweeps = game, "", 0
        self.point: Point | None = None
        whole = game.space.dofs * game.time.steps * (len(game.initial) + game.velocity.coupled)
        self._mixer = Mixer(len(game.blank().vector), min(P["depth"], history_depth(whole)), game.grid.sum)
        self._trust, self._plain = 1.0, 0

    @property
    def current(self) -> Point:
        assert self.point is not None
        return self.point

    @property
    def residual(self) -> float:
        return self.current.assessment.residual

    @property
    def mismatch(self) -> float:
        return self.current.assessment.mismatch

    def begin(self, frozen: Frozen | None, plain: int, guess: Response | None = None) -> Sweeps[bool]:
        """Start afresh from some data, or from zero prices. ``plain`` damped steps come first."""
        self._mixer.forget()
        self._trust, self._plain = 1.0, plain
        guess = guess or (self.point.response if self.point else None)
        trial = self._try(frozen, _INNER if frozen is not None else 0.01, guess)
        self.point = trial or self.point
        if self.point is not None:
            yield self._report(rejected=trial is None)
        return trial is not None

    def reprice(self) -> None:
        """Assess the current response again, after a change of stage that leaves D alone."""
        response, _, _, accuracy = self.current
        self.point = Point(response, self.game.assess(response), self.game.stage, accuracy)

    def converge(self, tolerance: float, patience: int, final: bool = False) -> Sweeps[bool]:
        """Step until the residual is under ``tolerance``, or has not fallen for ``patience`` sweeps.

        If this is the ``final`` stage, the last iterate says that it has converged.
        """
        costs, best, since = [self.current.assessment.cost.total], self.mismatch, self.sweeps
        restarted = since
        if not final and self.mismatch < tolerance:
            return True
        while self.sweeps - since <= patience and self._trust > _LEAST_TRUST:
            if not (yield from self._step(max(costs[-3:]))):
                continue
            costs.append(self.current.assessment.cost.total)
            # The residual of a loosely solved sweep can be small by accident.
            met = self.mismatch < tolerance
            if final:
                met = self.residual < tolerance and self.current.accuracy < tolerance / 2
            yield self._report(converged=met and final)
            if met:
                return True
            if self.mismatch < 0.8 * best:
                best, since, restarted = self.mismatch, self.sweeps, self.sweeps
            elif P["restart"] and self.sweeps - restarted >= P["restart"] and self.mismatch > 0.05:
                self._mixer.forget()
                restarted, self._plain = self.sweeps, 2
        return False

    def _step(self, ceiling: float) -> Sweeps[bool]:
        """Move to a better point, or lower the trust. Yield for each trial thrown away."""
        old, bold = self.current, self._plain == 0
        step = self._propose(bold)
        for attempt in range(2 if bold and len(self._mixer) else 1):
            frozen = old.response.frozen.like(old.response.frozen.vector + step)
            trial = self._try(frozen, _INNER * min(self.residual, 1), old.response)
            if trial is not None and self._acceptable(trial.assessment, ceiling):
                if self._plain <= 2:
                    self._mixer.remember(_pair(old), _pair(trial))
                self.point, self._plain = trial, max(0, self._plain - 1)
                if self.mismatch < P["early"]: self._plain = 0
                self._trust = min(1.0, self._trust * (1.0 if attempt else 1.3))
                return True
            del trial, frozen
            yield self._report(rejected=True)
            step *= 0.3
        self._trust *= 0.5 if bold and len(self._mixer) else 0.3
        self._plain = max(self._plain, 2)
        self._mixer.forget()
        return False

    def _propose(self, bold: bool) -> Array:
        response, assessment = self.current[:2]
        change = assessment.change
        if bold:
            step, left = self._mixer.mix(change.vector, assessment.weights.vector)
        else:
            step, left = None, change.vector.copy()
        Damping.of(self.game, response.density, change, bold).apply(change.like(left), self._trust)
        if step is not None:
            left += step
        return left

    def _acceptable(self, new: Assessment, ceiling: float) -> bool:
        """Anderson's steps may raise the residual and the cost for a while, but not by much."""
        game, old = self.game, self.current.assessment
        if new.negative > max(0.01, 2 * old.negative):
            return False
        if game.exact:
            return new.mismatch < 4 * old.mismatch
        if old.mismatch > 1 and new.cost.total < old.cost.total:
            return True
        slack = 0.1 * (old.cost.control + game.mass * game.diffusion) * min(old.mismatch, 1) ** 2
        settled = new.mismatch < max(old.mismatch / 2, 0.03)
        return new.mismatch < 4 * old.mismatch and (settled or new.cost.total < ceiling + slack)

    def _try(self, frozen: Frozen | None, accuracy: float, guess: Response | None) -> Point | None:
        game = self.game
        self.sweeps += 1
        try:
            response = game.free(accuracy) if frozen is None else game.sweep(frozen, accuracy, guess)
            return Point(response, game.assess(response), game.stage, accuracy)
        except SweepFailed as failure:
            self.failure = str(failure)
            return None

    def _report(self, rejected: bool = False, converged: bool = False) -> Iterate:
        response, assessment, stage, _ = self.current
        return Iterate(response, assessment.cost, assessment.residual, stage, None, rejected, converged)


def _pair(point: Point) -> tuple[Array, Array]:
    return point.response.frozen.vector, point.assessment.change.vector
