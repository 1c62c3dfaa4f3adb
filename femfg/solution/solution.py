"""The result of a solve or of a simulation."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Cost
from femfg.errors import InputError
from femfg.parallel import together
from femfg.problem import checks
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.solution.probe import Probe, field_names
from femfg.solution.record import Record

if TYPE_CHECKING:
    import pyvista

    from femfg.plotting.picture import Picture

SUMMARY_FORMAT = 1


class Solution:
    """Fields over time, and a ``summary`` with the contents of summary.json.

    The fields are spread over the ranks. Every method that reads them is collective, and gives
    each rank the values at the points that it asked for.
    """

    def __init__(
        self, problem: Problem | None, settings: Settings, record: Record, summary: dict[str, Any]
    ) -> None:
        self.problem = problem
        """The problem; None after loading one that held Python code."""
        self.summary = summary
        self.particles: Any = None
        """The `Ensemble` that was run last, if any."""
        self._settings, self._record = settings, record

    @property
    def status(self) -> str:
        """Either "converged", or why not."""
        return str(self.summary["status"])

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def cost(self) -> Cost:
        """J's ``total``, and its parts ``control``, ``running`` and ``terminal``."""
        parts = (self.summary["cost"][part] for part in Cost._fields)
        return Cost(*(np.inf if part is None else part for part in parts))

    @property
    def residual(self) -> float:
        return float(self.summary["residual"])

    @property
    def sweeps(self) -> int:
        return int(self.summary["sweeps"])

    @property
    def history(self) -> list[dict[str, Any]]:
        """For each sweep: ``cost``, ``residual``, and ``mu`` where it was searched."""
        return list(self.summary["history"])

    @property
    def warnings(self) -> list[str]:
        return list(self.summary["warnings"])

    @property
    def times(self) -> Array:
        """The time levels."""
        return self._record.series["density"].times

    @property
    def fields(self) -> list[str]:
        """The names that `evaluate` and `plot` take."""
        return field_names(self._record)

    def hamiltonian(self) -> tuple[Array, Array]:
        """Return the midpoints in time, and H = ∫ (½|∇φ|² + u·∇φ) q − D∇φ·∇q dx − F(q) there."""
        if "hamiltonian" not in self.summary:
            raise InputError("only a finished solve has a Hamiltonian")
        return (self.times[1:] + self.times[:-1]) / 2, np.array(self.summary["hamiltonian"])

    def evaluate(self, field: str, points: Any, t: Any) -> Array:
        """Return a field at ``points``, (count, dim) or in 1D (count,), and at one or more times.

        The result has the shape of ``t``, then of the points, then (dim,) for a vector.
        Periodic coordinates wrap round; points outside the domain give NaN. Collective.
        """
        mesh = self._record.basis.mesh
        with together(self._record.comm):
            times, flat, shape = self._times(t), *_points(points, mesh.dim)
        cells, reference = self._record.basis.locator.locate(flat)
        outside = cells < 0
        probe = Probe(self._record, np.maximum(cells, 0), np.where(outside[:, None], 0, reference))
        values = np.array([probe(field, time) for time in times.ravel()])
        values[:, outside] = np.nan
        return values.reshape((*times.shape, *shape, *values.shape[2:]))

    def density(self, points: Any, t: Any) -> Array:
        """Return q; see `evaluate`."""
        return self.evaluate("density", points, t)

    def value(self, points: Any, t: Any) -> Array:
        """Return φ, which is −δV/δq; see `evaluate`."""
        return self.evaluate("value", points, t)

    def control(self, points: Any, t: Any) -> Array:
        """Return α = ∇φ; see `evaluate`."""
        return self.evaluate("control", points, t)

    def velocity(self, points: Any, t: Any) -> Array:
        """Return the flow u, without the control; see `evaluate`."""
        return self.evaluate("velocity", points, t)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, which `femfg.load` opens. Collective."""
        from femfg.solution.folder import save

        save(self, folder, overwrite=overwrite)

    def run_particles(self, count: int, *, seed: int = 0, **options: Any) -> Any:
        """Drive ``count`` particles with the control; keep them as ``particles``. Collective."""
        from femfg.particles.ensemble import run_ensemble

        return run_ensemble(self, count, seed=seed, **options)

    def plot(
        self,
        field: str = "density",
        t: Any = None,
        path: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Picture:
        """Draw one of `fields`, "convergence" or "overview", and save it at ``path``. Collective.

        ``t`` is a time or a list of times; by default a few span the horizon. ``options``:
        ``arrows``, ``streamlines``, ``target``, ``particles``, ``cmap``, ``limits``, ``power``
        and ``dpi``; see docs/pictures.md.
        """
        from femfg.plotting.picture import plot

        return plot(self, field, t, path, options)

    def film(
        self,
        path: str | os.PathLike[str],
        field: str = "density",
        *,
        frames: int = 51,
        fps: int = 10,
        **options: Any,
    ) -> Path:
        """Write a GIF or an MP4, with the ``options`` of `plot`. Returns the path. Collective."""
        from femfg.plotting.root import with_whole

        def write(whole: Solution) -> Path:
            from femfg.plotting.film import write_film

            return write_film(whole, path, field, frames, fps, options)

        return with_whole(self, write)

    def show(self, field: str = "density", t: float | None = None, **options: Any) -> None:
        """Open a window with a time slider, and wait until it is closed. Collective.

        ``options`` are ``target``, ``particles``, ``cmap``, ``limits`` and ``power``, as in `plot`.
        """
        from femfg.plotting.root import with_whole
        from femfg.plotting.window import show

        with_whole(self, lambda whole: show(whole, field, t, options))

    def to_pyvista(self, t: float, *, divisions: int | None = None) -> pyvista.UnstructuredGrid:
        """Return the whole mesh with all `fields` at a time, on every rank. Collective.

        Each edge is cut into ``divisions``; by default, enough for the fields to look smooth.
        """
        from femfg.plotting.grid import to_pyvista

        return to_pyvista(self, t, divisions)

    def _repr_html_(self) -> str:
        from femfg.plotting.notebook import summary_table

        return summary_table(self)

    def _times(self, t: Any) -> Array:
        """Check times against the horizon."""
        start, end = self.times[[0, -1]]
        try:
            times = np.asarray(t, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"t: {checks.wrong('a time or a list of times', t)}") from None
        slack = 1e-9 * (end - start)
        if (wrong := ~((times >= start - slack) & (times <= end + slack))).any() or not times.size:
            found = f"{times[wrong][0]:g}" if times.size else "an empty list"
            raise InputError(f"t: {found} is outside the horizon, {start:g} to {end:g}")
        return np.asarray(np.clip(times, start, end))

    def __repr__(self) -> str:
        return f"<Solution: {self.status}, cost {self.cost.total:.7g}, {self.sweeps} sweeps>"


def _points(points: Any, dim: int) -> tuple[Array, tuple[int, ...]]:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"points: {checks.wrong('an array of coordinates', points)}") from None
    if dim == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (dim,) or not np.isfinite(array).all():
        raise InputError(f"points: need finite coordinates of shape (count, 2), not {array.shape}")
    return array.reshape(-1, dim), array.shape[:-1]
