"""Anderson's extrapolation from earlier iterates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array

_CHUNK = 4096
_RIDGE = 1e-10
_HISTORY_BYTES = 1.4e9


def history_depth(size: float, most: float) -> int:
    """Return how many iterates to remember, for vectors of this size on all ranks together."""
    return int(min(np.clip(_HISTORY_BYTES / (8 * size), 6, 30), most))


class Mixer:
    """Remembers differences of iterates x and of their residuals f, in single precision.

    ``total`` adds an array up over the ranks.
    """

    def __init__(self, size: int, depth: int, total: Callable[[Array], Array]) -> None:
        self._steps, self._changes = np.empty((2, depth, size), dtype=np.float32)
        self._depth, self._total, self._count = depth, total, 0

    def __len__(self) -> int:
        return min(self._count, self._depth)

    def forget(self) -> None:
        self._count = 0

    def remember(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> None:
        """Store the difference of two pairs (x, f)."""
        slot = self._count % self._depth
        for rows, before, after in zip((self._steps, self._changes), old, new, strict=True):
            np.subtract(after, before, out=rows[slot], casting="same_kind")
        self._count += 1

    def mix(self, residual: Array, weights: Array) -> Array | None:
        """Return the step to the mixture of least weighted residual, and leave that in place."""
        if not (used := len(self)):
            return None
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(residual), _CHUNK)]
        gram, buffer = np.zeros((used + 1, used + 1)), np.empty((used + 1, _CHUNK))
        for chunk in chunks:
            rows = buffer[:, : len(residual[chunk])]
            rows[:used], rows[used] = self._changes[:used, chunk], residual[chunk]
            rows *= weights[chunk].astype(float)
            gram += rows @ rows.T
        gram = self._total(gram)
        norms = np.sqrt(np.maximum(gram.diagonal()[:-1], 1e-300))
        scaled = gram[:-1, :-1] / norms / norms[:, None] + _RIDGE * np.eye(used)
        shares = np.linalg.solve(scaled, gram[-1, :-1] / norms) / norms
        step = np.empty(len(residual))
        for chunk in chunks:
            step[chunk] = -shares @ self._steps[:used, chunk]
            residual[chunk] -= shares @ self._changes[:used, chunk]
        return step
