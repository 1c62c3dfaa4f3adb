"""A 1D field: its map over space and time, and its profiles."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femfg.arrays import Array
from femfg.plotting.lattice import Lattice
from femfg.plotting.layout import FONT, LEFT, TOP, Layout, field_label, label_axis, time_label
from femfg.plotting.options import Options, is_steady
from femfg.plotting.scale import Scale, extremes, is_constant, magnitude
from femfg.plotting.scenes.boundaries import COLOURS, WIDTH, legend_entries, open_boundaries
from femfg.plotting.scenes.overlays import particles_at, some_paths
from femfg.plotting.scenes.panels import map_times
from femfg.result.result import Result

_HIGH = 2.6
_TARGET: dict[str, Any] = {"color": "black", "ls": (0, (3, 2)), "lw": 1.0}
_MOST_PATHS = 20


class Line:
    """Profiles on axes that suit all ``times``, after a space-time map if ``mapped``.

    With ``axes_size``, the inches of a user's axes, it has the map or the profiles alone.
    ``width`` and ``height`` are the inches that it needs in a figure.
    """

    def __init__(
        self,
        solution: Result,
        field: str,
        options: Options,
        times: list[float],
        *,
        mapped: bool = False,
        film: bool = False,
        axes_size: Array | None = None,
    ) -> None:
        self._solution, self._field, self._options = solution, field, options
        self._times, self._film = times, film
        self._static = is_steady(solution, field) and options.minus is None
        self._mapped = mapped and not self._static and len(solution.times) > 1
        self._label = field_label(solution, field, minus=options.minus is not None)
        self._lattice = Lattice.smooth(solution.record, options.minus)
        self._boundaries = open_boundaries(solution, field)
        self._order = np.argsort(self._lattice.points[:, 0])
        self._x = self._lattice.points[self._order, 0]
        self._left, self._wide = (LEFT + 4.75, 3.0) if self._mapped else (LEFT, 4.4)
        self._high = _HIGH
        if axes_size is not None:
            self._wide, self._high = axes_size
        self.width, self.height = self._left + self._wide + 1.3, TOP + self._high + 0.6

    def _profile(self, field: str, t: float) -> Array:
        return magnitude(self._lattice(field, t))[self._order]

    def frame(self, layout: Layout) -> list[Axes]:
        """Put the map and the axes in a figure. Return the axes once for each profile."""
        if self._mapped:
            self._map(layout)
            if layout.in_user_axes:
                return []
        axes = layout.axes(self._left, TOP, self._wide, self._high)
        names = [self._field, "target"] if self._options.target else [self._field]
        low, high = extremes(self._profile(name, t) for name in names for t in self._times)
        margin = (abs(high) / 2 or 1.0) if is_constant(low, high) else 0.06 * (high - low)
        low, high = self._options.limits or (low - margin, high + margin)
        axes.set(xlim=self._x[[0, -1]], ylim=(low, high))
        label_axis(axes.xaxis, "$x$", self._x[0], self._x[-1], self._wide)
        label_axis(axes.yaxis, self._label, low, high, self._high)

        entries = []
        if not self._film and not (self._static and len(self._times) < 2):
            entries = [
                Line2D([], [], color=self._colour(t), label=time_label(self._solution, t))
                for t in self._times
            ]
        if self._options.target:
            moving = not is_steady(self._solution, "target") and not self._film
            label = f"target,\n{time_label(self._solution, self._times[-1])}" * moving or "target"
            entries.append(Line2D([], [], label=label, **_TARGET))
        self._mark_boundaries(axes)
        layout.curve_legend(axes, entries + legend_entries(self._boundaries))
        return [axes] * len(self._times)

    def _mark_boundaries(self, axes: Axes) -> None:
        mesh = self._solution.record.basis.mesh
        for kind, facets in self._boundaries.items():
            for x in mesh.points[mesh.cells[tuple(facets.T)], 0]:
                style: dict[str, Any] = {"color": COLOURS[kind], "lw": WIDTH, "clip_on": False}
                axes.axvline(x, zorder=2.6, solid_capstyle="butt", **style)

    def _colour(self, t: float) -> Any:
        if self._film or len(set(self._times)) == 1:
            return "#2a4d9b"
        order = sorted(set(self._times))
        return colormaps["plasma"](0.85 * order.index(t) / (len(order) - 1))

    def draw(self, axes: Axes, t: float, film: bool = False) -> None:
        """Add one profile."""
        axes.plot(self._x, self._profile(self._field, t), color=self._colour(t), lw=1.4)
        if self._options.target and (film or t == self._times[-1]):
            axes.plot(self._x, self._profile("target", t), zorder=2.1, **_TARGET)
        if self._options.particles and (film or len(self._times) == 1):
            x = particles_at(self._solution, t)[:, 0]
            rug: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "mew": 0.4, "ms": 5}
            axes.plot(x, np.full(len(x), 0.02), "|", color="#444444", **rug)
        if film:
            self._mark_boundaries(axes)
            axes.set_title(time_label(self._solution, t, True), fontsize=FONT, pad=4, y=1)

    def _map(self, layout: Layout) -> None:
        times = map_times(self._solution.times)
        values = np.array([self._profile(self._field, t) for t in times])
        scale = Scale.fit(self._solution, self._field, [values], self._options)
        axes = layout.axes(LEFT, TOP, self._wide, self._high)
        x = np.linspace(self._x[0], self._x[-1], 4 * self._options.dpi)
        even = np.linspace(times[0], times[-1], 3 * self._options.dpi)
        rows = np.array([np.interp((x[1:] + x[:-1]) / 2, self._x, row) for row in values])
        image = np.array([np.interp((even[1:] + even[:-1]) / 2, times, line) for line in rows.T])
        colours = scale.cmap(scale.norm(image.T), bytes=True)
        extent = (x[0], x[-1], times[0], times[-1])
        axes.imshow(colours, extent=extent, origin="lower", aspect="auto")
        if self._options.particles:
            self._paths(axes, scale.line_colour)
        axes.set(xlim=extent[:2], ylim=extent[2:])
        label_axis(axes.xaxis, "$x$", x[0], x[-1], self._wide)
        label_axis(axes.yaxis, "$t$", times[0], times[-1], self._high)
        self._mark_boundaries(axes)
        layout.colour_bar(LEFT + 3.15, TOP, self._high, scale, self._label)

    def _paths(self, axes: Axes, colour: str) -> None:
        times, paths = some_paths(self._solution, _MOST_PATHS)
        paths, periods = paths[:, :, 0], self._solution.record.basis.mesh.periods
        shifts = np.zeros(1)
        if len(periods) and (here := np.isfinite(paths)).any():
            # A path that leaves by one side comes back by the other, with no line across.
            period = abs(periods[0, 0])
            paths = np.where(here, np.unwrap(np.nan_to_num(paths), period=period, axis=0), np.nan)
            turns = np.floor((paths[here] - self._x[0]) / period)
            shifts = period * np.arange(turns.min(), turns.max() + 1)
        for shift in shifts:
            axes.plot(paths - shift, times, color=colour, lw=0.35, alpha=0.7)

    def close(self) -> None:
        """There is nothing to release."""
