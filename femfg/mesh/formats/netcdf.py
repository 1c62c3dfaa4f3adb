"""What meshes and fields share of NetCDF and the CF conventions: files, coordinates, values."""

from __future__ import annotations

import logging
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats import selafin
from femfg.mesh.formats.classic import require_whole
from femfg.mesh.formats.text import leading_numbers
from femfg.mesh.raw import Fault
from femfg.mesh.units import factor

logger = logging.getLogger(__name__)
MAGIC = re.compile(rb"CDF[\1\2\5]|\x89HDF|" + selafin.MAGIC.pattern, re.DOTALL)
AXIS = {"lon": "x", "lat": "y", "x": "x", "y": "y", "t": "t"}
"""The model's axis for each kind of coordinate."""
_LONGEST = 10**8
"""A longer dimension is damage, and reading along it could fill the memory."""
_BY_ATTRIBUTE = [
    ("standard_name", "(projection|plane)_x_(angular_)?coordinate.*|grid_longitude", "x"),
    ("standard_name", "(projection|plane)_y_(angular_)?coordinate.*|grid_latitude", "y"),
    ("standard_name", "longitude", "lon"),
    ("standard_name", "latitude", "lat"),
    ("units", "degrees?[_ ]?(e|east|w|west)", "lon"),
    ("units", "degrees?[_ ]?(n|north|south)", "lat"),
    ("standard_name", "time|forecast_period", "t"),
    ("units", r"\w+ +(since|after|from|as) .*", "t"),
]
_BY_NAME = {
    "lon": r"(nav_|geo|\w+_node_)?lon(g|gitude)?s?(_\w+)?",
    "lat": r"(nav_|geo|\w+_node_)?lat(itude)?s?(_\w+)?",
    "x": r"(\w+_node_)?x(_(rho|u|v|psi))?|easting|rlon",
    "y": r"(\w+_node_)?y(_(rho|u|v|psi))?|northing|rlat",
    "t": r"t|times|(\w+_)?time(_\w+|\d*)",
}


def open_dataset(path: Path) -> Any:
    """Open a NetCDF or Selafin file as an xarray Dataset, without reading or decoding values."""
    import xarray

    with open(path, "rb") as file:
        head = file.read(128)
    if selafin.MAGIC.match(head):
        return selafin.as_ugrid(path)
    require_whole(path, head)
    data = xarray.open_dataset(
        path, engine="netcdf4", decode_cf=False, cache=False, create_default_indexes=False
    )
    if max(data.sizes.values(), default=0) > _LONGEST:
        data.close()
        raise Fault(f"it has dimensions too long for a grid: {dict(data.sizes)}")
    return data


def decoded(data: Any) -> Any:
    """Return a dataset whose values are unpacked when they are read. Times stay numbers."""
    import xarray

    with warnings.catch_warnings(action="ignore"):
        return xarray.decode_cf(data, decode_times=False, decode_timedelta=False)


def text(variable: Any, key: str) -> str:
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def kind(coordinate: Any) -> str | None:
    """Return what an xarray coordinate is, as a key of `AXIS`. Attributes count before names."""
    said = {key: str(value).strip().lower() for key, value in coordinate.attrs.items()}
    for key, pattern, found in _BY_ATTRIBUTE:
        if re.fullmatch(pattern, said.get(key, "")):
            return found
    name = str(coordinate.name).lower()
    named = next((key for key, pattern in _BY_NAME.items() if re.fullmatch(pattern, name)), None)
    if "axis" in said and AXIS.get(named or "") != said["axis"]:
        return AXIS.get(said["axis"])
    first = coordinate.values.flat[0] if coordinate.dtype == object and coordinate.size else None
    return "t" if coordinate.dtype.kind in "mM" or hasattr(first, "calendar") else named


def length_unit(coordinate: Any) -> str | None:
    unit = text(coordinate, "units")
    return unit if unit and not unit.lower().startswith("deg") and factor(unit, "m") else None


def is_projected(coordinate: Any) -> bool:
    """Tell whether a coordinate says that it is a length, or an angle round another pole."""
    said = f"{coordinate.name} {text(coordinate, 'standard_name')}"
    return bool(length_unit(coordinate) or re.search("rlon|projection_|grid_l", said))


def positions(coordinate: Any) -> Array:
    """Return a coordinate's values, with angles in degrees to the east and north."""
    values = np.array(coordinate.values, dtype=float)
    values[abs(values) > 9.9e36] = np.nan
    unit = text(coordinate, "units").lower()
    if re.fullmatch("degrees?[_ ]?(w|west|south)", unit):
        return -values
    return np.degrees(values) if unit.startswith("rad") else values


def grid_mapping(data: Any, *variables: Any) -> dict[str, Any] | None:
    """Return the attributes of the first projection that some variables name."""
    names = [text(variable, "grid_mapping").partition(":")[0] for variable in variables]
    return next((dict(data[name].attrs) for name in names if name in data.variables), None)


def valid_values(variable: Any, name: str) -> Array:
    """Read a decoded variable, with NaN also for the missing values that xarray leaves."""
    import netCDF4

    values = np.array(variable.values, dtype=float)
    packing = variable.encoding
    stored = np.dtype(packing.get("dtype", variable.dtype))
    scale = float(packing.get("scale_factor", 1))
    offset = float(packing.get("add_offset", 0))
    slack = abs(scale) / 2 if stored.kind in "iu" else 0.0
    values[np.isfinite(values) & (abs(values) > 9.9e36)] = np.nan
    # xarray compares in the attribute's own type, which may be text or a double.
    marks = leading_numbers(" ".join(map(str, np.ravel(packing.get("missing_value", [])).tolist())))
    # What was never written holds the library's own fill value, unless the file names another.
    if "_FillValue" not in packing and "source" in packing and stored.itemsize > 1:
        marks.append(float(netCDF4.default_fillvals.get(stored.str[1:], np.nan)))
    for mark in np.array(marks, dtype=float) * scale + offset:
        values[abs(values - mark) < max(slack, 1.2e-7 * abs(mark))] = np.nan
    attributes = variable.attrs
    limits = attributes.get("valid_range", (None, None))
    limits = [attributes.get("valid_min", limits[0]), attributes.get("valid_max", limits[-1])]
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
