"""Pictures and films of a result on any ranks. Only rank 0 loads Matplotlib."""

from __future__ import annotations

import io
import os
import pickle
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from femfg.atomic import replacing
from femfg.parallel import on_root
from femfg.plotting.files import PICTURES, output_path
from femfg.plotting.gather import on_gathered
from femfg.plotting.notebook import FilmPath
from femfg.result.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARGIN = 0.06
"""The inches of white round a saved picture."""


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

    def _repr_png_(self) -> bytes | None:
        if self.figure.canvas.manager is not None:
            return None  # It belongs to pyplot, which displays it.
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight", facecolor="white")
        return buffer.getvalue()

    def __repr__(self) -> str:
        return "<Picture: write it with .save(path)>"


def save_figure(figure: Figure, path: object) -> Path:
    file = output_path(path, PICTURES)
    with replacing(file, locked=False) as draft:
        figure.savefig(
            draft, dpi="figure", bbox_inches="tight", pad_inches=MARGIN, facecolor="white"
        )
    return file


def plot(
    solution: Result, field: Any, t: Any, path: Any, ax: Any, keywords: Mapping[str, Any]
) -> Picture:
    """See `Solution.plot`. Collective."""
    comm = solution.record.comm

    def draw(whole: Result, options: Mapping[str, Any]) -> Figure | bytes | None:
        from femfg.plotting.figures import make_figure

        if path is not None:
            output_path(path, PICTURES)
        figure = make_figure(whole, field, t, ax, options)
        if path is not None:
            save_figure(figure, path)
        return None if ax is not None else figure if comm.size == 1 else pickle.dumps(figure)

    return Picture(comm, _with_serial(solution, keywords, draw) or np.ravel(ax)[0].figure)


def film(
    solution: Result, path: Any, field: Any, frames: Any, fps: Any, keywords: Mapping[str, Any]
) -> Path:
    """See `Solution.film`. Collective."""

    def write(whole: Result, options: Mapping[str, Any]) -> Path:
        from femfg.plotting.film import write_film

        return write_film(whole, path, field, frames, fps, options)

    return FilmPath(_with_serial(solution, keywords, write))


def _with_serial[T](
    solution: Result, keywords: Mapping[str, Any], work: Callable[[Result, Mapping[str, Any]], T]
) -> T:
    """Give ``work`` a serial solution, and keywords in which ``minus`` is serial too."""
    if not isinstance(minus := keywords.get("minus"), Result):
        return on_gathered(solution, lambda whole: work(whole, keywords))
    return on_gathered(
        solution, lambda whole, other: work(whole, {**keywords, "minus": other}), minus
    )
