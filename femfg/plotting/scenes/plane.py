"""Snapshots of a 2D field, side by side on one colour scale."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from femfg.arrays import Array
from femfg.plotting.lattice import Lattice
from femfg.plotting.layout import FONT, LEFT, TOP, Layout, field_label, label_axis, time_label
from femfg.plotting.options import Options, is_static
from femfg.plotting.scale import Scale, bulk_of, magnitude
from femfg.plotting.scenes.boundaries import COLOURS, WIDTH, legend_entries, open_boundaries
from femfg.plotting.scenes.overlays import Overlays
from femfg.plotting.scenes.panels import GAP, arrange
from femfg.plotting.scenes.renderers import OUTSIDE, RasterRenderer, choose_renderer
from femfg.plotting.scenes.views import View
from femfg.result.probe import is_vector
from femfg.result.result import Result

_TITLE, _BAR, _X_LABELS = 0.36, 1.15, 0.53


class Plane:
    """A panel for each time, or one for a ``film``, with a scale that suits all ``times``.

    ``no_opengl`` chooses Matplotlib's renderer. ``axes_size`` bounds a panel's size in inches.
    ``width`` and ``height`` are the inches that it needs in a figure. Close it after use.
    """

    def __init__(
        self,
        solution: Result,
        field: str,
        options: Options,
        times: list[float],
        view: View,
        *,
        film: bool = False,
        no_opengl: bool = False,
        axes_size: Array | None = None,
    ) -> None:
        count, record = 1 if film else len(times), solution.record
        self._label = field_label(solution, field, is_vector(field), options.minus is not None)
        self._solution, self._field, self._count = solution, field, count
        self._view, self._walls = view, view.along(np.argwhere(record.basis.mesh.neighbours < 0))
        wide, high = np.ptp(view.bounds, axis=1) * view.stretch
        self._columns, self._inches = arrange(count, wide / high)
        if axes_size is not None:
            self._inches = self._inches * (axes_size / self._inches).min()
        self._rows = math.ceil(count / self._columns)

        renderer = RasterRenderer if no_opengl else choose_renderer
        self._renderer = renderer(record, view, self._inches * options.dpi, options.minus)
        samples = (self._renderer.sample(field, t) for t in times)
        if record.basis.mesh.is_surface:  # The far side counts too, so that all views agree.
            whole = Lattice(record, record.basis.degree + 1, options.minus)
            samples = (magnitude(whole(field, t)) for t in times)
        bulk = bulk_of(record, field, times) if options.minus is None else np.inf
        self._scale = Scale.fit(solution, field, samples, options, bulk)
        self._overlays = Overlays(solution, options, view, self._inches, times)
        marked = open_boundaries(solution, field)
        self._boundaries = {kind: self._view.along(facets) for kind, facets in marked.items()}
        self._legend = self._overlays.legend(self._scale) + legend_entries(marked)
        self._titled = len(times) > 1 or not is_static(solution, field, options)

        self._across = self._columns * (self._inches[0] + GAP) - GAP
        self._down = self._rows * (self._inches[1] + _TITLE) - _TITLE
        self._legend_columns = max(int((self._across + 1) / 1.9), 1)
        lines = math.ceil(len(self._legend) / self._legend_columns)
        self.width = LEFT + self._across + _BAR
        self.height = TOP + self._down + _X_LABELS + 0.2 * lines + 0.1

    @property
    def colours(self) -> Array:
        """The colours that the field can take, as rows of red, green and blue bytes."""
        return np.asarray(self._scale.cmap(np.arange(self._scale.cmap.N), bytes=True))[:, :3]

    def frame(self, layout: Layout) -> list[Axes]:
        """Put the empty panels, the colour bar and the legend in a figure."""
        panels, (width, height) = [], self._inches
        for index in range(self._count):
            row, column = divmod(index, self._columns)
            left, top = LEFT + column * (width + GAP), TOP + row * (height + _TITLE)
            axes = layout.axes(left, top, width, height)
            axes.set(xlim=self._view.bounds[0], ylim=self._view.bounds[1], facecolor=OUTSIDE)
            labelled = (index + self._columns >= self._count, column == 0)
            if layout.in_user_axes:
                axes.set_box_aspect(height / width)
                labelled = (True, True)
            panels.append(axes)
            if self._view.labels is None:
                axes.set_axis_off()
                continue
            for n, axis in enumerate((axes.xaxis, axes.yaxis)):
                low, high = self._view.bounds[n]
                label_axis(
                    axis, self._view.labels[n], low, high, self._inches[n], self._view.degrees
                )
                axis.label.set_visible(labelled[n])
            long = len(axes.get_ylabel()) > 12 * (height + _TITLE)
            if long and row != (self._rows - 1) // 2 and not layout.in_user_axes:
                axes.yaxis.label.set_visible(False)  # It would run into the next row's.
            axes.tick_params(labelbottom=labelled[0], labelleft=labelled[1])
        length = min(max(self._down, 1.2), 3.6)
        top = TOP + (self._down - length) / 2
        layout.colour_bar(LEFT + self._across + 0.2, top, length, self._scale, self._label)
        below = TOP + self._down + _X_LABELS - 0.05
        layout.legend(LEFT + self._across / 2, below, self._legend, self._legend_columns)
        return panels

    def draw(self, axes: Axes, t: float, film: bool = False) -> None:
        """Fill one panel."""
        self._renderer.render(axes, self._renderer.sample(self._field, t), self._scale)
        self._overlays.draw(axes, t, self._scale)
        outside = Path.make_compound_path(*(Path(loop) for loop in self._view.exterior))
        axes.add_artist(PathPatch(outside, facecolor=OUTSIDE, lw=0, zorder=2.3, snap=False))
        walls = LineCollection(list(self._walls), colors="black", lw=0.7, zorder=2.4)
        walls.set_capstyle("round")
        axes.add_collection(walls, autolim=False)
        for kind, curves in self._boundaries.items():
            marks = LineCollection(list(curves), colors=COLOURS[kind], lw=WIDTH, zorder=2.6)
            marks.set(capstyle="round", clip_on=False)
            axes.add_collection(marks, autolim=False)
        axes.set(xlim=self._view.bounds[0], ylim=self._view.bounds[1])
        if self._titled:
            axes.set_title(time_label(self._solution, t, film), fontsize=FONT, pad=4, y=1)

    def close(self) -> None:
        self._renderer.close()
