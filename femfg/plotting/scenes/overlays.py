"""What is drawn over a 2D field: arrows, streamlines, the target's outline and particles."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femfg.arrays import Array
from femfg.plotting.layout import field_label
from femfg.plotting.options import Options
from femfg.plotting.scale import Scale, extremes, is_constant, magnitude
from femfg.plotting.scenes.raster import Raster
from femfg.plotting.scenes.streamlines import Contours, draw_curves, has_stream
from femfg.plotting.scenes.views import View
from femfg.result.record import Record
from femfg.result.result import Result

MOST_PARTICLES = 500
_DOTS: dict[str, Any] = {"ls": "none", "marker": "o", "mfc": "white", "mec": "black"}


def some_paths(solution: Result, most: int) -> tuple[Array, Array]:
    """Return the times, and an even choice of trajectories from all populations."""
    assert solution.particles is not None
    paths = solution.particles.trajectories
    return solution.particles.times, paths[:, :: max(-(-paths.shape[1] // most), 1)]


def particles_at(solution: Result, t: float) -> Array:
    """Return some particles as points of the mesh, moved between frames by the shortest way."""
    (times, paths), mesh = some_paths(solution, MOST_PARTICLES), solution.record.basis.mesh
    place = float(np.interp(t, times, np.arange(len(times))))
    before, after = mesh.to_plane(paths[[int(place), min(int(place) + 1, len(times) - 1)]])
    here = (
        np.isfinite(before).all(axis=1)
        if place % 1 == 0
        else np.isfinite(before + after).all(axis=1)
    )
    before, step = before[here], np.nan_to_num(after - before)[here]
    if len(mesh.periods):
        step = step - np.round(step @ np.linalg.pinv(mesh.periods)) @ mesh.periods
    return solution.record.basis.locator.wrap(before + (place % 1) * step)


def outline_levels(target: Array) -> list[float]:
    """Return half the height of a target, and half its depth if it is signed."""
    low, high = extremes([target])
    if is_constant(low, high):
        return []
    return [low / 2, high / 2] if min(-low, high) > 0.2 * max(-low, high) else [(low + high) / 2]


def target_colour(scale: Scale) -> str:
    return "#ff6e40" if scale.dark else "#222222"


class Overlays:
    """The overlays of panels of ``inches`` = (width, height), with one scale for all ``times``."""

    def __init__(
        self, solution: Result, options: Options, view: View, inches: Array, times: list[float]
    ) -> None:
        self._solution, self._options, self._view = solution, options, view
        self._inches, self._times = inches, times
        self._spacing = float(np.clip(np.sqrt(inches.prod()) / 14, 0.12, 0.19))

    def _raster(self, minus: Record | None) -> Raster:
        shape = 160 * self._inches / np.sqrt(self._inches.prod())
        return Raster(self._solution.record, self._view, shape, minus)

    @cached_property
    def _fine(self) -> Raster:
        return self._raster(None)

    @cached_property
    def _flow(self) -> Raster:
        return self._fine if self._options.minus is None else self._raster(self._options.minus)

    @cached_property
    def _coarse(self) -> Raster:
        shape = np.round(self._inches / self._spacing)
        return Raster(self._solution.record, self._view, shape, self._options.minus)

    @cached_property
    def _contours(self) -> Contours | None:
        records = filter(None, (self._solution.record, self._options.minus))
        plain = self._options.streamlines == "velocity" and all(map(has_stream, records))
        return Contours(self._flow, self._times) if plain else None

    @cached_property
    def _longest(self) -> float:
        return extremes(magnitude(self._coarse(self._options.arrows, t)) for t in self._times)[1]

    def draw(self, axes: Axes, t: float, scale: Scale) -> None:
        if self._contours is not None:
            self._contours.draw(axes, t, scale.line_colour)
        elif name := self._options.streamlines:
            density = np.maximum(self._inches / self._spacing / 25, 0.15)
            draw_curves(axes, self._flow, self._flow(name, t), density, scale.line_colour)
        if self._options.arrows and self._longest > 0:
            self._arrows(axes, t, scale)
        if self._options.particles:
            size = float(np.clip(0.55 * np.sqrt(self._inches.prod()), 1.1, 2.2))
            dots = self._view.drawn(particles_at(self._solution, t))
            axes.plot(*dots.T, ms=size, mew=size / 10, **_DOTS)
        if self._options.target and (levels := outline_levels(target := self._fine("target", t))):
            style: dict[str, Any] = {"colors": target_colour(scale), "linewidths": 1.1}
            for level in levels:
                dashes = [(0, (1, 1) if level < 0 else (3, 1.5))]
                grid = (self._fine.x, self._fine.y, self._fine.image(target))
                axes.contour(*grid, [level], linestyles=dashes, zorder=2.2, **style)

    def _arrows(self, axes: Axes, t: float, scale: Scale) -> None:
        grid = self._coarse
        u, v = grid.arrows(grid(self._options.arrows, t))
        axes.quiver(
            *np.meshgrid(grid.x, grid.y),
            u,
            v,
            color=scale.line_colour,
            edgecolor="black",
            linewidth=0.15 if scale.dark else 0,
            angles="xy",
            headlength=3.5,
            headaxislength=3.2,
            pivot="middle",
            units="inches",
            width=self._spacing / 10,
            scale_units="inches",
            scale=self._longest / (1.15 * self._spacing),
            minlength=0.5,
            minshaft=2,
        )

    def legend(self, scale: Scale) -> list[Line2D]:
        options, entries = self._options, []

        def named(field: str) -> str:
            return field_label(self._solution, field, minus=options.minus is not None)

        def add(label: str, **style: Any) -> None:
            style.setdefault("color", "#222222")
            entries.append(Line2D([], [], label=label, **style))

        if options.target:
            levels = outline_levels(self._fine("target", self._times[-1]))
            for level in reversed(levels):
                label = "target, half depth" if level < 0 else "target, half height"
                add(label, color=target_colour(scale), ls=(0, (1, 1) if level < 0 else (3, 1.5)))
        if options.arrows and self._longest > 0:
            label = f"{named(options.arrows)}, longest {self._longest:.3g}"
            add(label, ls="none", marker=r"$\rightarrow$", ms=11, mew=0.2)
        if self._contours is not None:
            if step := self._contours.step:
                add(f"{named('stream')}, every {step:g}", lw=0.6, marker=">", ms=3)
        elif options.streamlines:
            add(named(options.streamlines), lw=0.6, marker=">", ms=3)
        if options.particles:
            add("particles", ms=3.5, mew=0.6, **_DOTS)
        return entries
