"""Fields that come from data: named regions, a mesh's point data, and values on a grid."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem import checks
from femfg.problem.checks import Converted, Faults, checked
from femfg.problem.fields.plain import AField, Field, as_field
from femfg.problem.grid import Grid


def name(value: Any) -> str:
    """Convert the name or the number of a group of a mesh."""
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise checks.wrong("a name", value)
    return str(value)


def find_name(wanted: str, names: list[str], what: str) -> str:
    """Return the name that is meant. Letter case counts only where it tells two apart."""
    matches = [wanted] if wanted in names else [n for n in names if n.lower() == wanted.lower()]
    if len(matches) != 1:
        raise InputError(f"the mesh has no {what} {wanted!r}. {suggestion(wanted, names)}")
    return matches[0]


class Region(Field):
    """``value`` on a named region of the mesh and zero elsewhere, scaled to ``mass`` if given."""

    key = "region"
    region: Converted[str | int, str] = checked(name)
    value: AField = checked(as_field, default=1.0)
    mass: float | None = checked(checks.number, default=None)

    @property
    def steady(self) -> bool:
        return bool(self.value.steady)

    def values(self, grid: Grid, t: float) -> Array:
        regions = grid.mesh.regions
        cells = regions[find_name(self.region, list(regions), "region")]
        assert grid.cells is not None and grid.reference is not None
        inside = np.repeat(np.isin(grid.cells, cells), len(grid.reference))
        values = np.where(inside, self.value.values(grid, t), 0.0)
        if self.mass is None:
            return values
        if (mass := grid.integrate(values)) == 0:
            raise InputError(f"mass: the value integrates to zero on region {self.region!r}")
        return np.asarray(values * self.mass / mass)


class PointData(Field):
    """Values at the nodes of the mesh file. ``component`` picks one column of a vector."""

    key = "point_data"
    point_data: str = checked(name)
    component: int | None = checked(checks.count(0), default=None)

    def values(self, grid: Grid, t: float) -> Array:
        mesh = grid.mesh
        nodal = mesh.point_data[find_name(self.point_data, list(mesh.point_data), "point data")]
        nodal = nodal.reshape(len(nodal), -1)
        width = nodal.shape[1]
        if (self.component is None and width > 1) or (self.component or 0) >= width:
            raise InputError(
                f"component: {self.point_data!r} has {width} components, but a field is scalar; "
                f"pick one from 0 to {width - 1}"
            )
        return grid.interpolate(nodal[:, self.component or 0])


def _real(value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise checks.wrong("a rectangular array", value) from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"must hold real numbers, not {array.dtype}")
    return array.astype(float)


def _coordinates(value: Any) -> Array:
    array = _real(value)
    if array.ndim != 1 or len(array) < 2 or not ((d := np.diff(array)) * d[0] > 0).all():
        raise InputError("must be a 1D array of two or more rising or falling coordinates")
    return array


class GridData(Field, eq=False):
    """Values on a rectilinear grid, indexed [x, y] or [t, x, y], interpolated linearly.

    ``file`` is an array, a .npy file, or a .npz file with ``values`` and any of ``x``, ``y``
    and ``t``. An axis without coordinates spans the domain evenly: from side to side, or over
    one period without repeating the first point.
    """

    key = "file"
    file: str | os.PathLike[str] | ArrayLike
    _: KW_ONLY
    x: Converted[ArrayLike | None, Array | None] = checked(_coordinates, default=None)
    y: Converted[ArrayLike | None, Array | None] = checked(_coordinates, default=None)
    t: Converted[ArrayLike | None, Array | None] = checked(_coordinates, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        arrays = {}
        with faults.at("file"):
            arrays = self._read()
            self.__dict__["array"] = _real(arrays["values"])
        for axis in "xyt":
            with faults.at(axis):
                if getattr(self, axis) is None and axis in arrays:
                    object.__setattr__(self, axis, _coordinates(arrays[axis]))

    def _read(self) -> dict[str, Any]:
        if not isinstance(self.file, str | os.PathLike):
            return {"values": self.file}
        object.__setattr__(self, "file", Path(self.file).absolute())
        try:
            with open(self.file, "rb") as stream:
                loaded = np.load(stream, allow_pickle=False)
                arrays = {"values": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except Exception as error:
            raise InputError(f"cannot read {self.file} as .npy or .npz ({error})") from error
        data = [key for key in arrays if key not in ("x", "y", "t")]
        if "values" not in data and len(data) != 1:
            raise InputError(f"the file {self.file} needs an array 'values'; it has {list(arrays)}")
        return {"values": arrays[data[0]]} | arrays

    @property
    def array(self) -> Array:
        values: Array = self.__dict__["array"]
        return values

    @property
    def steady(self) -> bool:
        return self.t is None

    def values(self, grid: Grid, t: float) -> Array:
        from scipy.interpolate import RegularGridInterpolator

        names = ("" if self.steady else "t") + "xy"[: grid.dim]
        expected = tuple(None if (c := getattr(self, n)) is None else len(c) for n in names)
        sizes = zip(expected, self.array.shape, strict=False)
        if self.array.ndim != len(names) or any(e not in (None, s) or s < 2 for e, s in sizes):
            wanted = ", ".join(
                f"{n}: {e or '2 or more'}" for n, e in zip(names, expected, strict=True)
            )
            raise InputError(f"the data have shape {self.array.shape}, but need ({wanted})")
        values, axes, points = self._at_time(t), [], grid.points.copy()
        for axis in range(grid.dim):
            coordinates, values = self._axis(grid, axis, values, points[axis])
            axes.append(coordinates)
        return np.asarray(RegularGridInterpolator(axes, values)(points.T))

    def embedded(self) -> dict[str, Any]:
        """Return this field's table, with arrays in place of its file."""
        axes = {axis: getattr(self, axis) for axis in "xyt"}
        return {"file": self.array} | {k: v for k, v in axes.items() if v is not None}

    def _at_time(self, t: float) -> Array:
        if self.t is None:
            return self.array
        order = np.argsort(self.t)
        times = self.t[order]
        _require_cover("t", times, t, t)
        position = float(np.interp(t, times, np.arange(len(times))))
        before = min(int(position), len(times) - 2)
        share = position - before
        return (1 - share) * self.array[order[before]] + share * self.array[order[before + 1]]

    def _axis(self, grid: Grid, axis: int, values: Array, points: Array) -> tuple[Array, Array]:
        """Return rising coordinates and values that cover an axis, and move points into them."""
        low, high = grid.mesh.bounds[axis]
        along = np.eye(grid.dim)[axis] * (high - low)
        periodic = any(
            np.allclose(abs(p) / along[axis], along / along[axis]) for p in grid.mesh.periods
        )
        given = getattr(self, "xy"[axis])
        if given is None:
            given = np.linspace(low, high, values.shape[axis], endpoint=not periodic)
        order = np.argsort(given)
        gap = given.min() + (high - low) - given.max()
        coordinates = given[order]
        if periodic and gap < 1.01 * np.diff(coordinates).max():
            if gap > 1e-9 * (high - low):
                coordinates = np.append(coordinates, given.max() + gap)
                order = np.append(order, order[0])
            points[:] = coordinates[0] + (points - coordinates[0]) % (high - low)
        else:
            _require_cover("xy"[axis], coordinates, low, high)
        np.clip(points, coordinates[0], coordinates[-1], out=points)
        return coordinates, values.take(order, axis)


def _require_cover(axis: str, coordinates: Array, low: float, high: float) -> None:
    slack = 1e-6 * (coordinates[-1] - coordinates[0])
    if low < coordinates[0] - slack or high > coordinates[-1] + slack:
        needed = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        raise InputError(
            f"the data do not cover the domain: {axis} runs from {coordinates[0]:g} to "
            f"{coordinates[-1]:g}, but {needed} is needed"
        )
