"""Reaching a hard problem through easier ones, with more diffusion or weaker costs."""

from __future__ import annotations

import math
from dataclasses import replace

from femfg.discretization.interface import Frozen, Stage
from femfg.iteration.accelerator import Accelerator, Sweeps

_TAME = 20
"""The mismatch of the uncontrolled flow up to which damped steps find their way."""


class Continuation:
    """Lowers the *ease* to 1. It is a factor on D, or with ``by="weight"`` a divisor of the costs.

    The logarithms stay as they are in ``stage``.
    """

    def __init__(self, accelerator: Accelerator, stage: Stage, by: str) -> None:
        self._accelerator, self._stage, self._by = accelerator, stage, by
        self._solved: list[tuple[float, Frozen]] = []
        self.reached = math.inf
        """The lowest ease that has been solved."""

    def _factor(self, ease: float) -> float:
        return ease if self._by == "diffusion" else 1 / ease

    def _set(self, ease: float) -> None:
        factors = {"diffusion": 1.0, "weight": 1.0, self._by: self._factor(ease)}
        diffusion, weight = factors["diffusion"], factors["weight"]
        self._accelerator.game.stage = replace(self._stage, diffusion=diffusion, weight=weight)

    def from_rest(self) -> Sweeps[bool]:
        """Start from zero prices, at an ease where the first best responses stay tame."""
        accelerator, ease = self._accelerator, 1.0
        for _ in range(6):
            self._set(ease)
            if not (yield from accelerator.begin(None)):
                ease *= 4
            elif accelerator.mismatch > 1.5 * _TAME:
                ease *= accelerator.mismatch / _TAME
            elif (yield from accelerator.converge()):
                return (yield from self.descend(ease))
            else:
                ease *= 4
        return False

    def descend(self, ease: float) -> Sweeps[bool]:
        """Go from the current point, which solves this ease roughly, down to an ease of 1."""
        accelerator, ratio = self._accelerator, 0.5
        while ease > 1:
            self._solved = [*self._solved[-1:], (ease, accelerator.snapshot())]
            self.reached = ease
            while True:
                ease = self.reached * ratio
                ease = ease if ease > 1 + (1 - ratio) / 4 else 1.0
                self._set(ease)
                before = accelerator.sweeps
                started = yield from accelerator.begin(self._predict(ease))
                if started and (yield from accelerator.converge()):
                    break
                ratio = math.sqrt(ease / self.reached)
                if ratio > 0.93:
                    self._solved.clear()
                    return False
            spent = accelerator.sweeps - before
            ratio = max(0.25, ratio ** (1.3 if spent <= 5 else 0.7 if spent > 15 else 1))
            ratio = min(ratio, 0.85)
        self.reached = 1.0
        self._solved.clear()
        return True

    def _predict(self, ease: float) -> Frozen:
        """Extrapolate the last two stages' data, which are nearly linear in D and the weights."""
        (before, older), (last, known) = self._solved[0], self._solved[-1]
        if before == last:
            return known
        a, b, c = map(self._factor, (before, last, ease))
        return known.like(known.vector + (known.vector - older.vector) * ((c - b) / (b - a)))
