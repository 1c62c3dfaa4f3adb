"""Fields that come from data: named regions, a mesh's point data, and values on a grid."""

from __future__ import annotations

import datetime
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem import checks
from femfg.problem.checks import Converted, Faults, Table, checked
from femfg.problem.fields.formats.netcdf import Choice
from femfg.problem.fields.formats.read import read
from femfg.problem.fields.formats.times import SECONDS
from femfg.problem.fields.plain import COMPUTED_UNDERSHOOT, AField, Field, as_field, mass_factor
from femfg.problem.fields.raster import Raster, coordinates
from femfg.problem.grid import Grid

logger = logging.getLogger(__name__)


def name(value: Any) -> str:
    """Convert the name or the number of a group of a mesh."""
    if not isinstance(value, str | int) or isinstance(value, bool):
        raise checks.wrong("a name", value)
    return str(value)


def find_name(wanted: str, names: list[str], what: str, owner: str = "mesh") -> str:
    """Return the name that is meant. Letter case counts only where it tells two apart."""
    matches = [wanted] if wanted in names else [n for n in names if n.lower() == wanted.lower()]
    if len(matches) != 1:
        raise InputError(f"the {owner} has no {what} {wanted!r}. {suggestion(wanted, names)}")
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


def _date(value: Any) -> str:
    if not isinstance(value, str | datetime.date | np.datetime64):
        raise checks.wrong('a date such as "1970-01-31"', value)
    return str(value)


def _picks[T](convert: Callable[[Any], T]) -> Callable[[Any], dict[str, T]]:
    def to_picks(value: Any) -> dict[str, T]:
        table = checks.instance(Mapping, "a table of dimensions, such as { time = 0 }")(value)
        return {str(dimension): convert(item) for dimension, item in table.items()}

    return to_picks


class GridData(Field, eq=False):
    """Values on a rectilinear grid, interpolated linearly, and scaled to ``mass`` if given.

    ``file`` is a NetCDF, PNG, .npy or .npz file, an xarray object, or an array indexed [x, y] or
    [t, x, y]. ``x``, ``y`` and ``t`` replace its coordinates; an axis with none spans the domain.
    ``select`` and ``index`` pick along other dimensions, by coordinate and by position. Dates
    become t in ``time_unit`` (seconds) since ``epoch`` (the first). See docs/data.md.
    """

    key = "file"
    file: str | os.PathLike[str] | ArrayLike | Table
    _: KW_ONLY
    variable: str | None = checked(name, default=None)
    x: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    y: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    t: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    select: Mapping[str, object] | None = checked(_picks(lambda value: value), default=None)
    index: Mapping[str, int] | None = checked(_picks(checks.count(0)), default=None)
    epoch: Converted[str | datetime.date | None, str | None] = checked(_date, default=None)
    time_unit: str | None = checked(checks.choice(SECONDS), default=None)
    mass: float | None = checked(checks.number, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        faults.raise_any()
        if isinstance(self.file, str | os.PathLike):
            object.__setattr__(self, "file", Path(self.file).absolute())
        elif isinstance(self.file, Raster):
            self.__dict__["raster"] = self.file
            return
        given = {axis: c for axis in "xyt" if (c := getattr(self, axis)) is not None}
        picks = self.select or {}, self.index or {}
        with faults.at("file"):
            choice = Choice(self.variable, *picks, self.epoch, self.time_unit)
            self.__dict__["raster"] = read(self.file, choice, given)

    @property
    def raster(self) -> Raster:
        raster: Raster = self.__dict__["raster"]
        return raster

    @property
    def array(self) -> Array:
        """All the values, with NaN where they are missing."""
        return self.raster.read(*map(np.arange, self.raster.shape))

    @property
    def steady(self) -> bool:
        return "t" not in self.raster.axes

    @property
    def undershoot(self) -> float:
        return COMPUTED_UNDERSHOOT if self.raster.computed else super().undershoot

    def values(self, grid: Grid, t: float) -> Array:
        if self.raster.doubt and not grid.geographic and "warned" not in self.__dict__:
            self.__dict__["warned"] = True
            logger.warning(self.raster.doubt)
        values = self.raster.interpolate(grid, t)
        return values if self.mass is None else values * mass_factor(grid, values, self.mass)

    def embedded(self) -> dict[str, Any]:
        """Return this field's table, with its data in place of its file."""
        return {"file": self.raster} | ({} if self.mass is None else {"mass": self.mass})
