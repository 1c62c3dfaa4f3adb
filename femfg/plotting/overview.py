"""The picture that every run folder holds."""

from __future__ import annotations

from pathlib import Path

from femfg.plotting.picture import save_figure
from femfg.plotting.root import with_whole
from femfg.solution.solution import Solution


def write_overview(solution: Solution, path: Path) -> None:
    """Draw snapshots of the density over the convergence history, with no OpenGL. Collective."""

    def draw(whole: Solution) -> None:
        from femfg.plotting.figures import make_figure

        save_figure(make_figure(whole, "overview", None, {"dpi": 120}), path)

    with_whole(solution, draw)
