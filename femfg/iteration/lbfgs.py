"""L-BFGS in a metric that is known only by the gradients that it has preconditioned."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Gradient

_CURVED = 1e-8
"""A pair is kept only if its curvature is this much of the one that the metric predicts."""


class Curvature:
    """Remembers differences of the potential, the gradient and the gap, in single precision.

    ``total`` adds a number up over the ranks.
    """

    def __init__(self, depth: int, total: Callable[[float], Array]) -> None:
        self._pairs: deque[tuple[Array, Array, Array, float]] = deque(maxlen=depth)
        self._total, self._scale = total, 1.0

    def __len__(self) -> int:
        return len(self._pairs)

    def product(self, load: Array, field: Array) -> float:
        return float(self._total(np.einsum("kni,kni->", load, field, dtype=float)))

    def forget(self) -> None:
        self._pairs.clear()

    def remember(self, step: Array, old: Gradient, new: Gradient) -> None:
        load, gap = new.load - old.load, new.gap - old.gap
        curvature, square = self.product(load, step), self.product(load, gap)
        if curvature > _CURVED * square > 0:
            step, load, gap = (array.astype(np.float32) for array in (step, load, gap))
            self._pairs.append((step, load, gap, curvature))
            self._scale = min(1.0, curvature / square)

    def direction(self, gradient: Gradient) -> Array:
        """Return the quasi-Newton step, by the two-loop recursion."""
        load, direction, shares = gradient.load.copy(), gradient.gap.copy(), []
        for step, change, gap, curvature in reversed(self._pairs):
            shares.append(self.product(load, step) / curvature)
            load -= shares[-1] * change
            direction -= shares[-1] * gap
        direction *= self._scale
        for step, change, _, curvature in self._pairs:
            direction += (shares.pop() - self.product(change, direction) / curvature) * step
        return -direction
