"""The times of the steps."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array


class TimeGrid:
    """t = start + (end − start)(s − grading sin(2πs)/2π), for uniform s from 0 to 1.

    With a ``layer``, a time, the steps are then stretched along a logistic curve: within that
    time of either end they are about equal, and beyond it they grow with the distance.

    The midpoint rule does not damp a mode that decays within one step, so ``damped`` steps at
    each end may be implicit Euler instead. A step with θ = ``implicit`` works with
    q̄ = θ qⁿ⁺¹ + (1 − θ) qⁿ and φ̄ = θ φⁿ + (1 − θ) φⁿ⁺¹, which keeps φ the exact adjoint.
    """

    def __init__(
        self, start: float, end: float, steps: int, grading: float, damped: int, layer: float = 0.0
    ) -> None:
        s = np.linspace(0, 1, steps + 1)
        s = s - grading * np.sin(2 * np.pi * s) / (2 * np.pi)
        if layer:
            stretch = np.log1p((end - start) / layer) / 2
            s = (1 + np.tanh(stretch * (2 * s - 1)) / np.tanh(stretch)) / 2
        elapsed = (end - start) * s
        self.ends = {"grading": grading, "damped_steps": damped, "layer": layer}
        """The settings that give the same grid, with any number of steps."""
        self.steps, self.duration = steps, end - start
        self.times, self.widths = start + elapsed, np.diff(elapsed)
        self.times[-1] = end
        self.middles = (self.times[:-1] + self.times[1:]) / 2
        from_end = np.minimum(np.arange(steps), np.arange(steps)[::-1])
        self.implicit = np.where(from_end < damped, 1.0, 0.5)

    def density(self, levels: Array, steps: slice = slice(None)) -> Array:
        """Return q̄, from values whose last two axes are time levels and nodes."""
        return self._blend(levels[..., :-1, :], levels[..., 1:, :], steps)

    def value(self, levels: Array, steps: slice = slice(None)) -> Array:
        """Return φ̄."""
        return self._blend(levels[..., 1:, :], levels[..., :-1, :], steps)

    def _blend(self, known: Array, new: Array, steps: slice) -> Array:
        blend = new[..., steps, :] - known[..., steps, :]
        blend *= self.implicit[steps, None]
        blend += known[..., steps, :]
        return blend
