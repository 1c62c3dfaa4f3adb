"""Fields on a regular grid over a 2D domain."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.plotting.scenes.views import View
from femfg.result.difference import probe
from femfg.result.record import Record


class Raster:
    """The centres of ``shape`` = (columns, rows) equal boxes that fill a ``view``.

    Points up to ``padding`` boxes beyond a wall copy a neighbour, so that colour reaches the wall.
    The fields of ``minus`` are subtracted.
    """

    def __init__(
        self,
        record: Record,
        view: View,
        shape: Array,
        minus: Record | None = None,
        padding: int = 0,
    ) -> None:
        self.x, self.y = (
            low + (high - low) * (np.arange(count) + 0.5) / count
            for (low, high), count in zip(
                view.bounds, np.maximum(shape, 2).astype(int), strict=True
            )
        )
        self._points = points = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        self._view, self._dim = view, record.basis.mesh.dim
        cells, reference = view.find(self.x, self.y)
        inside = cells >= 0
        self.where = cells[inside], reference[inside]
        source = np.where(inside, np.cumsum(inside) - 1, -1).reshape(points.shape[:2])
        for _ in range(padding):
            wide = np.pad(source, 1, constant_values=-1)
            near = np.max([wide[:-2, 1:-1], wide[2:, 1:-1], wide[1:-1, :-2], wide[1:-1, 2:]], 0)
            source = np.where(source < 0, near, source)
        self._source = source
        self._probe = probe(record, *self.where, minus) if inside.any() else None

    def __call__(self, field: str, t: float) -> Array:
        """Return a field at the points inside the domain."""
        return np.empty((0, self._dim)) if self._probe is None else self._probe(field, t)

    def arrows(self, vectors: Array) -> Array:
        """Arrange vectors as (2, rows, columns), pointing as they do in the view."""
        return np.moveaxis(self._view.directions(self._points, self.image(vectors)), -1, 0)

    def image(self, values: Array) -> Array:
        """Arrange values as (rows, columns, ...), with NaN outside the domain."""
        return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[self._source]
