"""Streamlines: the contours of ψ if that gives the whole flow, and otherwise integral curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from femfg.arrays import Array
from femfg.plotting.scale import extremes, is_constant, magnitude
from femfg.plotting.scenes.raster import Raster
from femfg.result.record import Record

_MOST_CONTOURS = 20
_WIDTH = 0.45
_HEAD = 0.045
"""The length of an arrowhead, in inches."""
_SHORTEST = 25
"""A contour through fewer points of the raster has no room for an arrowhead."""


def has_stream(record: Record) -> bool:
    return "stream" in record.series and "drift" not in record.series


class Contours:
    """Evenly spaced levels of ψ, the same at all ``times``, so that they crowd where it is fast."""

    def __init__(self, grid: Raster, times: list[float]) -> None:
        self._grid, self.step, self._levels = grid, 0.0, np.empty(0)
        low, high = extremes(grid("stream", t) for t in times)
        if not is_constant(low, high):
            ticks = np.asarray(MaxNLocator(_MOST_CONTOURS).tick_values(low, high))
            self.step = float(ticks[1] - ticks[0])
            # Walls and still water are at the level 0, where a contour would trace noise.
            self._levels = ticks + self.step / 2

    def draw(self, axes: Axes, t: float, colour: str) -> None:
        grid = self._grid
        psi = grid.image(grid("stream", t))
        low, high = extremes([psi])
        if not len(levels := self._levels[(low < self._levels) & (self._levels < high)]):
            return
        style: dict[str, Any] = {"colors": colour, "linewidths": _WIDTH, "linestyles": "solid"}
        lines = axes.contour(grid.x, grid.y, psi, levels, **style).allsegs
        # Staggered heads do not pile up where contours crowd.
        places = [
            line[int(len(line) * (0.3 + 0.4 * (n % 2)))]
            for n, level in enumerate(lines)
            for line in level
            if len(line) >= _SHORTEST
        ]
        if places:
            self._heads(axes, np.array(places), t, colour)

    def _heads(self, axes: Axes, places: Array, t: float, colour: str) -> None:
        grid, (x, y) = self._grid, places.T
        rows, columns = (
            abs(v[:, None] - at).argmin(axis=1) for v, at in ((y, grid.y), (x, grid.x))
        )
        u, v = grid.arrows(grid("velocity", t))[:, rows, columns]
        with np.errstate(invalid="ignore"):
            way = np.ma.masked_invalid(np.array([u, v]) / np.hypot(u, v))
        size: dict[str, Any] = {"units": "inches", "scale_units": "inches", "scale": 1 / _HEAD}
        head: dict[str, Any] = {"headwidth": 4, "headlength": 5, "headaxislength": 4}
        axes.quiver(
            x, y, *way, color=colour, angles="xy", pivot="middle", width=_HEAD / 5, **size, **head
        )


def draw_curves(axes: Axes, grid: Raster, values: Array, density: Array, colour: str) -> None:
    """Draw curves along any vector field. ``density`` is Matplotlib's, for each axis."""
    if (top := extremes([magnitude(values)])[1]) > 0:
        u, v = np.ma.masked_invalid(grid.arrows(values / top))
        style: dict[str, Any] = {"color": colour, "linewidth": _WIDTH, "arrowsize": 0.55}
        axes.streamplot(grid.x, grid.y, u, v, density=tuple(density), **style)
