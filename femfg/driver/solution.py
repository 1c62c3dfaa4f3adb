"""The `Solution` that users hold: a result that forwards to storage, particles and pictures."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from numpy.typing import ArrayLike

from femfg.driver.views import views
from femfg.parallel import all_or_none
from femfg.particles.ensemble import run_ensemble
from femfg.plotting.export.grid import to_pyvista
from femfg.plotting.notebook import summary_table
from femfg.plotting.picture import Picture, film, plot
from femfg.plotting.root import with_whole
from femfg.plotting.window import show
from femfg.result.ensemble import Ensemble
from femfg.result.result import Result
from femfg.storage import files
from femfg.storage.folder import save

if TYPE_CHECKING:
    import pyvista


class Solution(Result):
    """What `solve`, `simulate`, `resume` and `load` return."""

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, which `femfg.load` opens. Collective."""
        with all_or_none(self.record.comm):
            save(self, folder, views(self), overwrite)

    def run_particles(self, count: int, *, seed: int = 0, **options: object) -> Ensemble:
        """Drive ``count`` particles with the control; keep them as ``particles``. Collective."""
        with all_or_none(self.record.comm):
            return run_ensemble(self, count, seed=seed, **options)

    def plot(
        self,
        field: str = "density",
        t: ArrayLike | None = None,
        path: str | os.PathLike[str] | None = None,
        **options: object,
    ) -> Picture:
        """Draw one of `fields`, "convergence" or "overview", and save it at ``path``. Collective.

        ``t`` is a time or a list of times; by default a few span the horizon. ``options``:
        ``arrows``, ``streamlines``, ``target``, ``particles``, ``cmap``, ``limits``, ``power``
        and ``dpi``; see docs/pictures.md.
        """
        return plot(self, field, t, path, options)

    def film(
        self,
        path: str | os.PathLike[str],
        field: str = "density",
        *,
        frames: int = 51,
        fps: int = 10,
        **options: object,
    ) -> Path:
        """Write a GIF or an MP4, with the ``options`` of `plot`. Returns the path. Collective."""
        return film(self, path, field, frames, fps, options)

    def show(self, field: str = "density", t: float | None = None, **options: object) -> None:
        """Open a window with a time slider, and wait until it is closed. Collective.

        ``options`` are ``target``, ``particles``, ``cmap``, ``limits`` and ``power``, as in `plot`.
        """
        with_whole(self, lambda whole: show(whole, field, t, options))

    def to_pyvista(self, t: float, *, divisions: int | None = None) -> pyvista.UnstructuredGrid:
        """Return the whole mesh with all `fields` at a time, on every rank. Collective.

        Each edge is cut into ``divisions``; by default, enough for the fields to look smooth.
        """
        return to_pyvista(self, t, divisions)

    def _repr_html_(self) -> str:
        return summary_table(self)

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, cost {self.cost.total:.7g}, {self.sweeps} sweeps>"


def load(path: str | os.PathLike[str], comm: MPI.Comm | None = None) -> Solution:
    """Open a run's folder, or its solution.npz, on any number of ranks. Collective on ``comm``.

    No mesh, case or data file is needed. An unfinished run gives its last checkpoint, with the
    status "running". A missing or damaged run raises an error that is both an `InputError` and
    a `StorageError`.
    """
    return Solution(**vars(files.read(path, comm or MPI.COMM_WORLD).result))
