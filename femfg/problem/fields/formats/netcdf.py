"""NetCDF files and xarray objects, by the CF and UGRID conventions."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh.formats import netcdf
from femfg.mesh.formats.netcdf import kind, positions, text
from femfg.mesh.formats.ugrid import topologies
from femfg.mesh.graph import expand
from femfg.mesh.mending.uniform import concave_triangles
from femfg.mesh.projection import compass
from femfg.mesh.units import is_lonlat, reference_system
from femfg.problem.checks import Faults
from femfg.problem.fields.formats import variables
from femfg.problem.fields.formats.dimensions import (
    find_places,
    find_time,
    grid_dimensions,
    pick,
    require_only,
)
from femfg.problem.fields.raster import Raster, coordinates
from femfg.problem.fields.source import Source
from femfg.problem.fields.times import Clock

_BOUNDS = ("bounds", "climatology")
_ALONG_GRID = r"(\b|_)[xyij](\b|_)|momentum|grid|along"


@dataclass(frozen=True)
class Choice:
    """The keys of a field that say what to take from a dataset."""

    variable: str | None
    select: Mapping[str, Any]
    index: Mapping[str, int]


def from_xarray(source: Any, choice: Choice, given: dict[str, Array]) -> Source:
    """Read a Dataset or a DataArray. The ``given`` coordinates replace its own."""
    import xarray

    if isinstance(source, xarray.DataArray):
        unnamed = source.name is None or source.name in source.coords
        source = source.to_dataset(name="values" if unnamed else source.name)
    if not isinstance(source, xarray.Dataset):
        raise InputError(f"give a DataArray or a Dataset, not a {type(source).__name__}")
    name = _name(netcdf.decoded(source), choice.variable)
    found = from_datasets([variables.revalidated(source, name)], choice, given)
    return replace(found, derived="source" not in source[name].encoding)


def from_datasets(datasets: Sequence[Any], choice: Choice, given: dict[str, Array]) -> Source:
    """Read a variable of one dataset, or of several that follow each other in time."""
    # A wildcard may also match the files of other variables.
    datasets = [data for data in datasets if choice.variable in data.variables] or datasets
    datasets = [netcdf.decoded(data) for data in datasets]
    name = _name(datasets[0], choice.variable)
    if any(name not in data for data in datasets):
        raise InputError(f"only some of the files have the variable {name!r}")
    before = datasets[0][name].dims
    datasets = _picked(datasets, name, choice)
    data, field = datasets[0], datasets[0][name]
    if field.dtype.kind not in "biuf":
        raise InputError(f"must hold real numbers, not {field.dtype}")
    time = find_time(data, name)
    along = None if time is None else time.dims[0]
    source, dims, placing = _placed(data, name, along, given)
    clock = levels = None
    if len(datasets) > 1:
        for other in datasets[1:]:
            _require_alike(data, other, name, dims, placing)
        clock, levels = variables.joined([variables.clock_of(d, name, before) for d in datasets])
    elif time is not None:
        levels = np.column_stack([np.zeros(time.size, dtype=int), np.arange(time.size)])
        if "t" not in given and time.name not in data.variables:
            raise InputError(f"the dimension {along!r} has no coordinates; give them as t")
        clock = None if "t" in given else Clock.of(data, name, time.name)
    axes = source.raster.axes | given
    if "t" in given and levels is None:
        raise InputError(f"{name!r} has the dimensions {field.dims}, and none is t")
    if clock is not None and "t" not in given:
        faults = Faults()
        with faults.at("its time coordinate"):
            axes["t"] = coordinates(clock.numbers)
        faults.raise_any()
        clock.require_readable()
        source = replace(source, clock=clock)
    shape = (*(() if levels is None else (len(levels),)), *source.raster.shape)
    fields = [each[name].variable for each in datasets]
    read = variables.Variables(name, fields, dims, levels, variables.lost_land(data, name, dims))
    raster = replace(source.raster, shape=shape, read=read, axes=axes)
    if np.prod(shape, dtype=float) <= variables.BLOCK_SIZE:
        raster = replace(raster, read=Raster.of(read(*map(np.arange, shape)), axes).read)
    raster = replace(raster, computed=text(field, "source").startswith("femfg "))
    units, components = text(field, "units"), _components(data, field)
    return replace(source, raster=raster, name=name, units=units, components=components)


def field_names(data: Any) -> list[Any]:
    """Return the variables that are neither coordinates nor their bounds."""
    bounds = {text(v, key) for v in data.variables.values() for key in _BOUNDS}
    return [k for k, v in data.data_vars.items() if v.ndim and k not in bounds and not kind(v)]


def _name(data: Any, wanted: str | None) -> Any:
    names = field_names(data) or list(data.data_vars)
    if wanted in data.data_vars or (wanted is None and len(names) == 1):
        return names[0] if wanted is None else wanted
    if wanted is None:
        raise InputError(
            f"say which field is meant, with the key variable. {suggestion('', names)}"
        )
    raise InputError(f"has no variable {wanted!r}. {suggestion(wanted, map(str, names))}")


def _picked(datasets: Sequence[Any], name: str, choice: Choice) -> list[Any]:
    """Pick in every dataset. If a time is picked, only one of them may have it."""
    first = datasets[0]
    keys = [*choice.select, *choice.index]
    if not any(k == "time" or (k in first.dims and kind(first[k]) == "t") for k in keys):
        return [pick(data, name, choice.select, choice.index) for data in datasets]
    found, faults = [], Faults()
    for data in datasets:
        with faults.at(""):
            found.append(pick(data, name, choice.select, choice.index))
    if len(found) > 1:
        raise InputError(f"{len(found)} of the files have the time that is picked; name one")
    if not found:
        raise InputError(*dict.fromkeys([faults.lines[0], faults.lines[-1]]))
    return found


def _placed(
    data: Any, name: str, time: str | None, given: dict[str, Array]
) -> tuple[Source, list[str], list[Any]]:
    """Return a source that lacks its values, its dimensions in space, and its coordinates."""
    field = data[name]
    cells = columns = mapping = None
    for mesh in topologies(data):
        faces, face_dim = mesh.connectivity("face")
        if dims := [dim for dim in (mesh.node_dim, face_dim) if dim in field.dims][:1]:
            axes, lonlat = mesh.axes[:2], mesh.lonlat
            cells, owners = _convex_cells(faces, axes)
            columns = np.broadcast_to(owners[:, None], cells.shape) if face_dim in dims else cells
            mapping = netcdf.grid_mapping(data, field, mesh.variable, *data.variables.values())
            layout = axes[0]
            break
    else:
        axes, lonlat = find_places(data, name, time)
        dims = grid_dimensions(field, axes)
        if text(field, "mesh") and len(dims) < 2 and (place := text(field, "location")):
            raise InputError(
                f"{name!r} lies on the {place}s of a mesh. Only nodes and faces are read, from a "
                "file or a Dataset that holds the mesh too"
            )
        mapping = netcdf.grid_mapping(data, field)
        if (
            mapping is None
            and text(field, "grid_mapping")
            and axes
            and netcdf.is_projected(axes[0])
        ):
            mapping = {}  # A DataArray has left its projection behind.
        layout = field
        if len(dims) < len(axes):
            raise InputError(
                f"its {axes[0].name} and {axes[1].name} describe scattered points, but a field "
                "needs a grid, or the nodes or faces of a UGRID mesh"
            )
    require_only(field, [*dims, time])
    straight = cells is None and all(axis.ndim == 1 for axis in axes)
    if lacking := ({"x", *given} - {"t", *"xy"[: len(axes)]}) or (
        not straight and {*given} - {"t"}
    ):
        raise InputError(f"{name!r} has the dimensions {field.dims}, and none is {min(lacking)}")

    def spread(pair: list[Any]) -> tuple[Array, ...]:
        sizes = {dim: layout.sizes[dim] for dim in (dims if cells is None else layout.dims)}
        return tuple(c.variable.copy(data=positions(c)).set_dims(sizes).values for c in pair)

    shape = tuple(field.sizes[dim] for dim in dims)
    own = _axes(data, name, axes, given, mapping) if straight else {}
    raster = replace(Raster.of(np.empty(0), own), shape=shape)
    source = Source(raster, nodes=None if straight else spread(axes), cells=cells, columns=columns)
    placing = [*axes, *(lonlat or [])]
    if "x" in given or (straight and "x" not in own):
        return source, dims, placing
    x = axes[0]
    degrees = _in_degrees(x, mapping if straight or kind(x) != "lon" else None)
    if not degrees:
        apart = lonlat is not None and lonlat[0].name != x.name
        degrees = False if apart or mapping else degrees
        source = replace(
            source, mapping=mapping, lonlat=spread(lonlat) if apart and lonlat else None
        )
    centred = bool(text(x, "bounds")) or text(data, "node_offset")[:1] == "1"
    centred |= x.name not in data.variables or _is_staggered(field)
    raster = replace(raster, degrees=degrees, centred=centred)
    return replace(source, raster=raster, length=netcdf.length_unit(x)), dims, placing


def _in_degrees(x: Any, mapping: dict[str, Any] | None) -> bool | None:
    """Tell whether a coordinate is a true longitude, if it or its projection says."""
    if netcdf.is_projected(x):
        return False
    said = (mapping or {}).get("grid_mapping_name")
    if kind(x) == "lon":
        # Data that have been regridded often keep their old projection.
        return said != "rotated_latitude_longitude" or text(x, "standard_name") == "longitude"
    if mapping and not said and {"crs_wkt", "spatial_ref"} & set(mapping):
        return is_lonlat(reference_system(mapping))
    return said == "latitude_longitude" or None


def _axes(
    data: Any, name: str, axes: list[Any], given: dict[str, Array], mapping: dict[str, Any] | None
) -> dict[str, Array]:
    """Return the coordinates of a rectilinear grid. An axis that has none spans the domain."""
    found, faults = {}, Faults()
    corner = [float(word) for word in str((mapping or {}).get("GeoTransform", "")).split()]
    for axis, own in zip("xy", axes, strict=False):
        (dim,) = own.dims
        beside = [key for key in data.variables if key != name and data[key].dims == (dim,)]
        if axis in given:
            continue
        if own.name in data.variables and "index" not in text(own, "standard_name"):
            with faults.at(f"its coordinate {own.name!r}"):
                found[axis] = coordinates(positions(own), longitude=kind(own) == "lon")
        elif len(corner) == 6 and corner[2] == corner[4] == 0:
            start, step = corner[:2] if axis == "x" else corner[3::2]
            found[axis] = start + step * (np.arange(own.size) + 0.5)
        elif str(dim).lower() not in ("x", "y") or beside or mapping:
            raise InputError(f"the dimension {dim!r} has no coordinates; give them as {axis}")
    faults.raise_any()
    return found


def _convex_cells(faces: Array, axes: list[Any]) -> tuple[Array, Array]:
    """Return a mesh's faces as convex quadrilaterals or else triangles, and the face of each."""
    if faces.max(initial=0) >= axes[0].size:
        raise InputError("the file is damaged: a face uses a node that is not listed")
    faces = np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), 1)
    sizes, concave = (faces >= 0).sum(axis=1), {}
    nodes = np.column_stack([positions(axis) for axis in axes])
    nodes = compass(nodes)[:, 2] if kind(axes[0]) == "lon" else np.pad(nodes, [(0, 0), (0, 1)])
    for size in np.unique(sizes[sizes > 3]):
        rings = nodes[faces[sizes == size, :size]]
        sides = np.roll(rings, -1, axis=1) - rings
        turns = np.cross(sides, np.roll(sides, -1, axis=1))
        bent = (np.einsum("fci,fi->fc", turns, turns.sum(axis=1)) < 0).any(axis=1)
        for face, ring in zip(np.flatnonzero(sizes == size)[bent], rings[bent], strict=True):
            concave[face] = faces[face, concave_triangles(ring)]
    if (sizes == 4).all() and not concave:
        return faces[:, :4], np.arange(len(faces))
    sizes[list(concave)] = 0
    owners, step = expand((sizes - 2).clip(min=0))
    fans = faces[owners[:, None], np.column_stack([0 * step, step + 1, step + 2])]
    more = [np.full(len(cells), face) for face, cells in concave.items()]
    return np.concatenate([fans, *concave.values()]), np.concatenate([owners, *more])


def _require_alike(first: Any, other: Any, name: str, dims: list[str], placing: list[Any]) -> None:
    """Compare two files' units, and their grids at some of the points."""
    if len(units := {text(data[name], "units") for data in (first, other)}) > 1:
        raise InputError(f"the files give {name!r} in {' and '.join(map(repr, sorted(units)))}")
    same = all(first.sizes[dim] == other[name].sizes.get(dim) for dim in dims)
    same &= other[name].ndim - len(dims) == (find_time(other, name) is not None)
    for own in placing:
        some = {d: slice(None, None, 1 + first.sizes[d] // 16) for d in first[own.name].dims}
        same = same and (own.name in other.variables) == (own.name in first.variables)
        if same and own.name in first.variables and set(some) <= {*dims, *own.dims}:
            one, two = (positions(data[own.name].isel(some)) for data in (first, other))
            same = one.shape == two.shape and np.allclose(one, two, rtol=2e-7, equal_nan=True)
    if not same:
        raise InputError(f"the files do not have {name!r} on the same grid")


def _components(data: Any, field: Any) -> str | None:
    """Return the directions of a vector's components, if its attributes tell."""
    # FVCOM calls its components eastward and northward also when it works on a plane.
    if text(data, "CoordinateSystem") == "Cartesian":
        return "grid"
    if flag := text(field, "GRIB_uvRelativeToGrid"):
        return "grid" if flag == "1" else "east-north"
    for said in (text(field, key).lower() for key in ("standard_name", "long_name", "description")):
        if re.search(r"(?<!grid.)(east|north)ward|earth.relative", said):
            return "east-north"
        if re.search(_ALONG_GRID, said):
            return "grid"
    return "grid" if _is_staggered(field) else None


def _is_staggered(field: Any) -> bool:
    return any(re.search("_(u|v|stag)$", str(dim)) for dim in field.dims)
