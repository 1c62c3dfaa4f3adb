"""A variable's values in one or more files, read only where and when they are asked for."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.formats import netcdf
from femfg.mesh.formats.netcdf import kind, text
from femfg.problem.fields.formats.dimensions import find_time, valid_time
from femfg.problem.fields.raster import SMALL
from femfg.problem.fields.times import Clock

logger = logging.getLogger(__name__)
BLOCK_SIZE = 16 * SMALL
"""Up to this many values are read at once. A file with no more is then free to change."""


@dataclass(frozen=True, eq=False)
class Variables:
    """The reader of a `Raster`, from an xarray variable for each file.

    ``dims`` are those in space. ``levels`` has a row (file, position there) for each time, and
    ``land`` is true where all values are missing.
    """

    name: str
    fields: Sequence[Any]
    dims: Sequence[str]
    levels: Array | None
    land: Array | None

    def __call__(self, *index: Array) -> Array:
        space = dict(zip(self.dims, index[-len(self.dims) :], strict=True))
        if self.levels is None:
            values = self._read(self.fields[0], space)
        else:
            files, levels = self.levels[index[0]].T
            values = np.empty([len(along) for along in index])
            for number in np.unique(files):
                field, rows = self.fields[number], np.flatnonzero(files == number)
                time = [dim for dim in field.dims if dim not in space]
                batch = max(1, BLOCK_SIZE // np.prod([field.sizes[dim] for dim in space]))
                for part in np.split(rows, range(batch, len(rows), batch)):
                    values[part] = self._read(field, dict.fromkeys(time, levels[part]) | space)
        if self.land is not None:
            values[..., self.land[np.ix_(*space.values())]] = np.nan
        return values

    def _read(self, field: Any, index: dict[str, Array]) -> Array:
        try:
            values = self._gathered(field, [index[dim] for dim in field.dims])
        except (OSError, RuntimeError) as error:
            raise InputError(f"the values of {self.name!r} are damaged or gone ({error})") from None
        # A lazy transpose would make xarray fetch the values one by one.
        return values.transpose(field.get_axis_num(list(index)))

    def _gathered(self, field: Any, index: list[Array], axis: int = 0) -> Array:
        """Read by a few slices, which is far faster than by lists of positions."""
        if axis == len(index):
            return netcdf.valid_values(field, self.name)
        needed, back = np.unique(index[axis], return_inverse=True)
        parts = []
        for run in np.split(needed, np.flatnonzero(np.diff(needed) > 8 + np.ptp(needed) / 8) + 1):
            part = field.isel({field.dims[axis]: slice(run[0], run[-1] + 1)})
            parts.append(self._gathered(part, index, axis + 1).take(run - run[0], axis))
        return np.concatenate(parts, axis).take(back, axis)


def clock_of(data: Any, name: str, dims: Sequence[str]) -> Clock:
    """Return the times of one file of several, which may have one only. It had ``dims``."""
    if (time := find_time(data, name)) is None:
        single = [data[k] for k in [*dims, *data[name].coords, *data] if k in data.variables]
        time = valid_time([c for c in single if not c.ndim and kind(c) == "t"])
    if time is None or time.name not in data.variables:
        raise InputError(f"{name!r} has no time in some of the files, so they cannot be joined")
    return Clock.of(data, name, time.name)


def joined(clocks: list[Clock]) -> tuple[Clock, Array]:
    """Return the times of some files in order, and a row (file, position there) for each.

    Where files overlap, as forecasts do, the one that starts later holds.
    """
    clocks = [clock.counted_as(clocks[0]) for clock in clocks]
    starts = np.array([clock.numbers.min() for clock in clocks])
    if len(np.unique(starts)) < len(starts):
        raise InputError("two of the files start at the same time, but they must follow each other")
    rows = np.array([(f, n) for f, clock in enumerate(clocks) for n in range(len(clock.numbers))])
    numbers = np.concatenate([clock.numbers for clock in clocks])
    ends = np.append(np.sort(starts), np.inf)[np.argsort(np.argsort(starts)) + 1]
    kept = np.flatnonzero(numbers < ends[rows[:, 0]] - 1e-9 * np.ptp(numbers))
    kept = kept[np.argsort(numbers[kept], kind="stable")]
    bounds = [clock.bounds for clock in clocks if clock.bounds is not None]
    periods = np.concatenate(bounds)[kept] if len(bounds) == len(clocks) else None
    clock = replace(clocks[0], numbers=numbers[kept], bounds=periods)
    steps = np.diff(clock.numbers)
    gaps = (steps > 1.5 * np.quantile(steps, 0.5, method="lower")) & (np.diff(rows[kept, 0]) != 0)
    if gaps.any():
        early, late = map(clock.date if clock.dated else str, clock.numbers[gaps.argmax() :][:2])
        logger.warning("the files have no time between %s and %s. Is one missing?", early, late)
    return clock, rows[kept]


def lost_land(data: Any, name: str, dims: Sequence[str]) -> Array | None:
    """Return the land of a packed variable whose fill value does not fit its integers.

    Packing has then written an ordinary number there, and only the model's mask tells where.
    """
    packing = data[name].encoding
    stored = np.dtype(packing.get("dtype", float))
    if (
        stored.kind not in "iu"
        or not abs(float(packing.get("_FillValue", 0))) > 256**stored.itemsize
    ):
        return None
    for key, mask in data.variables.items():
        if str(key).startswith("mask") and set(mask.dims) == set(dims):
            return np.asarray(mask.transpose(*dims).values < 0.5)
    logger.warning("%r has a fill value that its type cannot hold, so gaps look like data", name)
    return None


def revalidated(data: Any, name: str) -> Any:
    """Apply a valid range to the file from which xarray has computed a variable.

    The result keeps the attribute, which no longer fits it: it may be packed, or in other units.
    """
    import xarray

    field = data[name]
    limits = [key for key in field.attrs if str(key).startswith("valid_")]
    paths = [text(c, "source") for c in field.coords.values() if "source" in c.encoding]
    if not limits or not paths or "source" in field.encoding:
        return data
    field = field.copy(deep=False)
    field.attrs = {key: value for key, value in field.attrs.items() if key not in limits}
    try:
        with xarray.open_dataset(paths[0]) as file:
            stored = file[name].sel({dim: field[dim].values for dim in file[name].dims})
            valid = stored.copy(data=netcdf.valid_values(stored, name)).notnull() | stored.isnull()
            field = field.copy(data=field.where(valid).transpose(*field.dims).values)
    except (OSError, KeyError, ValueError):
        logger.warning("%r has been computed, so its %s is not applied", name, limits[0])
    return data.assign({name: field})
