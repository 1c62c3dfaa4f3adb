"""The values of given fields at the times of a game, each computed once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.problem.fields.plain import Field
from femfg.problem.grid import Grid


class Samples:
    """Results have an axis of times before the last one, of length 1 if steady. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._known: dict[tuple[Hashable, float | None], Array] = {}

    def __call__(
        self, key: Hashable, steady: bool, times: Array, compute: Callable[[float], Array]
    ) -> Array:
        rows = []
        for t in times[:1] if steady else times:
            name = (key, None if steady else float(t))
            if name not in self._known:
                self._known[name] = compute(float(t))
            rows.append(self._known[name])
        return rows[0][..., None, :] if len(rows) == 1 else np.stack(rows, axis=-2)

    def of(self, field: Field, times: Array) -> Array:
        return self(id(field), field.steady, times, lambda t: field.sample(self._grid, t))

    def each(self, fields: Sequence[Field | float | None], times: Array) -> Array:
        """Stack a field or a number for each crowd. None is zero."""
        rows = (
            self.of(field, times) if isinstance(field, Field) else np.full((1, 1), field or 0.0)
            for field in fields
        )
        return np.array(np.broadcast_arrays(*rows))
