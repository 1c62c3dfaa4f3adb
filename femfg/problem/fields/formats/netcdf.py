"""NetCDF files and xarray objects, by the CF conventions."""

from __future__ import annotations

import dataclasses
import logging
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem.checks import Faults
from femfg.problem.fields.formats.dimensions import find_axes, is_projected, kind, pick
from femfg.problem.fields.formats.times import Clock
from femfg.problem.fields.raster import SMALL, Raster, coordinates, real

logger = logging.getLogger(__name__)
_BOUNDS = ("bounds", "climatology")
_LONGEST = 10**8
"""A longer dimension is damage, or the nodes of a mesh; reading along it could fill the memory."""
_AT_ONCE = 16 * SMALL
"""Up to this many values are read at once, after which the file is free to change."""


@dataclasses.dataclass(frozen=True)
class Choice:
    """The keys of a field that say what to take from a dataset."""

    variable: str | None
    select: Mapping[str, Any]
    index: Mapping[str, int]
    epoch: str | None
    time_unit: str | None


def read_netcdf(path: Path, choice: Choice, given: dict[str, Array]) -> Raster:
    """Read a variable of a file. Only a big one keeps the file open."""
    import xarray

    with ExitStack() as opened:
        data = xarray.open_dataset(
            path, engine="netcdf4", decode_cf=False, cache=False, create_default_indexes=False
        )
        opened.enter_context(data)
        if max(data.sizes.values(), default=0) > _LONGEST:
            raise InputError(f"has dimensions too long for a grid: {dict(data.sizes)}")
        raster = from_xarray(data, choice, given)
        if np.prod(raster.shape, dtype=float) > _AT_ONCE:
            opened.pop_all()
        return raster


def from_xarray(source: Any, choice: Choice, given: dict[str, Array]) -> Raster:
    """Return the raster of a Dataset or a DataArray. The ``given`` coordinates replace its own."""
    import xarray

    if isinstance(source, xarray.DataArray):
        unnamed = source.name is None or source.name in source.coords
        source = source.to_dataset(name="values" if unnamed else source.name)
    if not isinstance(source, xarray.Dataset):
        raise InputError(f"give a DataArray or a Dataset, not a {type(source).__name__}")
    with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
        data = xarray.decode_cf(source, decode_times=False, decode_timedelta=False)
    name = _name(data, choice.variable)
    data = pick(data, name, choice.select, choice.index)
    found, axes, doubt, faults = find_axes(data, name), dict(given), "", Faults()
    if "x" not in found or set(given) - set(found):
        lacking = min({"x", *given} - set(found))
        raise InputError(f"{name!r} has the dimensions {data[name].dims}, and none is {lacking}")
    own = {axis: c for axis, (_, c) in found.items() if axis not in given}
    if (choice.epoch or choice.time_unit) and "t" not in own:
        raise InputError("its times are not used, so epoch and time_unit do not apply")
    for axis, coordinate in own.items():
        dim = found[axis][0]
        if coordinate is None:
            beside = [key for key in data.variables if key != name and data[key].dims == (dim,)]
            if dim.lower() not in ("x", "y") or beside:
                raise InputError(f"the dimension {dim!r} has no coordinates; give them as {axis}")
            continue
        numbers = coordinate.values
        if axis == "t":
            clock = Clock(coordinate)
            numbers = clock.model_times(choice.time_unit, choice.epoch)
            if clock.has_unit and not choice.time_unit and not clock.units.startswith("s"):
                doubt = f"the times of {name!r} are taken in seconds; set time_unit to t's unit"
        with faults.at(f"its coordinate {coordinate.name!r}"):
            axes[axis] = coordinates(numbers, longitude=kind(coordinate) == "lon")
    faults.raise_any()
    field, dims = data[name].variable, [found[axis][0] for axis in "txy" if axis in found]

    def read(*index: Array) -> Array:
        # A lazy transpose would make xarray fetch the values one by one.
        values = _read(field, name, tuple(index[dims.index(dim)] for dim in field.dims))
        return values.transpose(field.get_axis_num(dims))

    raster = Raster(tuple(field.sizes[dim] for dim in dims), read, axes)
    if field.size <= _AT_ONCE:
        raster = Raster.of(read(*map(np.arange, raster.shape)), axes)
    degrees, centred = None, False
    if (x := own.get("x")) is not None:
        degrees = False if is_projected(x) else kind(x) == "lon" or None
        centred = "bounds" in x.attrs | x.encoding or str(data.attrs.get("node_offset"))[0] == "1"
    computed = str(field.attrs.get("source")).startswith("femfg ")
    return dataclasses.replace(
        raster, degrees=degrees, centred=centred, computed=computed, doubt=doubt
    )


def _name(data: Any, wanted: str | None) -> Any:
    bounds = {str(v.attrs.get(key)) for v in data.variables.values() for key in _BOUNDS}
    names = [k for k, v in data.data_vars.items() if v.ndim and k not in bounds and not kind(v)]
    names = names or list(data.data_vars)
    if wanted in data.data_vars or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else wanted
    if wanted is None:
        raise InputError(
            f"say which field is meant, with the key variable. {suggestion('', names)}"
        )
    raise InputError(f"has no variable {wanted!r}. {suggestion(wanted, map(str, names))}")


def _read(field: Any, name: str, index: tuple[Array, ...]) -> Array:
    """Read some positions along each axis, with NaN for all that is not valid."""
    import netCDF4

    try:
        values = real(_gathered(field, index))
    except (OSError, RuntimeError) as error:
        raise InputError(f"the values of {name!r} are damaged or gone ({error})") from None
    packing, stored = field.encoding, np.dtype(field.encoding.get("dtype", field.dtype))
    scale, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    slack = abs(scale) / 2 if stored.kind in "iu" else 0.0
    # What was never written holds the library's own fill value, unless the file names another.
    values[np.isfinite(values) & (abs(values) > 9.9e36)] = np.nan
    if "_FillValue" not in packing and "source" in packing and stored.str[1:] in ("i2", "i4"):
        unwritten = float(netCDF4.default_fillvals[stored.str[1:]]) * scale + offset
        values[abs(values - unwritten) < slack] = np.nan
    limits = field.attrs.get("valid_range", (None, None))
    limits = [field.attrs.get("valid_min", limits[0]), field.attrs.get("valid_max", limits[-1])]
    for limit, sign in zip(limits, (-1, 1), strict=True):
        if limit is None:
            continue
        limit = np.asarray(limit)
        if limit.dtype.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{stored.itemsize}")
        # Limits are packed as the values are, unless their type says otherwise.
        if limit.dtype.kind in "iu" or stored.kind == "f":
            limit, sign = float(limit) * scale + offset, sign * np.sign(scale)
        beyond = sign * (values - float(limit)) > (slack or 1.2e-7 * abs(float(limit)))
        if beyond.any():
            logger.warning("values of %r beyond its valid limit %g count as missing", name, limit)
            values[beyond] = np.nan
    return values


def _gathered(field: Any, index: tuple[Array, ...], axis: int = 0) -> Array:
    """Read by slices, which is far faster than by lists of positions."""
    if axis == len(index):
        return np.asarray(field.values)
    needed, back = np.unique(index[axis], return_inverse=True)
    runs = np.split(needed, np.flatnonzero(np.diff(needed) > 1) + 1)
    parts = [field.isel({field.dims[axis]: slice(run[0], run[-1] + 1)}) for run in runs]
    return np.concatenate([_gathered(p, index, axis + 1) for p in parts], axis).take(back, axis)
