"""The scenes of one or more fields, and their places in a figure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from matplotlib.axes import Axes

from femfg.discretization.lagrange import LagrangeBasis
from femfg.plotting.layout import Layout
from femfg.plotting.options import Options
from femfg.plotting.scenes.line import Line
from femfg.plotting.scenes.plane import Plane
from femfg.plotting.scenes.surface import MapView, SpaceView
from femfg.plotting.scenes.views import FlatView, View
from femfg.result.result import Result

type Scene = Line | Plane

_WIDEST = 13.5
"""Scenes stand side by side while they take no more inches than this."""
_OVERLAP = 0.15
"""The inches of one scene's upper margin that the scene above it may use."""


class Stack:
    """Scenes in one row if they fit, or else one below the other."""

    def __init__(self, scenes: list[Scene]) -> None:
        self.scenes = scenes
        widths, heights = [s.width for s in scenes], [s.height - _OVERLAP for s in scenes]
        if sum(widths) <= _WIDEST:
            self._corners = [(sum(widths[:n]), 0.0) for n in range(len(scenes))]
            self.width, self.height = sum(widths), max(heights) + _OVERLAP
        else:
            self._corners = [(0.0, sum(heights[:n])) for n in range(len(scenes))]
            self.width, self.height = max(widths), sum(heights) + _OVERLAP

    def frame(self, layout: Layout) -> list[tuple[Scene, list[Axes]]]:
        """Put every scene's empty axes in a figure."""
        placed = zip(self.scenes, self._corners, strict=True)
        return [(scene, scene.frame(layout.shifted(*corner))) for scene, corner in placed]


@contextmanager
def stacked(
    solution: Result, fields: Mapping[str, Options], times: list[float], **how: Any
) -> Iterator[Stack]:
    """Yield a scene for each field and view. ``how`` goes to `Line` or `Plane`."""
    scenes: list[Scene] = []
    with ExitStack() as opened:
        for field, options in fields.items():
            if solution.record.basis.mesh.dim == 1:
                line = Line(solution, field, options, times, **how)
                scenes.append(opened.enter_context(closing(line)))
                continue
            for view in _views(solution.record.basis, options.view, alone="axes_size" in how):
                plane = Plane(solution, field, options, times, view, **how)
                scenes.append(opened.enter_context(closing(plane)))
        yield Stack(scenes)


def _views(basis: LagrangeBasis, choice: str | tuple[float, ...] | None, alone: bool) -> list[View]:
    """A sphere is shown both ways, or as its map where there is room for one ``alone``."""
    if not basis.mesh.is_surface:
        return [FlatView(basis)]
    if choice is None and basis.mesh.radius:
        return [MapView(basis)] if alone else [SpaceView(basis), MapView(basis)]
    if choice == "map":
        return [MapView(basis)]
    return [SpaceView(basis, choice if isinstance(choice, tuple) else None)]
