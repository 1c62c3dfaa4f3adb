"""The picture that every run folder has: snapshots of the density over the convergence history."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from femfg.atomic import replacing
from femfg.plotting.gather import gather_levels
from femfg.plotting.options import even_times
from femfg.plotting.scenes.panels import default_count, map_times
from femfg.result.result import Result

_DPI = 120


def plan_overview(solution: Result, path: Path) -> Callable[[], None] | None:
    """Return rank 0's task of drawing it, with no OpenGL. Collective."""
    mesh = solution.record.basis.mesh
    times = even_times(solution, default_count(mesh))
    mapped = list(map_times(solution.times)) if mesh.dim == 1 else []
    whole = gather_levels(solution, {"density": times + mapped, "target": times}, 0)
    return None if whole is None else lambda: _draw(whole, path)


def _draw(solution: Result, path: Path) -> None:
    from matplotlib.transforms import Bbox

    from femfg.plotting.figures import make_figure

    figure = make_figure(solution, "overview", None, None, {"dpi": _DPI})
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    labels = [text for legend in legends for text in legend.texts]
    labels += [text for a in figure.axes for text in (a.title, a.xaxis.label, a.yaxis.label)]
    # Setting up Matplotlib's parser of formulas would take as long as the whole drawing.
    for text in labels:
        text.set_text(re.sub(r"10\^\{(.*?)}", r"1e\1", text.get_text()).replace("$", ""))
    # Only a legend can reach beyond the figure. A tight box would cost a second drawing.
    box = Bbox.union([figure.bbox, *(legend.get_window_extent() for legend in legends)])
    with replacing(path) as draft:
        inches = box.transformed(figure.dpi_scale_trans.inverted())
        figure.savefig(draft, format="png", dpi=_DPI, bbox_inches=inches, facecolor="white")
