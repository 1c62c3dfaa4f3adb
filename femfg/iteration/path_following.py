"""Following the solution of a family of equations as its parameter falls from 1 to 0.

The tangent predicts each new solution, and a damped Newton's method corrects it. Where the path
turns back, as it may in a game with several equilibria, the proximal point method goes on.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple, Protocol

from femfg.arrays import Array
from femfg.discretization.interface import SweepFailed
from femfg.iteration.iterate import GaveUp

_EASIER = (1.0, 8.0, 64.0)
"""The parameters at which a cold start is tried."""
_WARM = 0.02
"""That at which a given start is tried, if it fails at its own."""
_FIRST_RATIO, _LEAST_RATIO, _MOST_RATIO = 0.25, 0.01, 0.55
"""The factor on the parameter in the first stage, and its range in the others."""
_NEGLIGIBLE, _NEGLIGIBLE_IF_STEADY, _NEGLIGIBLE_IF_EASY = 1e-5, 1e-7, 3e-3
"""Under these the parameter goes to 0 at once."""
_CENTRED = 0.1
"""A stage is solved to this much of the root of its parameter."""
_STEPS, _LEAST_DAMPING = 20, 0.02
_FIRST_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.1, 1e-5, 100.0
"""Those of the proximal term. Under the least it is dropped, and over the most all is given up."""
_TANGENT = 1e-4
"""The relative step of the difference by the parameter."""


class LinearSolver(Protocol):
    iterations: int
    """Those of a Krylov method, so far."""

    def linearise(self, state: Array, residual: Array) -> None: ...

    def step(self, residual: Array) -> Array:
        """Return the change of state that removes a residual."""

    def estimate(self, residual: Array) -> Array:
        """Return a cheap and linear approximation of that."""


class Homotopy(Protocol):
    parameter: float
    decoupled: bool
    """Whether one `sweep` solves it."""
    steady: bool

    @property
    def linear(self) -> LinearSolver: ...

    def first_guess(self) -> Array: ...

    def sweep(self) -> Array: ...

    def residual(self, state: Array) -> Array: ...

    def penalise(self, weight: float, anchor: Array) -> None:
        """Add a term to the residual that pulls towards a state. A weight of 0 removes it."""

    def advance(self, state: Array, step: Array | None = None) -> Array:
        """Return a state after a step, with the conditions that the parameter now asks for."""

    def norm(self, state: Array, step: Array) -> float: ...

    def finish(self, state: Array) -> tuple[Array, float]:
        """Return the answer that a solution stands for, and its distance from that."""


class PathPoint(NamedTuple):
    """The current state. In an easier stage that is not yet solved, it is the last solution."""

    state: Array
    parameter: float
    residual: float
    rejected: bool = False
    converged: bool = False


type _Sweeps[T] = Generator[PathPoint, None, T]


def follow_path(
    system: Homotopy, tolerance: float, start: Array | None = None, parameter: float = 0.0
) -> Iterator[PathPoint]:
    """Yield once for each direct solve, Krylov iteration and further trial of a line search.

    ``start`` is near the solution for the ``parameter``.
    """
    if system.decoupled:
        system.parameter = 0.0
        yield PathPoint(system.sweep(), 0.0, 0.0, converged=True)
        return
    follower = _Follower(system, tolerance)
    warm = [] if start is None else sorted({parameter, max(parameter, _WARM)})
    for value, state in [*((value, start) for value in warm), *((v, None) for v in _EASIER)]:
        system.parameter = value
        guess = system.first_guess() if state is None else system.advance(state)
        if (yield from follower.correct(guess)):
            yield from follower.descend()
            return
    raise GaveUp("diverged", f"not even an easier problem converges{follower.cause}")


class _Follower:
    def __init__(self, system: Homotopy, tolerance: float) -> None:
        self._system = system
        self._tolerance = tolerance
        self._solved: PathPoint | None = None
        self._penalised = False
        self.cause = ""

    def _solve(self, residual: Array, meanwhile: PathPoint) -> _Sweeps[Array]:
        """Return a step, and yield for all its sweeps but one."""
        linear = self._system.linear
        before = linear.iterations
        try:
            step = linear.step(residual)
        except SweepFailed:
            yield from [meanwhile._replace(rejected=True)] * max(linear.iterations - before, 1)
            raise
        yield from [meanwhile] * (linear.iterations - before - 1)
        return step

    def correct(self, state: Array) -> _Sweeps[int]:
        """Solve from a state. Return the number of Newton's steps, or 0 if they failed."""
        try:
            return (yield from self._newton(state))
        except SweepFailed as failure:
            self.cause = f" ({failure})"
            return 0

    def _newton(self, state: Array) -> _Sweeps[int]:
        """Take as much of each step as shrinks the next one, by natural monotonicity."""
        system, linear, parameter = self._system, self._system.linear, self._system.parameter
        aim = max(self._tolerance, _CENTRED * math.sqrt(min(parameter, 0.1)))
        residual, damping, final = system.residual(state), 1.0, not (parameter or self._penalised)
        current = self._solved or PathPoint(state, parameter, 1.0)
        for count in range(1, _STEPS + 1):
            linear.linearise(state, residual)
            step = yield from self._solve(residual, current)
            if (size := system.norm(state, step)) < aim:
                answer = system.advance(state, step)
                answer, distance = system.finish(answer) if final else (answer, 0.0)
                if (size := max(size, distance)) < aim:
                    self._solved = PathPoint(answer, parameter, size)
                    yield self._solved._replace(converged=final)
                    return count
            merit = system.norm(state, linear.estimate(residual))
            damping = min(1.0, 1 / size, 2 * damping)
            while damping > _LEAST_DAMPING:
                trial = system.advance(state, damping * step)
                residual = system.residual(trial)
                if system.norm(state, linear.estimate(residual)) < (1 - damping / 4) * merit:
                    break
                yield current._replace(rejected=True)
                damping /= 2
            else:
                return 0
            state = trial
            if final or self._solved is None:
                current = PathPoint(state, parameter, size)
            yield current
        return 0

    def _tangent(self, solved: PathPoint) -> _Sweeps[Array]:
        """Return the derivative of a solution by the parameter, from the last linearisation."""
        system, residuals = self._system, []
        for factor in (1 + _TANGENT, 1):
            system.parameter = solved.parameter * factor
            residuals.append(system.residual(system.advance(solved.state)))
        rate = (residuals[0] - residuals[1]) / (_TANGENT * solved.parameter)
        try:
            tangent = yield from self._solve(rate, solved)
        except SweepFailed:
            return 0 * rate
        yield solved
        return tangent

    def _lower(self, solved: PathPoint, ratio: float) -> None:
        least = _NEGLIGIBLE_IF_EASY if ratio < 3 * _LEAST_RATIO else _NEGLIGIBLE
        least = _NEGLIGIBLE_IF_STEADY if self._system.steady else least
        self._system.parameter = solved.parameter * ratio * (solved.parameter * ratio > least)

    def descend(self) -> _Sweeps[None]:
        """Go on from the stage that has just been solved."""
        system, ratio = self._system, _FIRST_RATIO
        while (solved := self._solved) is not None and solved.parameter:
            tangent, steps = (yield from self._tangent(solved)), 0
            while not steps:
                if ratio > _MOST_RATIO:
                    yield from self._descend_proximally()
                    return
                self._lower(solved, ratio)
                change = (system.parameter - solved.parameter) * tangent
                steps = yield from self.correct(system.advance(solved.state, change))
                ratio = ratio if steps else math.sqrt(ratio)
            power = 1.6 if steps <= 2 else 1.25 if steps <= 4 else 1.0 if steps <= 7 else 0.7
            ratio = min(max(ratio**power, _LEAST_RATIO), _MOST_RATIO)

    def _descend_proximally(self) -> _Sweeps[None]:
        """Hold each stage near the last one, by a weight that falls as fast as they allow."""
        system, weight, ratio = self._system, _FIRST_WEIGHT, 0.5
        while (solved := self._solved) is not None and weight < _MOST_WEIGHT:
            self._penalised = weight > _LEAST_WEIGHT
            system.penalise(weight * self._penalised, solved.state)
            self._lower(solved, ratio)
            if not (steps := (yield from self.correct(system.advance(solved.state)))):
                weight, ratio = 4 * weight, math.sqrt(ratio)
            elif system.parameter or self._penalised:
                weight /= 3 if steps <= 2 else 2 if steps <= 4 else 1.3 if steps <= 7 else 1
                ratio = max(ratio**1.5, 0.3) if steps <= 4 else ratio
            else:
                return
        raise GaveUp("stalled", f"Newton's method fails even with a proximal term{self.cause}")
