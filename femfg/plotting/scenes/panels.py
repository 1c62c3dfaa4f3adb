"""How many snapshots a picture has, and their size. This needs no Matplotlib."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.mesh import MeshData

GAP = 0.38
"""The inches between two panels of a row."""
_MOST_ASPECT = 8.0
_MOST_ROWS = 500


def map_times(levels: Array) -> Array:
    """Return the time levels from which a map over space and time is drawn."""
    count = min(len(levels), _MOST_ROWS)
    return np.asarray(levels[np.linspace(0, len(levels) - 1, count).round().astype(int)])


def default_count(mesh: MeshData) -> int:
    """Return a number of snapshots that leaves no gap in the last row."""
    if mesh.dim == 1:
        return 5
    if mesh.is_surface:
        return 4 if mesh.radius else 6
    wide, high = np.ptp(mesh.bounds, axis=1)
    return 6 if _most_columns(wide / high) in (2, 3) else 5


def _most_columns(aspect: float) -> int:
    return 1 if aspect > 4.5 else 2 if aspect > 2.2 else 3 if aspect > 1.27 else 5


def arrange(count: int, aspect: float) -> tuple[int, Array]:
    """Return the number of columns, and a panel's width and height in inches."""
    aspect = float(np.clip(aspect, 1 / _MOST_ASPECT, _MOST_ASPECT))
    most = _most_columns(aspect)
    columns = math.ceil(count / math.ceil(count / most))
    tallest = (3.6 if count == 1 else 2.6) * (1.4 if aspect < 0.4 else 1)
    width = min((9.0 + GAP) / columns - GAP, 6.0, tallest * aspect)
    return columns, np.array([width, width / aspect])
