"""Pictures and films of a result on any ranks. Only rank 0 loads Matplotlib."""

from __future__ import annotations

import io
import os
import pickle
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from femfg.parallel import on_root
from femfg.plotting.files import PICTURES, output_path, replacing
from femfg.plotting.root import with_whole
from femfg.result.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Picture:
    """A drawing of the whole domain, on every rank. A notebook displays it."""

    def __init__(self, comm: MPI.Comm, drawing: Figure | bytes) -> None:
        self._comm, self._drawing = comm, drawing

    @cached_property
    def figure(self) -> Figure:
        """The Matplotlib figure, to change before saving. Rank 0's copy is the one saved."""
        # A rank that never asks for it need not load Matplotlib.
        return pickle.loads(self._drawing) if isinstance(self._drawing, bytes) else self._drawing

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a PNG, PDF, SVG, JPEG or TIFF file, and return its path. Collective."""
        return on_root(self._comm, lambda: save_figure(self.figure, path))

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight", facecolor="white")
        return buffer.getvalue()

    def __repr__(self) -> str:
        return "<Picture: write it with .save(path)>"


def save_figure(figure: Figure, path: object) -> Path:
    file = output_path(path, PICTURES)
    with replacing(file) as draft:
        figure.savefig(draft, dpi="figure", bbox_inches="tight", pad_inches=0.06, facecolor="white")
    return file


def plot(solution: Result, field: str, t: Any, path: Any, keywords: Mapping[str, Any]) -> Picture:
    """See `Solution.plot`. Collective."""
    comm = solution.record.comm

    def draw(whole: Result) -> Figure | bytes:
        from femfg.plotting.figures import make_figure

        if path is not None:
            output_path(path, PICTURES)
        figure = make_figure(whole, field, t, keywords)
        if path is not None:
            save_figure(figure, path)
        return figure if comm.size == 1 else pickle.dumps(figure)

    return Picture(comm, with_whole(solution, draw))


def film(solution: Result, *arguments: Any) -> Path:
    """See `Solution.film`. Collective."""

    def write(whole: Result) -> Path:
        from femfg.plotting.film import write_film

        return write_film(whole, *arguments)

    return with_whole(solution, write)


def write_overview(solution: Result, path: Path) -> None:
    """Draw snapshots of the density over the convergence history, with no OpenGL. Collective."""
    plot(solution, "overview", None, path, {"dpi": 120})
