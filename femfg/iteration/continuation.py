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
_LARGEST = 1e6
"""Beyond this factor the mass matrix is lost in rounding beside the diffusion."""
_SMALLEST_RATIO, _USUAL, _FINEST = 0.25, 0.85, 0.93
"""The bounds on the ratio of two factors after a success, and where failures end the descent."""
_QUICK, _SLOW, _LONGER, _SHORTER = 5, 15, 1.3, 0.7
"""A stage of so few or so many sweeps raises the ratio to these powers."""


class Continuation:
    """Lowers a factor on D to 1. The logarithms stay as they are in ``stage``."""

    def __init__(self, solver: Solver, stage: Stage) -> None:
        self._solver, self._stage = solver, stage
        self._solved: list[tuple[float, Array]] = []
        self.reached = math.inf
        """The lowest factor that has been solved."""

    def _set(self, factor: float) -> None:
        self._solver.system.stage = replace(self._stage, diffusion=factor, weight=1.0)

    def from_rest(self) -> Sweeps[bool]:
        """Start from no control, at a factor where the first steps succeed."""
        solver, factor = self._solver, 1.0
        for _ in range(_STARTS):
            if factor > _LARGEST:
                break
            self._set(factor)
            if not (yield from solver.begin(None)):
                factor *= _EASIER
            elif (more := solver.initial_diffusion_factor()) > 1 and factor < _LARGEST:
                factor = min(factor * more, _LARGEST)
            elif (yield from solver.converge()):
                return (yield from self.descend(factor))
            else:
                factor *= _EASIER
        return False

    def descend(self, factor: float, state: Array | None = None) -> Sweeps[bool]:
        """Go down to a factor of 1 from a state that solves this one, by default the current."""
        solver, ratio = self._solver, self._solver.first_ratio
        while factor > 1:
            self._solved = [
                *self._solved[-1:],
                (factor, solver.snapshot() if state is None else state),
            ]
            self.reached, state = factor, None
            while True:
                factor = self.reached * ratio
                # A last stage that is nearly the problem itself is not worth its sweeps.
                factor = factor if factor > ratio**-0.25 else 1.0
                self._set(factor)
                before = solver.sweeps
                if (yield from solver.begin(self._predict(factor))) and (
                    yield from solver.converge()
                ):
                    break
                ratio = math.sqrt(factor / self.reached)
                if ratio > _FINEST:
                    self._solved.clear()
                    return False
            spent = solver.sweeps - before
            ratio **= _LONGER if spent <= _QUICK else _SHORTER if spent > _SLOW else 1
            ratio = min(max(ratio, _SMALLEST_RATIO), _USUAL)
        self.reached = 1.0
        self._solved.clear()
        return True

    def _predict(self, factor: float) -> Array:
        """Extrapolate the last two stages' states."""
        (before, older), (last, known) = self._solved[0], self._solved[-1]
        if before == last or not self._solver.extrapolates:
            return known
        return known + (known - older) * ((factor - last) / (last - before))
