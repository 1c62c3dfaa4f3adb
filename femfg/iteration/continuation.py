"""Reaching a hard problem through easier ones, with more diffusion."""

from __future__ import annotations

import math
from dataclasses import replace

from femfg.arrays import Array
from femfg.discretization.interface import Stage
from femfg.iteration.iterate import Sweeps
from femfg.iteration.solver import Solver

_STARTS, _EASIER = 6, 4
"""How often the first stage is made easier, and by what factor after a failure."""
_BOLDEST, _USUAL, _FINEST = 0.25, 0.85, 0.93
"""The bounds on the ratio of two eases after a success, and where failures end the descent."""
_QUICK, _SLOW, _BOLDER, _WARIER = 5, 15, 1.3, 0.7
"""A stage of so few or so many sweeps raises the ratio to these powers."""


class Continuation:
    """Lowers the *ease*, a factor on D, to 1. The logarithms stay as they are in ``stage``."""

    def __init__(self, solver: Solver, stage: Stage) -> None:
        self._solver, self._stage = solver, stage
        self._solved: list[tuple[float, Array]] = []
        self.reached = math.inf
        """The lowest ease that has been solved."""

    def _set(self, ease: float) -> None:
        self._solver.game.stage = replace(self._stage, diffusion=ease, weight=1.0)

    def from_rest(self) -> Sweeps[bool]:
        """Start from no control, at an ease where the first steps stay tame."""
        solver, ease = self._solver, 1.0
        for _ in range(_STARTS):
            self._set(ease)
            if not (yield from solver.begin(None)):
                ease *= _EASIER
            elif (factor := solver.wildness()) > 1:
                ease *= factor
            elif (yield from solver.converge()):
                return (yield from self.descend(ease))
            else:
                ease *= _EASIER
        return False

    def descend(self, ease: float, state: Array | None = None) -> Sweeps[bool]:
        """Go down to an ease of 1 from a state that solves this one, by default the current."""
        solver, ratio = self._solver, self._solver.first_ratio
        while ease > 1:
            self._solved = [
                *self._solved[-1:],
                (ease, solver.snapshot() if state is None else state),
            ]
            self.reached, state = ease, None
            while True:
                ease = self.reached * ratio
                # A last stage that is nearly the problem itself is not worth its sweeps.
                ease = ease if ease > ratio**-0.25 else 1.0
                self._set(ease)
                before = solver.sweeps
                if (yield from solver.begin(self._predict(ease))) and (
                    yield from solver.converge()
                ):
                    break
                ratio = math.sqrt(ease / self.reached)
                if ratio > _FINEST:
                    self._solved.clear()
                    return False
            spent = solver.sweeps - before
            ratio **= _BOLDER if spent <= _QUICK else _WARIER if spent > _SLOW else 1
            ratio = min(max(ratio, _BOLDEST), _USUAL)
        self.reached = 1.0
        self._solved.clear()
        return True

    def _predict(self, ease: float) -> Array:
        """Extrapolate the last two stages' states."""
        (before, older), (last, known) = self._solved[0], self._solved[-1]
        if before == last or not self._solver.extrapolates:
            return known
        return known + (known - older) * ((ease - last) / (last - before))
