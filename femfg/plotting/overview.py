"""The picture that every run folder has: snapshots of the density over the convergence history."""

from __future__ import annotations

import gc
from collections.abc import Callable
from pathlib import Path

from femfg.plotting.options import even_times
from femfg.plotting.root import excerpt
from femfg.plotting.scenes.panels import map_times, usual_count
from femfg.result.result import Result

_DPI = 120


def plan_overview(solution: Result, path: Path) -> Callable[[], None] | None:
    """Return rank 0's task of drawing it, with no OpenGL. Collective."""
    mesh = solution.record.basis.mesh
    times = even_times(solution, usual_count(mesh))
    mapped = list(map_times(solution.times)) if mesh.dim == 1 else []
    whole = excerpt(solution, {"density": times + mapped, "target": times}, 0)
    return None if whole is None else lambda: _draw(whole, path)


def _draw(solution: Result, path: Path) -> None:
    # Matplotlib makes many small objects, none of which is garbage before the end.
    collecting = gc.isenabled()
    gc.disable()
    try:
        from femfg.plotting.figures import make_figure
        from femfg.plotting.png import save_png

        save_png(make_figure(solution, "overview", None, None, {"dpi": _DPI}), path)
    finally:
        if collecting:
            gc.enable()
