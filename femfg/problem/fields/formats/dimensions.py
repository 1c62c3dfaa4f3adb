"""What the dimensions of a variable mean by the CF conventions, and picking along them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.errors import InputError, suggestion
from femfg.problem import checks
from femfg.problem.fields.formats.times import Clock

AXIS = {"lon": "x", "lat": "y", "x": "x", "y": "y", "t": "t"}
"""The model's axis for each kind of coordinate."""
_BY_ATTRIBUTE = [
    ("standard_name", "(projection_x_(angular_)?coordinate|grid_longitude)", "x"),
    ("standard_name", "(projection_y_(angular_)?coordinate|grid_latitude)", "y"),
    ("standard_name", "longitude", "lon"),
    ("standard_name", "latitude", "lat"),
    ("units", "degrees?[_ ]?e(ast)?", "lon"),
    ("units", "degrees?[_ ]?n(orth)?", "lat"),
    ("standard_name", "time|forecast_period", "t"),
    ("units", r"\w+ since .*", "t"),
]
_BY_NAME = {
    "lon": r"(nav_)?lon(g|gitude)?s?(_\w+)?",
    "lat": r"(nav_)?lat(itude)?s?(_\w+)?",
    "x": "x|easting|rlon",
    "y": "y|northing|rlat",
    "t": r"t|(\w+_)?time(_\w+|\d*)",
}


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


def is_projected(coordinate: Any) -> bool:
    """Tell whether a coordinate says that it is a length, or an angle round another pole."""
    said = f"{coordinate.name} {coordinate.attrs.get('standard_name')}"
    length = re.fullmatch("(k|kilo)?m(eters?|etres?)?", str(coordinate.attrs.get("units")))
    return bool(length or re.search("rlon|projection_|grid_", said))


def pick(data: Any, name: str, select: Mapping[str, Any], index: Mapping[str, int]) -> Any:
    """Drop a variable's dimensions: by coordinate, by position, and those of length 1."""
    positions = {}
    for key, value in [*select.items(), *index.items()]:
        known = [str(dim) for dim in data[name].dims]
        known += [str(one) for one in data[name].coords if not data[one].ndim]
        found = [dim for dim in known if dim.lower() == key.lower()]
        found = found or [dim for dim in known if key == "time" and kind(data[dim]) == "t"]
        if not found:
            raise InputError(f"{name!r} has no dimension {key!r}. {suggestion(key, known)}")
        if (dim := key if key in found else found[0]) in positions:
            raise InputError(f"the dimension {dim!r} is picked twice")
        positions[dim] = value if key in index else _position(data, dim, value)
        if positions[dim] >= (size := data[dim].size):
            raise InputError(f"the index of {dim!r} runs from 0 to {size - 1}, not to {value}")
    single = {dim: 0 for dim, size in data[name].sizes.items() if size == 1}
    return data.isel(single | positions, missing_dims="ignore")


def _position(data: Any, dim: str, value: Any) -> int:
    if dim not in data.variables:
        raise InputError(f"the dimension {dim!r} has no coordinates; pick with index")
    have = np.ravel(data[dim].values)
    if not checks.is_number(value):
        if kind(data[dim]) == "t":
            return Clock(data[dim]).position(str(value))
        near = have.astype(str) == str(value)
    elif have.dtype.kind in "iuf":
        step = abs(np.diff(have.astype(float))).min(initial=np.inf)
        near = abs(have.astype(float) - value) <= min(1e-4 * abs(value), 0.01 * step)
    else:
        near = np.zeros(0)
    if near.sum() != 1:
        some = np.array2string(have, threshold=40, separator=", ", max_line_width=10**6)
        raise InputError(f"{dim!r} has no single value {value!r} to select; it has {some}")
    return int(near.argmax())


def find_axes(data: Any, name: str) -> dict[str, tuple[str, Any]]:
    """Return the dimension and its 1D coordinate, or None, for each of the model's axes."""
    field, axes = data[name], {}
    others = [data[key] for key in [*field.coords, *data.variables] if key != name]
    others = [c for c in others if c.ndim in (1, 2) and set(c.dims) <= set(field.dims)]
    for dim in field.dims:
        own = data[dim]
        counts = own.dtype.kind in "iuf" and not own.attrs.get("units") and own.size > 0
        counts = counts and own[0] in (0, 1) and (np.diff(own) == 1).all()
        if kind(own) is None or dim not in data.variables or counts:
            own = _auxiliary(dim, [c for c in others if c.name != dim], own)
        if (axis := AXIS.get(kind(own) or "")) is None or axis in axes:
            raise InputError(
                f"the dimension {dim!r} of {name!r}, of length {own.size}, is not x, y or time"
                f"{' alone' * (axis in axes)}. Pick one of its values, as "
                f"select = {{ {dim} = VALUE }} or index = {{ {dim} = 0 }}, or rename it"
            )
        axes[axis] = (dim, own if own.name in data.variables else None)
    return axes


def _auxiliary(dim: str, others: list[Any], own: Any) -> Any:
    """Return the coordinate that stands in for a dimension's ``own``, if there is one."""
    found: dict[str, Any] = {}
    curved = []
    for other in others:
        what = kind(other)
        if dim not in other.dims or what is None or (other.ndim == 2 and what == "t"):
            continue
        if other.ndim == 1:
            found.setdefault(AXIS[what], other)
            continue
        table = other.transpose(dim, ...).values
        along, across = (np.ptp(table, axis=axis).max() for axis in (0, 1))
        if across <= 1e-3 * along / len(table):
            found.setdefault(AXIS[what], other.transpose(dim, ...)[:, 0])
        elif not along <= 1e-3 * across / table.shape[1]:
            curved.append(str(other.name))
    if curved or {"x", "y"} <= set(found):
        names = " and ".join(dict.fromkeys(curved or [str(c.name) for c in found.values()]))
        raise InputError(
            f"its {names} describe {'a curvilinear grid' if curved else 'scattered points'}, "
            "but a field needs one coordinate along each axis. Regrid it"
        )
    return next(iter(found.values()), own)
