"""The scenes of one or more fields, and their places on a sheet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from matplotlib.axes import Axes

from femfg.plotting.options import Options
from femfg.plotting.scenes.line import Line
from femfg.plotting.scenes.plane import Plane
from femfg.plotting.sheet import Sheet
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

    def frame(self, sheet: Sheet) -> list[tuple[Scene, list[Axes]]]:
        """Put every scene's empty axes on a sheet."""
        placed = zip(self.scenes, self._corners, strict=True)
        return [(scene, scene.frame(sheet.shifted(*corner))) for scene, corner in placed]


@contextmanager
def stacked(
    solution: Result, fields: Mapping[str, Options], times: list[float], **how: Any
) -> Iterator[Stack]:
    """Yield a scene for each field. ``how`` goes to `Line` or `Plane`."""
    kind = Line if solution.record.basis.mesh.dim == 1 else Plane
    with ExitStack() as opened:
        scenes: list[Any] = [
            opened.enter_context(closing(kind(solution, field, options, times, **how)))
            for field, options in fields.items()
        ]
        yield Stack(scenes)
