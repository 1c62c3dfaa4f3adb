"""The times of the steps, and their weights in a discounted cost."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from femfg.arrays import Array


class TimeGrid:
    """t = start + (end − start)(s − grading sin(2πs)/2π), for uniform s from 0 to 1.

    With a ``layer``, a time, the steps are then stretched along a logistic curve: within that
    time of either end they are about equal, and beyond it they grow with the distance.
    ``adjust`` may then move the levels, and add more.

    The midpoint rule does not damp a mode that decays within one step, so ``damped`` steps at
    each end may be implicit Euler instead. A step with θ = ``implicit`` works with
    q̄ = θ qⁿ⁺¹ + (1 − θ) qⁿ and φ̄ = θ φⁿ + (1 − θ) φⁿ⁺¹, which keeps φ the exact adjoint.

    Each crowd has one of the ``discounts`` r. Its φ̄ is then that of e^(−rt) φ over that of e^(−rt),
    so that φⁿ counts with the factor ``earlier`` and φⁿ⁺¹ with ``later``. Its costs count with
    ``weights`` on the steps, and with ``last`` at the end.
    """

    steady = False

    def __init__(
        self,
        start: float,
        end: float,
        steps: int,
        grading: float,
        damped: int,
        layer: float = 0.0,
        discounts: Sequence[float] = (0.0,),
        adjust: Callable[[Array], Array] | None = None,
    ) -> None:
        s = np.linspace(0, 1, steps + 1)
        s = s - grading * np.sin(2 * np.pi * s) / (2 * np.pi)
        if layer:
            stretch = np.log1p((end - start) / layer) / 2
            s = (1 + np.tanh(stretch * (2 * s - 1)) / np.tanh(stretch)) / 2
        elapsed = (end - start) * s
        self.ends = {"grading": grading, "damped_steps": damped, "layer": layer}
        """The settings that give the same grid, with any number of steps."""
        regular = np.r_[start + elapsed[:-1], end]
        self.times = regular if adjust is None else adjust(regular)
        self.adjusted = not np.array_equal(self.times, regular)
        if self.adjusted:
            elapsed, steps = self.times - start, len(self.times) - 1
        self.steps, self.duration, self.widths = steps, end - start, np.diff(elapsed)
        self.middles = (self.times[:-1] + self.times[1:]) / 2
        from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1])
        self.implicit = np.where(from_end < damped, 1.0, 0.5)

        rates = np.array(discounts)[:, None]
        fall, levels = np.exp(-rates * self.widths), np.exp(-np.minimum(rates * elapsed, 600))
        self.earlier = 1 / (self.implicit + (1 - self.implicit) * fall)
        self.later = self.earlier * fall
        self.weights, self.last = levels[:, :-1] / self.earlier * self.widths, levels[:, -1]
        self.discounted, self._differ = bool(rates.any()), bool(np.ptp(rates))
        self.rates = np.array([1 / self.widths + 0 * fall, self.earlier, self.later])
        """The factors on qⁿ⁺¹ − qⁿ, on φⁿ and on −φⁿ⁺¹, in a step's time derivatives."""
        self.rates[1:] /= self.widths

    def density(self, levels: Array, steps: slice = slice(None)) -> Array:
        """Return q̄, from values whose last two axes are time levels and nodes."""
        return self._blend(levels[..., :-1, :], levels[..., 1:, :], steps, self.implicit)

    def value(self, levels: Array, steps: slice = slice(None)) -> Array:
        """Return φ̄, from values of shape (populations, levels, nodes)."""
        share = self.implicit * self.earlier if self.discounted else self.implicit
        return self._blend(levels[..., 1:, :], levels[..., :-1, :], steps, share)

    def change(self, levels: Array, steps: slice) -> Array:
        """Return ∂q/∂t, from values of shape (populations, levels, nodes)."""
        return (levels[:, 1:][:, steps] - levels[:, :-1][:, steps]) * self.rates[0, :, steps, None]

    @staticmethod
    def _blend(known: Array, new: Array, steps: slice, share: Array) -> Array:
        blend = new[..., steps, :] - known[..., steps, :]
        blend *= share[..., steps, None]
        blend += known[..., steps, :]
        return blend

    def shares(self, steps: slice | None) -> Array | None:
        """Return the crowds' weights on some steps, or at the end, if their discounts differ."""
        if not self._differ:
            return None
        weights = self.last[:, None] if steps is None else self.weights[:, steps]
        return (weights / weights.max(axis=0))[..., None]


class EulerGrid(TimeGrid):
    """Every step is implicit Euler."""

    def __init__(self, start: float, end: float, steps: int, grading: float, *others: Any) -> None:
        super().__init__(start, end, steps, grading, sys.maxsize, *others)
        self.ends["damped_steps"] = self.steps


class SteadyGrid(TimeGrid):
    """One implicit step of unit weight in which nothing changes, so ∂φ/∂t − rφ is just −rφ.

    Level 0 of q holds the first guess. ``duration`` is a time that is typical of the game.
    """

    steady = True

    def __init__(self, start: float, duration: float, discounts: Sequence[float]) -> None:
        super().__init__(0.0, 1.0, 1, 0.0, 1, 0.0, [0.0] * len(discounts))
        self.times, self.middles = np.full(2, start), np.full(1, start)
        self.duration, self.ends = duration, {}
        self.rates[:] = 0
        self.rates[1, :, 0] = discounts
