"""The implicit midpoint rule, backward for φ and forward for q."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import SweepFailed
from femfg.discretization.space import LinearSolver, Space
from femfg.discretization.stepping.fixed_point import FixedPoint
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem.controls import Held, Motion

_SPREAD = 1.7
"""Steps share a factorisation while their matrices differ by at most this factor."""
_CAP, _PLAIN_CAP = 300, 40
_NEWTON_STEPS = 40


class MidpointStepper:
    """Marches both equations. Every matrix is factored here, none in the time loop. Collective.

    A step is a fixed point, preconditioned by M + aK with a constant a near hD.
    """

    def __init__(self, space: Space, time: TimeGrid, diffusion: float) -> None:
        self._space, self._time, self._diffusion = space, time, diffusion
        self._halves = (time.widths * time.implicit).tolist()
        wanted = time.widths * time.implicit * diffusion
        shifts = _shared_shifts(wanted, space.stiffest)
        solvers = {shift: space.solver(shift) for shift in sorted(set(shifts.tolist()))}
        self._solvers: list[LinearSolver] = [solvers[shift] for shift in shifts.tolist()]
        self._excess: list[float] = (shifts - wanted).tolist()
        self._fixed_points: dict[int, FixedPoint] = {}

    def _fixed_point(self, populations: int) -> FixedPoint:
        if populations not in self._fixed_points:
            size = populations * self._space.size
            self._fixed_points[populations] = FixedPoint(self._space.grid.comm, size)
        return self._fixed_points[populations]

    def backward(
        self,
        final: Array,
        motion: Callable[[int], Motion | Held],
        prices: Array,
        accuracy: float,
        guess: Array | None,
    ) -> Array:
        """Return φ at every level, from φ(T) = ``final``, to about ``accuracy`` × 2D.

        Each step solves (φ̄ − φⁿ⁺¹, v) + hD(∇φ̄, ∇v) = h(H(∇φ̄) − P, v), where h is its implicit
        part and ``motion`` gives H. ``guess`` is an earlier result.
        """
        space, steps, solve = self._space, self._time.steps, self._fixed_point(len(final))
        weights = np.sqrt(space.lumped / space.grid.mesh.measure) / (2 * self._diffusion)
        value = np.empty((len(final), steps + 1, space.size))
        value[:, -1] = final
        # Nodal noise has huge gradients in thin cells, which diffusion removes within a step.
        change = final if guess is None else final - guess[:, -1]
        starts = _Starts(self._time, guess, self._diffused(change, steps - 1), -1)
        for step in reversed(range(steps)):
            later, moving = value[:, step + 1], motion(step)
            price = self._halves[step] * space.lumped * prices[:, step]
            update = partial(self._hamilton, step, space.load(space.values(later)) - price)
            cap = _PLAIN_CAP if isinstance(moving, Motion) else _CAP
            solved = solve(
                partial(update, moving), starts.next(step), weights, accuracy / steps, cap
            )
            if solved is None and isinstance(moving, Motion):
                solved = self._newton(
                    update, moving, self._diffused(later, step), weights, accuracy / steps
                )
            middle = self._require(solved, "backward", step)
            starts.record(step, middle)
            value[:, step] = later + (middle - later) / self._time.implicit[step]
        return value

    def _diffused(self, phi: Array, step: int) -> Array:
        return self._solvers[step](self._space.load(self._space.values(phi)))

    def _hamilton(self, step: int, known: Array, motion: Motion | Held, phi: Array) -> Array:
        """One iteration for φ̄."""
        slope, excess = self._space.gradients(phi), self._excess[step]
        hamiltonian = motion.hamiltonian(slope)
        hamiltonian *= self._halves[step]
        load = self._space.load(hamiltonian, slope * excess if excess else None)
        load += known
        return self._solvers[step](load, phi)

    def _newton(
        self,
        update: Callable[..., Array],
        motion: Motion,
        phi: Array,
        weights: Array,
        tolerance: float,
    ) -> Array | None:
        """Policy iteration, for a step so nonlinear that the plain fixed point fails."""
        grid, solve = self._space.grid, self._fixed_point(len(phi))
        for _ in range(_NEWTON_STEPS):
            defect = math.sqrt(grid.sum((((update(motion, phi) - phi) * weights) ** 2).sum()))
            if not math.isfinite(defect):
                return None
            linear = partial(update, motion.linearised(self._space.gradients(phi)))
            solved = solve(linear, phi, weights, max(tolerance, defect / 30), _CAP)
            size = math.sqrt(grid.sum(((phi * weights) ** 2).sum()))
            if solved is None or defect <= max(2 * tolerance, 1e-12 * size):
                return solved
            phi = solved
        return None

    def forward(
        self,
        initial: Array,
        velocity: Callable[[int], Array],
        accuracy: float,
        guess: Array | None,
        floor: float,
        induced: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Return q at every level, to a relative ``accuracy`` wherever it is above ``floor``.

        Each step solves (q̄ − qⁿ, v) + hD(∇q̄, ∇v) = h(q̄ b, ∇v). ``velocity`` gives b, with shape
        (dim, populations, points).
        ``induced`` maps q at the points to a further velocity, which makes the step nonlinear.
        """
        space, steps = self._space, self._time.steps
        shares = space.lumped / float(space.grid.sum((abs(initial) @ space.lumped).sum()))
        density = np.empty((len(initial), steps + 1, space.size))
        density[:, 0] = initial
        change = initial if guess is None else initial - guess[:, 0]
        starts, solve = _Starts(self._time, guess, change, 0), self._fixed_point(len(initial))
        for step in range(steps):
            earlier = density[:, step]
            known, hb = space.load(space.values(earlier)), self._halves[step] * velocity(step)
            update = partial(self._transport, step, known, hb, induced)
            weights = np.sqrt(shares / (abs(earlier) + floor))
            solved = solve(update, starts.next(step), weights, accuracy / steps, _CAP)
            middle = self._require(solved, "forward", step)
            starts.record(step, middle)
            density[:, step + 1] = earlier + (middle - earlier) / self._time.implicit[step]
        return density

    def _transport(
        self, step: int, known: Array, hb: Array, induced: Callable[[Array], Array] | None, q: Array
    ) -> Array:
        """One iteration for q̄. Each conserves mass, converged or not."""
        space, excess = self._space, self._excess[step]
        values = space.values(q)
        if induced is not None:
            hb = hb + self._halves[step] * induced(values)[:, None]
        flux = hb * values
        if excess:
            flux += space.gradients(excess * q)
        load = space.load(vector=flux)
        load += known
        return self._solvers[step](load, q)

    def _require(self, solved: Array | None, direction: str, step: int) -> Array:
        if solved is None:
            when = self._time.middles[step]
            raise SweepFailed(f"the {direction} time step at t = {when:.4g} has no solution nearby")
        return solved


class _Starts:
    """Warm starts: the earlier sweep's midpoint, plus this sweep's extrapolated departure."""

    def __init__(self, time: TimeGrid, guess: Array | None, first: Array, end: int) -> None:
        self._middles, self._guess = time.middles.tolist(), guess
        self._known = [(float(time.times[end]), first)]
        self._base: Array | float = 0.0
        self._fresh, self._blend = True, time.value if end else time.density

    def next(self, step: int) -> Array:
        if self._guess is not None:
            self._base = self._blend(self._guess, slice(step, step + 1))[:, 0]
        t, start = self._middles[step], self._base
        for when, departure in self._known:
            others = (other for other, _ in self._known if other != when)
            start = start + math.prod((t - o) / (when - o) for o in others) * departure
        return np.asarray(start)

    def record(self, step: int, middle: Array) -> None:
        # The end value may be rough, so it is not extrapolated from.
        kept = [] if self._fresh else self._known[-2:]
        self._known, self._fresh = [*kept, (self._middles[step], middle - self._base)], False


def _shared_shifts(wanted: Array, stiffest: float) -> Array:
    """Return for each step a shift near the wanted one, out of as few as will do."""
    if math.isinf(stiffest):
        return wanted
    shifts, left = wanted.copy(), np.ones(len(wanted), dtype=bool)
    while left.any():
        top = wanted[left].max()
        group = left & (_SPREAD * (1 + wanted * stiffest) >= 1 + top * stiffest)
        low = wanted[group].min()
        shifts[group], left = (top + low) / 2, left & ~group
    return shifts
