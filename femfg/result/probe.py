"""Evaluating a record's fields at fixed points."""

from __future__ import annotations

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.lagrange import invert
from femfg.discretization.space import curl
from femfg.errors import InputError, suggestion
from femfg.mesh.reference import unit_normals
from femfg.problem.populations import net
from femfg.result.record import Record

SOURCES = ("density", "value", "potential", "control", "stream", "drift", "forcing", "target")
"""The series that the fields of `field_names` are made of."""
_ALIASES = {"stream_function": "stream", "streamfunction": "stream", "vorticity": "density"}


def field_names(record: Record) -> list[str]:
    """Return the fields that a record can give."""
    have = record.series
    each = [name and f"_{name}" for name, _ in record.populations]
    names = ["density", *(f"density{part}" for part in each if part)]
    names += [f"value{part}" for part in each if "value" in have]
    names += [f"control{part}" for part in each]
    names += [f"velocity{part}" for part in (each if own_flows(record) else [""])]
    return names + [name for name in ("stream", "forcing", "target") if name in have]


def is_vector(field: str) -> bool:
    return field.startswith(("control", "velocity"))


def own_flows(record: Record) -> bool:
    """Tell whether the populations are carried by different flows."""
    return "drift" in record.series and len(record.series["drift"].level(0)) > record.basis.mesh.dim


def field_name(record: Record, name: object) -> str:
    """Return the field that ``name`` means, or raise and list those that there are."""
    # The error indicator can be asked for by name, but is not listed among the fields.
    names = field_names(record) + ["error"] * ("error" in record.series)
    key = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    key = {name.lower(): name for name in names}.get(key, _ALIASES.get(key, key))
    if key not in names:
        raise InputError(f"field: this result has no field {name!r}. {suggestion(key, names)}")
    return key


class Probe:
    """Points, given as one reference point in each of ``cells``, set up for many evaluations."""

    def __init__(self, record: Record, cells: Array, reference: Array) -> None:
        self._record, self._where = record, (cells, np.ascontiguousarray(reference))

    @cached_property
    def _values(self) -> sparse.csr_array:
        return self._record.basis.value_matrix(*self._where)

    @cached_property
    def _gradients(self) -> list[sparse.csr_array]:
        return self._record.basis.gradient_matrices(*self._where)

    def _value(self, coefficients: Array) -> Array:
        return np.asarray(self._values @ coefficients)

    def _gradient(self, coefficients: Array) -> Array:
        return np.array([matrix @ coefficients for matrix in self._gradients])

    def _map(self) -> tuple[Array, Array]:
        return self._record.basis.mesh.map_each(*self._where[::-1])

    @cached_property
    def points(self) -> Array:
        """The points in the mesh's own coordinates, (points, dim)."""
        return self._map()[0]

    @cached_property
    def _normals(self) -> Array | None:
        return unit_normals(self._map()[1]).T if self._record.basis.mesh.is_surface else None

    @cached_property
    def _to_compass(self) -> Array | None:
        if (projection := self._record.basis.mesh.projection) is None:
            return None
        return invert(projection.jacobian(projection.to_places(self.points)))

    def __call__(self, field: str, t: float) -> Array:
        """Return a scalar as (points,) or a vector as (points, dim). Collective.

        On the Earth a vector's components are east and north.
        """
        values = self._in_plane(field, t)
        if values.ndim > 1 and (normals := self._normals) is not None:
            # A stored vector is continuous, and so leaves the surface a little where it bends.
            values = values - ((values.T * normals).sum(axis=0) * normals).T
        if values.ndim == 1 or self._to_compass is None:
            return values
        return np.asarray(np.einsum("pij,pj->pi", self._to_compass, values))

    def _in_plane(self, field: str, t: float) -> Array:
        record, field = self._record, field_name(self._record, field)
        name, _, part = field.partition("_")
        index, dim = (
            next((n for n, p in enumerate(record.populations) if p.name == part), 0),
            record.basis.mesh.dim,
        )

        def vector(name: str) -> Array:
            axes = np.split(record.at(name, t), dim)
            return np.array([self._value(rows[index]) for rows in axes])

        if name == "velocity":
            parts = [vector("drift")] if "drift" in record.series else []
            if "stream" in record.series:
                parts.append(curl(self._gradient(record.at("stream", t)[0]), self._normals))
            return (reduce(np.add, parts) if parts else np.zeros((dim, len(self.points)))).T
        if name == "control":
            if name in record.series:
                return vector(name).T
            return self._gradient(record.at(record.potential, t)[index]).T
        coefficients = record.at(name, t)
        if name == "density" and not part:
            return self._value(net(record.populations, coefficients))
        return self._value(coefficients[index])


class CellProbe(Probe):
    """The same ``reference`` points in each of ``cells`` in turn, with one table of the basis."""

    def __init__(self, record: Record, cells: Array, reference: Array) -> None:
        super().__init__(record, cells, reference)
        self._dofs = record.basis.cell_dofs[cells].astype(np.intp)
        tables = record.basis.element.tabulate(1, self._where[1])[..., 0]
        self._tables = np.ascontiguousarray(tables.swapaxes(1, 2))

    def _map(self) -> tuple[Array, Array]:
        x, jacobian = self._record.basis.mesh.map(*self._where[::-1])
        return x.reshape(-1, *x.shape[2:]), jacobian.reshape(-1, *jacobian.shape[2:])

    @cached_property
    def _inverse(self) -> Array:
        """dX_j/dx_i, (cell_dim, dim, points)."""
        return np.ascontiguousarray(np.moveaxis(invert(self._map()[1]), 0, -1))

    def _value(self, coefficients: Array) -> Array:
        return np.ravel(coefficients.take(self._dofs) @ self._tables[0])

    def _gradient(self, coefficients: Array) -> Array:
        slopes = (coefficients.take(self._dofs) @ self._tables[1:]).reshape(len(self._inverse), -1)
        return np.asarray(np.einsum("jip,jp->ip", self._inverse, slopes))
