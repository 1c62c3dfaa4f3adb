"""Fields that come from data: named regions, a mesh's point data, and values on a grid."""

from __future__ import annotations

import copy
import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, replace
from functools import cached_property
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
from femfg.problem.fields.plain import COMPUTED_UNDERSHOOT, AField, Field, as_field, mass_factor
from femfg.problem.fields.raster import Raster, coordinates
from femfg.problem.fields.setting import Setting
from femfg.problem.fields.source import Source
from femfg.problem.fields.times import SECONDS, date_parts
from femfg.problem.grid import Grid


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
    date_parts(str(value))
    return str(value)


def _picks[T](convert: Callable[[Any], T]) -> Callable[[Any], dict[str, T]]:
    def to_picks(value: Any) -> dict[str, T]:
        table = checks.instance(Mapping, "a table of dimensions, such as { time = 0 }")(value)
        return {str(dimension): convert(item) for dimension, item in table.items()}

    return to_picks


class GridData(Field, eq=False):
    """Values on a grid or a model's mesh, interpolated linearly, and scaled to ``mass`` if given.

    ``file`` is a NetCDF, Selafin, PNG, .npy or .npz file, a list or a wildcard of files that follow
    each other in time, an xarray object, or an array indexed [x, y] or [t, x, y]. ``x``, ``y`` and
    ``t`` replace its coordinates; an axis with none spans the domain. ``select`` and ``index`` pick
    along other dimensions, by coordinate and by position. Dates become t in ``time_unit`` since
    ``epoch``, which all data of a problem share. ``units`` and ``components`` replace what the file
    says of its values, and ``fill`` stands for the missing ones. See docs/data.md.
    """

    key = "file"
    file: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | ArrayLike | Table
    _: KW_ONLY
    variable: str | None = checked(name, default=None)
    x: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    y: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    t: Converted[ArrayLike | None, Array | None] = checked(coordinates, default=None)
    select: Mapping[str, object] | None = checked(_picks(lambda value: value), default=None)
    index: Mapping[str, int] | None = checked(_picks(checks.count(0)), default=None)
    epoch: Converted[str | datetime.date | None, str | None] = checked(_date, default=None)
    time_unit: str | None = checked(checks.choice(SECONDS), default=None)
    units: str | None = checked(name, default=None)
    components: str | None = checked(checks.choice(["east-north", "grid"]), default=None)
    fill: float | None = checked(checks.number, default=None)
    mass: float | None = checked(checks.number, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        faults.raise_any()
        file: Any = self.file
        if isinstance(file, Raster):
            self.__dict__.update(source=Source(file), raster=file)
            return
        if isinstance(file, str | os.PathLike):
            file = Path(file).absolute()
        elif isinstance(file, list | tuple) and all(isinstance(f, str | os.PathLike) for f in file):
            file = tuple(Path(each).absolute() for each in file)
        object.__setattr__(self, "file", file)
        given = {axis: c for axis in "xyt" if (c := getattr(self, axis)) is not None}
        with faults.at("file"):
            source = read(file, Choice(self.variable, self.select or {}, self.index or {}), given)
            if self.epoch and not (source.clock and source.clock.dated):
                raise InputError("it has no dates that are used, so the epoch does not apply")
            keys = ("epoch", "time_unit", "units", "components", "fill")
            keyed = {key: value for key in keys if (value := getattr(self, key)) is not None}
            derived = source.derived and self.units is None
            self.__dict__["source"] = replace(source, **keyed, derived=derived)

    @property
    def source(self) -> Source:
        source: Source = self.__dict__["source"]
        return source

    def within(self, setting: Setting, quantity: str | None) -> GridData:
        """Return a copy that is in the terms of a problem, to which it is some quantity."""
        bound = copy.copy(self)
        bound.__dict__.pop("raster", None)
        bound.__dict__["setting"] = setting, quantity
        return bound

    @cached_property
    def raster(self) -> Raster:
        """The values in the terms of the problem that holds this field."""
        setting, quantity = self.__dict__["setting"]
        raster: Raster = setting.raster(self.source, quantity)
        return raster

    def components_along(self, axis: int) -> dict[int, Field]:
        """Return what it adds along each of the domain's axes, as a velocity's own ``axis``."""
        parts: dict[int, Field] = {}
        for along, raster in self.__dict__["setting"][0].turned(self.source, axis).items():
            parts[along] = copy.copy(self)
            parts[along].__dict__["raster"] = raster
        return parts or {axis: self}

    @property
    def array(self) -> Array:
        """All the values as the file has them, with NaN where they are missing."""
        return self.source.raster.read(*map(np.arange, self.source.raster.shape))

    @property
    def steady(self) -> bool:
        return "t" not in self.source.raster.axes

    @property
    def undershoot(self) -> float:
        return COMPUTED_UNDERSHOOT if self.source.raster.computed else super().undershoot

    def values(self, grid: Grid, t: float) -> Array:
        if "setting" not in self.__dict__ and not isinstance(self.file, Raster):
            # No problem holds this field, so the grid and the file alone set its terms.
            alone = Setting.of(grid.mesh, "lonlat" if grid.geographic else None, [self.source])
            self.__dict__["raster"] = alone.raster(self.source, None)
        values = self.raster.interpolate(grid, t)
        return values if self.mass is None else values * mass_factor(grid, values, self.mass)

    def embedded(self) -> dict[str, Any]:
        """Return this field's table, with its data in place of its file."""
        unit, _, epoch = self.raster.about.get("clock", [""])[0].partition(" since ")
        table = {"epoch": epoch, "time_unit": unit or self.time_unit, "mass": self.mass}
        return {"file": self.raster} | {k: v for k, v in table.items() if v not in (None, "")}
