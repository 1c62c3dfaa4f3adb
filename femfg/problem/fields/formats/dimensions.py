"""What the dimensions of a variable mean by the CF conventions, and picking along them."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.errors import InputError, suggestion
from femfg.mesh.formats.netcdf import AXIS, kind, positions, text
from femfg.problem import checks
from femfg.problem.fields.times import Clock

logger = logging.getLogger(__name__)
_COUNTERS = {
    "x": r"(xi|n?i|n?x|mc?|nlon|west_east)(_\w+)?",
    "y": r"(eta|n?j|n?y|nc?|nlat|south_north)(_\w+)?",
}
_STAGGERED = r"xi_(u|psi)|eta_(v|psi)"
"""The dimensions of ROMS whose points lie halfway between those of xi_rho or eta_rho."""


class NeedsPick(InputError):
    """A variable has a dimension that is neither space nor time."""

    dim: str


def require_only(field: Any, known: list[str | None]) -> None:
    for dim in (dim for dim in field.dims if dim not in known):
        if re.fullmatch(r"(xi|eta)_\w+|(west_east|south_north)\w*|nl(on|at)", str(dim)):
            raise InputError(
                f"the file does not say where the points along {dim!r} lie. If the grid is in "
                "another file, join the two with xarray.merge"
            )
        error = NeedsPick(
            f"the dimension {dim!r} of {field.name!r}, of length {field.sizes[dim]}, is not x, y "
            f"or time. Pick one of its values, as select = {{ {dim} = VALUE }} or "
            f"index = {{ {dim} = 0 }}, or rename it"
        )
        error.dim = dim
        raise error


def pick(data: Any, name: str, select: Mapping[str, Any], index: Mapping[str, int]) -> Any:
    """Drop a variable's dimensions: by coordinate, by position, and those of length 1."""
    picked = {}
    for key, value in [*select.items(), *index.items()]:
        known = [str(dim) for dim in data[name].dims]
        known += [str(one) for one in data[name].coords if not data[one].ndim]
        found = [dim for dim in known if dim.lower() == key.lower()]
        found = found or [dim for dim in known if key == "time" and kind(data[dim]) == "t"]
        if not found:
            raise InputError(f"{name!r} has no dimension {key!r}. {suggestion(key, known)}")
        if (dim := key if key in found else found[0]) in picked:
            raise InputError(f"the dimension {dim!r} is picked twice")
        picked[dim] = value if key in index else _position(data, name, dim, value)
        if picked[dim] >= (size := data.sizes.get(dim, 1)):
            raise InputError(f"the index of {dim!r} runs from 0 to {size - 1}, not to {value}")
    single = {dim: 0 for dim, size in data[name].sizes.items() if size == 1}
    return data.isel(single | picked, missing_dims="ignore")


def _position(data: Any, name: str, dim: str, value: Any) -> int:
    if dim not in data.variables or data[dim].ndim > 1:
        raise InputError(f"the dimension {dim!r} has no coordinates; pick with index")
    have = np.ravel(data[dim].values)
    if not checks.is_number(value):
        if kind(data[dim]) == "t":
            return Clock.of(data, name, dim).position(str(value))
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


def _candidates(data: Any, name: str) -> list[Any]:
    """Return the coordinates that a variable may have, the likeliest first and counters last."""
    field = data[name]
    listed = text(field, "coordinates").split()
    keys = dict.fromkeys([*field.dims, *listed, *field.coords, *data.variables])
    found = [data[k] for k in keys if k != name and (k in data.variables or k in field.dims)]
    found = [c for c in found if c.ndim and set(c.dims) <= set(field.dims) and kind(c)]
    # On a tripolar grid the dimensions have only nominal longitudes, beside the true ones.
    true = [c.name for c in found if c.ndim > 1 and c.name in [*listed, *field.coords]]
    if any("nominal" in text(c, "long_name") for c in found):
        true = [c.name for c in found if c.ndim > 1]
    return sorted(found, key=lambda c: (_counts(c), c.name not in true))


def _counts(own: Any) -> bool:
    """Tell whether a coordinate only numbers the points along its dimension."""
    if own.dims != (own.name,) or own.dtype.kind not in "iuf":
        return False
    if said := text(own, "standard_name") + text(own, "units"):
        return "index" in said
    return bool((np.diff(own) == 1).all() and (own[0] in (0, 1) or kind(own) in ("x", "y")))


def find_time(data: Any, name: str) -> Any:
    """Return a variable's time coordinate, which may be a bare dimension, or None."""
    times = [c for c in _candidates(data, name) if c.ndim == 1 and kind(c) == "t"]
    return valid_time([c for c in times if c.dims == times[0].dims])


def valid_time(times: list[Any]) -> Any:
    """Return the first coordinate with dates, but of a forecast neither its start nor its step."""

    def rank(time: Any) -> tuple[bool, bool]:
        dated = time.dtype.kind in "MOSU" or re.search(" (since|as) ", text(time, "units"))
        return text(time, "standard_name") == "forecast_reference_time", not dated

    return min(times, key=rank, default=None)


def find_places(data: Any, name: str, time: str | None) -> tuple[list[Any], list[Any] | None]:
    """Return a variable's x and perhaps y, and its longitudes and latitudes if it has these."""
    found: dict[str | None, Any] = {}
    counters: dict[str | None, Any] = {}
    listed = text(data[name], "coordinates").split()
    for other in _candidates(data, name):
        if (what := kind(other)) == "t" or other.dims == (time,):
            continue
        if (first := found.get(what)) is not None:
            rival = other.ndim == 2 and other.dims == data[first.name].dims
            if what == "lon" and rival and (other.name in listed) == (first.name in listed):
                message = "%r is taken to lie at %s, and not at %s. If not, drop the first"
                logger.warning(message, name, first.name, other.name)
            continue
        if _counts(other):
            counters.setdefault(AXIS[str(what)], other)
            continue
        if time in other.dims:
            if not other.isel({time: 0}).variable.equals(other.isel({time: -1}).variable):
                raise InputError(f"its {other.name} moves in time; pick one time")
            other = other.isel({time: 0})
        # A packed file may have lost a coordinate, and hold one number in its place.
        if other.ndim == 1 or (other.ndim == 2 and other.min() < other.max()):
            found[what] = _reduced(other)
    for what, other in _between_centres(data, name).items():
        found.setdefault(what, _reduced(other))
    axes = []
    for plane, earth in (("x", "lon"), ("y", "lat")):
        options = [found[what] for what in (plane, earth) if what in found]
        options.sort(key=lambda c: c.name not in data[name].dims)
        options += [counters[plane]] if plane in counters else []
        axes += options[:1]
        if not options:
            break
    return axes, [found["lon"], found["lat"]] if {"lon", "lat"} <= set(found) else None


def _reduced(coordinate: Any) -> Any:
    """Return a 2D coordinate as a 1D one, if it varies along one dimension only."""
    for dim in coordinate.dims if coordinate.ndim == 2 else ():
        table = coordinate.transpose(dim, ...).values
        along, across = (np.ptp(table, axis=axis).max() for axis in (0, 1))
        if across <= 1e-3 * along / len(table):
            return coordinate.transpose(dim, ...)[:, 0]
    return coordinate


def _between_centres(data: Any, name: str) -> dict[str | None, Any]:
    """Return the places of the staggered points of ROMS, from those of its cells' centres."""
    import xarray
    from scipy.interpolate import make_interp_spline

    dims = {re.sub("_.*", "_rho", d): d for d in data[name].dims if re.match("(xi|eta)_", str(d))}
    found: dict[str | None, Any] = {}
    for key in ("lon_rho", "lat_rho", "x_rho", "y_rho"):
        if key not in data.variables or set(data[key].dims) != set(dims):
            continue
        centres, values = data[key], positions(data[key])
        for axis, dim in enumerate(centres.dims):
            if (own := dims[dim]) == dim:
                continue
            given, wanted = data[dim].values, data[own].values
            if not (text(data[own], "standard_name") and dim in data.variables):
                staggered, more = bool(re.fullmatch(_STAGGERED, own)), len(wanted) - len(given)
                if abs(more) > staggered:  # They are cut differently.
                    return {}
                given = np.arange(len(given))
                wanted = np.arange(len(wanted)) + staggered * (-0.5 if more > 0 else 0.5)
            values = np.unwrap(values, axis=axis, period=360) if key == "lon_rho" else values
            values = make_interp_spline(given, values, 1, axis=axis, check_finite=False)(wanted)
        unit = {"units": text(centres, "units")} if key[0] in "xy" else {}
        found[kind(centres)] = xarray.DataArray(
            values, dims=[dims[dim] for dim in centres.dims], name=key, attrs=unit
        )
    return found


def grid_dimensions(field: Any, axes: list[Any]) -> list[str]:
    """Return the dimensions that some coordinates span, with the grid's own x first."""
    if all(axis.ndim == 1 for axis in axes):
        return list(dict.fromkeys(axis.dims[0] for axis in axes))
    dims = [dim for dim in field.dims if any(dim in axis.dims for axis in axes)]
    named = (re.fullmatch(_COUNTERS[a], str(d).lower()) for a, d in zip("xy", dims, strict=False))
    return dims if any(named) else dims[::-1]
