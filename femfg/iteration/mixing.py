"""Anderson's extrapolation from earlier iterates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array

_CHUNK = 8192
_RIDGE = 1e-10


class Mixer:
    """Remembers differences of iterates x and of their residuals f, in single precision.

    ``total`` adds an array up over the ranks.
    """

    def __init__(self, size: int, depth: int, total: Callable[[Array], Array]) -> None:
        self._steps, self._changes = np.empty((2, depth, size), dtype=np.float32)
        self._depth, self._total, self._count = depth, total, 0
        self._scales = np.ones(depth)

    def __len__(self) -> int:
        return min(self._count, self._depth)

    def forget(self) -> None:
        self._count = 0

    def remember(self, step: Array, change: Array) -> None:
        """Store that a ``step`` in x made this ``change`` in f."""
        slot = self._count % self._depth
        self._steps[slot], self._changes[slot] = step, change
        self._count += 1

    def propose(self, residual: Array, weights: Array, damping: Array | float) -> Array:
        """Return the step to the mixture of least residual, plus a damped step from there."""
        used = len(self)
        if not used:
            return np.asarray(damping * residual)
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(residual), _CHUNK)]
        gram = np.zeros((used + 1, used + 1))
        for chunk in chunks:
            rows = np.vstack([self._changes[:used, chunk], residual[chunk]])
            rows *= np.sqrt(weights[chunk])
            gram += rows @ rows.T
        gram = self._total(gram)
        norms = np.sqrt(np.maximum(gram.diagonal()[:-1], 1e-300))
        scaled = gram[:-1, :-1] / np.outer(norms, norms) + _RIDGE * np.eye(used)
        shares = np.linalg.solve(scaled, gram[-1, :-1] / norms) / norms
        step, left = np.empty(len(residual)), residual.copy()
        for chunk in chunks:
            step[chunk] = -shares @ self._steps[:used, chunk]
            left[chunk] -= shares @ self._changes[:used, chunk]
        self.parts = step, left
        return np.asarray(step + damping * left)


def history_depth(size: float) -> int:
    """Return how many iterates to remember, for vectors of this size on all ranks together."""
    return int(np.clip(1.4e9 / (8 * size), 6, 30))
