"""The implicit midpoint rule, backward for φ and forward for q."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Protocol

import numpy as np

from femfg.arrays import Array
from femfg.discretization.diffusion import DiffusionOperator
from femfg.discretization.interface import SweepFailed
from femfg.discretization.space import LinearSolver, Space
from femfg.discretization.stepping.fixed_point import FixedPoint
from femfg.discretization.stepping.timegrid import TimeGrid

_SPREAD, _WIDE_SPREAD = 1.7, 2.5
"""Steps share a factorisation while their matrices differ by at most this factor. It is wider where
a factorisation costs more than the iterations that it saves."""
_BLENDED = 30_000
"""The earlier sweep's midpoints are formed for about this many nodes at once."""
_CAP, _PLAIN_CAP = 300, 40
_NEWTON_STEPS, _HALVINGS, _SETBACKS = 60, 5, 4
"""A step with no solution ends after this many Newton steps that were halved, and did not pay.
An exit that turns into a wall needs more."""


class StepOperator(Protocol):
    """Maps coefficients, (populations, 1, nodes), to the load of their rate of change on one step.

    It leaves out a plain diffusion, and includes any other.
    """

    linear: bool

    def __call__(self, x: Array, /) -> Array: ...

    def linearised(self, x: Array, /) -> tuple[StepOperator, Array]:
        """Return an operator that agrees with it near x, and the velocity in that."""


class MidpointStepper:
    """Marches both equations. Only a step that fails has a matrix of its own. Collective.

    A step solves (x̄ − x, v) = h A(x̄), where h is its implicit part. That is a fixed point,
    preconditioned by M + aK with a constant a near h. ``factor`` is a factor on the diffusion.
    """

    def __init__(
        self, space: Space, time: TimeGrid, diffusion: DiffusionOperator, factor: float
    ) -> None:
        self._space, self._time, self._diffusion, self._ease = space, time, diffusion, factor
        self._halves = (time.widths * time.implicit).tolist()
        self._damped = (time.implicit == 1).tolist()
        self._shares = {end: _extrapolation(time, end) for end in (0, -1)}
        wanted = time.widths * time.implicit * factor
        self._shifts = shared_shifts(wanted, diffusion.stiffest, space.inexact_solves).tolist()
        solvers = {a: diffusion.solver(a, space.inexact_solves) for a in sorted(set(self._shifts))}
        self._solvers: list[LinearSolver] = [solvers[shift] for shift in self._shifts]
        self._spreads: list[float] = (wanted * diffusion.plain).tolist()
        """The factors on K that the operators leave out."""
        self._fixed_points: dict[int, FixedPoint] = {}

    def _fixed_point(self, populations: int) -> FixedPoint:
        if populations not in self._fixed_points:
            size = populations * self._space.size
            self._fixed_points[populations] = FixedPoint(self._space.grid.comm, size)
        return self._fixed_points[populations]

    def _update(self, step: int, known: Array, operator: StepOperator, x: Array) -> Array:
        """One iteration for x̄. With an operator in divergence form, each conserves mass."""
        load = operator(x)
        load *= self._halves[step]
        load += known
        if self._space.inexact_solves:
            # An inexact solver's error is then a share of the residual, and vanishes with it.
            load -= self._diffusion.apply(x, self._spreads[step], 1.0)
            return x + self._solvers[step](load)
        if excess := self._shifts[step] - self._spreads[step]:
            load += self._diffusion.apply(x, excess)
        return self._solvers[step](load)

    def backward(
        self,
        final: Array,
        operator: Callable[[slice], StepOperator],
        coupling: Array,
        tolerance: Array,
        guess: Array | None,
    ) -> Array:
        """Return φ at every level, from φ(T) = ``final``, to about ``tolerance``.

        The ``coupling`` is taken off each operator. ``guess`` is an earlier result.
        """
        space, time, solve = self._space, self._time, self._fixed_point(len(final))
        weights = np.sqrt(space.lumped / space.grid.mesh.measure) * (time.steps / tolerance)
        value = np.empty((len(final), time.steps + 1, space.size))
        value[:, -1] = final
        # Nodal noise has huge gradients in thin cells, which diffusion removes within a step.
        change = (final if guess is None else final - guess[:, -1])[:, None]
        starts = _Starts(
            self._shares[-1], time.value, guess, self._diffused(change, time.steps - 1)
        )
        for step in reversed(range(time.steps)):
            now = slice(step, step + 1)
            later, rate = value[:, step + 1, None], operator(now)
            later = later * time.later[:, now, None] if time.discounted else later
            known = space.form(later)
            known -= (self._halves[step] * space.lumped) * coupling[:, now]
            cap = _CAP if rate.linear else _PLAIN_CAP
            solved = solve(
                partial(self._update, step, known, rate), starts.next(step), weights, 1.0, cap
            )
            if solved is None:
                solved = self._newton(step, known, rate, self._diffused(later, step), weights, True)
            middle = self._require(solved, "backward", step, rate, later)
            starts.record(middle)
            self._extrapolate(step, later, middle, value[:, now])
            if time.discounted:
                value[:, now] /= time.earlier[:, now, None]
        return value

    def _extrapolate(self, step: int, known: Array, middle: Array, out: Array) -> None:
        """Find the new level from the known one and the step's implicit value."""
        if self._damped[step]:
            out[:] = middle
        else:
            np.subtract(middle + middle, known, out=out)

    def _diffused(self, phi: Array, step: int) -> Array:
        return phi - self._solvers[step](self._diffusion.apply(phi, self._shifts[step]))

    def _newton(
        self,
        step: int,
        known: Array,
        operator: StepOperator,
        x: Array,
        weights: Array,
        backward: bool,
    ) -> Array | None:
        """Policy iteration, for a step so nonlinear or so long that the plain fixed point fails."""
        grid, solve = self._space.grid, self._fixed_point(len(x))

        def size(values: Array) -> float:
            return math.sqrt(grid.sum(((values * weights) ** 2).sum()))

        setbacks = 0
        for _ in range(_NEWTON_STEPS):
            tangent, velocity = operator.linearised(x)
            update = self._advective(step, known, velocity, backward)
            if tangent is operator:
                return solve(partial(update, operator), x, weights, 1.0, _CAP)
            if not math.isfinite(defect := size(update(operator, x) - x)):
                return None
            solved = solve(partial(update, tangent), x, weights, max(1.0, defect / 30), _CAP)
            if solved is None or defect <= max(2.0, 1e-12 * size(x)):
                return solved
            # An exit's wall share is concave where H is convex, so whole steps can cycle.
            for halved in range(_HALVINGS):  # noqa: B007
                if (left := size(update(operator, solved) - solved)) < defect:
                    break
                solved = (x + solved) / 2
            x, setbacks = solved, setbacks + (halved > 0 and not left < defect / 2)
            if setbacks == _SETBACKS and not self._diffusion.boundaries.exits:
                break
        return None

    def _advective(
        self, step: int, known: Array, velocity: Array, backward: bool
    ) -> Callable[[StepOperator, Array], Array]:
        """Return `_update` with the velocity in its preconditioner, where matrices can be had."""
        space, diffusion, half = self._space, self._diffusion, self._halves[step]
        if not diffusion.factors_any:
            return partial(self._update, step, known)
        from femfg.discretization.stepping.advective import AdvectiveSolver  # It loads PETSc.

        shift = half * self._ease
        solve = AdvectiveSolver(space, diffusion, shift, half * velocity, backward)  # type: ignore[arg-type]

        def update(operator: StepOperator, x: Array) -> Array:
            load = known + half * operator(x) - space.form(x)
            return x + solve(load - shift * diffusion.apply(x) if diffusion.plain else load)

        return update

    def forward(
        self,
        initial: Array,
        operator: Callable[[slice], StepOperator],
        accuracy: float,
        guess: Array | None,
        units: tuple[Array, Array],
    ) -> Array:
        """Return q at every level.

        ``units`` are a mass, and the density above which the ``accuracy`` is a relative one.
        """
        space, steps, (mass, floor) = self._space, self._time.steps, units
        density = np.empty((len(initial), steps + 1, space.size))
        density[:, 0] = initial
        change = (initial if guess is None else initial - guess[:, 0])[:, None]
        starts, solve = (
            _Starts(self._shares[0], self._time.density, guess, change),
            self._fixed_point(len(initial)),
        )
        shares = space.lumped / mass * (steps / accuracy) ** 2
        for step in range(steps):
            now = slice(step, step + 1)
            earlier = density[:, now]
            known, rate = space.form(earlier), operator(now)
            weights = np.sqrt(shares / (abs(earlier) + floor))
            update = partial(self._update, step, known, rate)
            solved = solve(update, starts.next(step), weights, 1.0, _CAP)
            if solved is None:
                solved = self._newton(step, known, rate, earlier, weights, False)
            middle = self._require(solved, "forward", step, rate, earlier)
            starts.record(middle)
            self._extrapolate(step, earlier, middle, density[:, step + 1, None])
        return density

    def _require(
        self, solved: Array | None, way: str, step: int, operator: StepOperator, x: Array
    ) -> Array:
        if solved is None:
            when = self._time.middles[step]
            failure = SweepFailed(f"the {way} time step at t = {when:.4g} has no solution nearby")
            failure.velocity = operator.linearised(x)[1]
            raise failure
        return solved


def _extrapolation(time: TimeGrid, end: int) -> Array:
    """Return the factors on the last three midpoints, in turn, for each step from one ``end``.

    The end value may be rough, so only the first step starts from that.
    """
    middles = time.middles[:: -1 if end else 1]
    shares, count = np.zeros((time.steps, 3)), np.arange(time.steps)
    for back in (1, 2, 3):
        share = 1.0 * (count >= back)
        for other in {1, 2, 3} - {back}:
            used = count[max(back, other) :]
            known = middles[used - other]
            share[used] *= (middles[used] - known) / (middles[used - back] - known)
        shares[count, (count - back) % 3] = share
    shares[0, 0] = 1.0
    return shares


class _Starts:
    """Warm starts: the earlier sweep's midpoint, plus this sweep's extrapolated departure."""

    def __init__(
        self,
        shares: Array,
        blend: Callable[[Array, slice], Array],
        guess: Array | None,
        first: Array,
    ) -> None:
        self._shares = shares
        self._departures = np.zeros((3, *first.shape))
        self._departures[0] = first
        self._rows = self._departures.reshape(3, first.size)
        self._count = 0
        self._base: Array | float = 0.0
        self._length = length = 1 + _BLENDED // (first.size + 1)
        self._blended = None
        if guess is not None:
            self._blended = lru_cache(1)(lambda step: blend(guess, slice(step, step + length)))

    def next(self, step: int) -> Array:
        if self._blended is not None:
            place = step % self._length
            self._base = self._blended(step - place)[:, place : place + 1]
        departure = self._shares[self._count].dot(self._rows)
        return departure.reshape(self._departures.shape[1:]) + self._base  # type: ignore[no-any-return]

    def record(self, middle: Array) -> None:
        np.subtract(middle, self._base, out=self._departures[self._count % 3])
        self._count += 1


def shared_shifts(wanted: Array, stiffest: float, wide: bool) -> Array:
    """Return for each step a shift near the wanted one, out of as few as will do."""
    if math.isinf(stiffest):
        return wanted
    shifts, left = wanted.copy(), np.ones(len(wanted), dtype=bool)
    spread = _WIDE_SPREAD if wide else _SPREAD
    while left.any():
        top = wanted[left].max()
        group = left & (spread * (1 + wanted * stiffest) >= 1 + top * stiffest)
        low = wanted[group].min()
        shifts[group], left = (top + low) / 2, left & ~group
    return shifts
