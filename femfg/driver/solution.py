"""The `Solution` that users hold: a result that forwards to storage, particles and pictures."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.driver.views import views
from femfg.parallel import all_or_none, together
from femfg.particles.ensemble import run_ensemble
from femfg.plotting.export.dataset import to_xarray
from femfg.plotting.export.grid import to_pyvista
from femfg.plotting.gather import on_gathered
from femfg.plotting.notebook import summary_table
from femfg.plotting.options import read_times
from femfg.plotting.picture import Picture, film, plot
from femfg.plotting.window import show
from femfg.result.ensemble import Ensemble
from femfg.result.probe import field_name
from femfg.result.result import Result
from femfg.storage import files
from femfg.storage.folder import save

if TYPE_CHECKING:
    import dolfinx
    import pyvista
    import xarray
    from matplotlib.axes import Axes

    from femfg.result.functions import Functions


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
        field: str | Sequence[str] | None = None,
        t: ArrayLike | None = None,
        path: str | os.PathLike[str] | None = None,
        *,
        ax: Axes | Sequence[Axes] | Array | None = None,
        **options: object,
    ) -> Picture:
        """Draw some of `fields`, by default each density, and save that at ``path``. Collective.

        "mass", "cost", "outflow", "convergence" and "overview" are charts. ``t`` is a time or a
        list of times; by default a few span the horizon. ``ax`` is Matplotlib's axes to draw in.
        ``options``: ``minus``, ``arrows``, ``streamlines``, ``target``, ``particles``, ``cmap``,
        ``limits``, ``power``, ``view`` and ``dpi``; see docs/pictures.md.
        """
        return plot(self, field, t, path, ax, options)

    def film(
        self,
        path: str | os.PathLike[str],
        field: str | Sequence[str] | None = None,
        *,
        frames: int = 51,
        fps: int = 10,
        **options: object,
    ) -> Path:
        """Write a GIF or an MP4, with the ``options`` of `plot`. Collective.

        Returns the path, which a notebook displays as the film.
        """
        return film(self, path, field, frames, fps, options)

    def show(self, field: str = "density", t: float | None = None, **options: object) -> None:
        """Open a window with a time slider, and wait until it is closed. Collective.

        ``options`` are ``target``, ``particles``, ``cmap``, ``limits`` and ``power``, as in `plot`.
        """
        on_gathered(self, lambda whole: show(whole, field, t, options))

    def to_pyvista(
        self, t: float | None = None, *, divisions: int | None = None
    ) -> pyvista.UnstructuredGrid:
        """Return the whole mesh with all `fields` at a time, on every rank. Collective.

        Each edge is cut into ``divisions``; by default, enough for the fields to look smooth.
        """
        return to_pyvista(self, t, divisions)

    def to_xarray(
        self,
        fields: str | Sequence[str] | None = None,
        t: ArrayLike | None = None,
        *,
        shape: int | Sequence[int] | None = None,
        ugrid: bool = False,
    ) -> xarray.Dataset:
        """Return fields over (time, y, x), by default all at all `times`. Collective.

        ``shape`` is the grid's points along x and y. Those outside the domain hold NaN.
        With ``ugrid`` the values lie on the mesh instead. Every rank gets the whole dataset.
        """
        return to_xarray(self, fields, t, shape, ugrid)

    def to_dolfinx(self, field: str, t: float | None = None) -> dolfinx.fem.Function:
        """Return a field at a time. All of a solution's functions share one mesh. Collective."""
        with together(self.record.comm):
            (time,) = read_times(self, t, 1)
        return self._functions(field_name(self.record, field), time)

    @cached_property
    def _functions(self) -> Functions:
        from femfg.result.functions import Functions

        return Functions(self.record)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_functions"}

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
