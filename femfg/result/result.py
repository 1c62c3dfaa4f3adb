"""The result of a solve or of a simulation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.discretization.interface import Cost
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.parallel import together
from femfg.problem import checks
from femfg.problem.fields.data import find_name
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.result.difference import distance
from femfg.result.ensemble import Ensemble
from femfg.result.integrals import Integrand, integrate
from femfg.result.nodal import nodal
from femfg.result.places import Places
from femfg.result.probe import field_names
from femfg.result.record import Record


@dataclass(eq=False, repr=False)
class Result:
    """Fields over time, and a ``summary`` with the contents of summary.json.

    The fields are spread over the ranks. Every method that reads them is collective, and gives
    each rank the values at the points that it asked for.
    """

    problem: Problem | None
    """None after loading one that held Python code."""
    settings: Settings
    record: Record
    summary: dict[str, Any]
    particles: Ensemble | None = None
    """The ensemble that was run last, if any."""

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
        return self.record.series["density"].times

    @property
    def fields(self) -> list[str]:
        """The names that `evaluate` and `plot` take."""
        return field_names(self.record)

    def hamiltonian(self) -> tuple[Array, Array]:
        """Return the midpoints in time, and H = ∫ (½|∇φ|² + u·∇φ) q − D∇φ·∇q dx − F(q) there."""
        if "hamiltonian" not in self.summary:
            raise InputError("only a finished solve has a Hamiltonian")
        return self.outflow()[0], np.array(self.summary["hamiltonian"])

    def outflow(
        self, exit: str | None = None, population: str | None = None
    ) -> tuple[Array, Array]:
        """Return the midpoints in time, and the mass that leaves in a unit of time at each.

        That is through one ``exit`` or all, and of one ``population`` or all.
        """
        names = [
            part.name for part in self.record.populations if f"mass_{part.name}" in self.summary
        ]
        ending = (
            "" if population is None else f"_{find_name(population, names, 'population', 'result')}"
        )
        rates = self.summary.get(f"outflow_rates{ending}", {})
        chosen = rates if exit is None else [find_name(exit, list(rates), "exit", "result")]
        times = self.times if len(self.times) == 1 else (self.times[1:] + self.times[:-1]) / 2
        return times, sum((np.array(rates[name]) for name in chosen), np.zeros(len(times)))

    def evaluate(self, field: str, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return a field at ``points``, (count, dim) or in 1D (count,), and at one or more times.

        The result has the shape of ``t``, then of the points, then (dim,) for a vector.
        Periodic coordinates wrap round; points outside the domain give NaN. Collective.
        On the Earth, points are degrees and vectors are east and north. A steady state needs no t.
        A point near a surface stands for the nearest one on it. A sphere also takes degrees.
        """
        with together(self.record.comm):
            times, flat, shape = self.checked_times(t), *_points(points, self.record.basis.mesh)
        places = Places(self.record, flat)
        values = np.array([places(field, time) for time in times.ravel()])
        return values.reshape((*times.shape, *shape, *values.shape[2:]))

    def density(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return q; see `evaluate`."""
        return self.evaluate("density", points, t)

    def value(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return the HJB solution φ, which is −δV/δq; see `evaluate`."""
        return self.evaluate("value", points, t)

    def control(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return α; see `evaluate`."""
        return self.evaluate("control", points, t)

    def velocity(self, points: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return the flow u, without the control; see `evaluate`."""
        return self.evaluate("velocity", points, t)

    def integrate(
        self,
        integrand: Integrand,
        t: ArrayLike | None = None,
        *,
        region: str | int | None = None,
        boundary: str | int | bool | None = None,
    ) -> Array:
        """Integrate over the domain, a region or a boundary, at ``t`` or all `times`. Collective.

        ``integrand`` is a formula, such as "q^2", or a function whose parameters name what it
        takes: x, y, t, q, any of `fields`, a vector's components as in velocity_x, and on a
        boundary the outward ``normal``. ``boundary=True`` means all the walls.
        """
        return integrate(self.record, integrand, self._times(t), region, boundary)

    def distance(self, other: Result, field: str = "density", t: ArrayLike | None = None) -> Array:
        """Return the L² norm of a field's difference from that of a run on any mesh. Collective."""
        if not isinstance(other, Result):
            raise InputError(f"other: {checks.wrong('another Solution', other)}")
        return distance(self.record, other.record, field, self._times(t))

    def nodal(self, field: str, t: ArrayLike | None = None) -> tuple[Array, Array]:
        """Return all nodes, (count, dim), and a field there as `evaluate` shapes it. Collective."""
        return nodal(self.record, field, self._times(t))

    def _times(self, t: ArrayLike | None) -> Array:
        with together(self.record.comm):
            return self.checked_times(self.times if t is None and len(self.times) > 1 else t)

    def checked_times(self, t: ArrayLike | None) -> Array:
        """Check times against the horizon. A steady state maps every time to its only one."""
        start, end = self.times[[0, -1]]
        if t is None and start < end:
            raise InputError(f"t: is missing; give a time from {start:g} to {end:g}")
        try:
            times = np.asarray(start if t is None else t, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"t: {checks.wrong('a time or a list of times', t)}") from None
        slack = 1e-9 * (end - start) or np.inf
        if (wrong := ~((times >= start - slack) & (times <= end + slack))).any() or not times.size:
            found = f"{times[wrong][0]:g}" if times.size else "an empty list"
            raise InputError(f"t: {found} is outside the horizon, {start:g} to {end:g}")
        return np.asarray(np.clip(times, start, end))


def _points(points: ArrayLike, mesh: MeshData) -> tuple[Array, tuple[int, ...]]:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"points: {checks.wrong('an array of coordinates', points)}") from None
    dim = 2 if mesh.radius and array.shape[-1:] == (2,) else mesh.dim
    if dim == 1 and (array.ndim < 2 or array.shape[-1] != 1):
        array = array[..., None]
    if array.shape[-1:] != (dim,) or not np.isfinite(array).all():
        wanted = f"(count, {dim})"
        raise InputError(f"points: need finite coordinates of shape {wanted}, not {array.shape}")
    if (mesh.projection or dim < mesh.dim) and (abs(array[..., 1]) > 90).any():
        raise InputError("points: must be longitudes and latitudes, but y is beyond ±90")
    return array.reshape(-1, dim), array.shape[:-1]
