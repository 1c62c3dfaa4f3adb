"""A result as an xarray dataset: on a regular grid by the CF conventions, or by UGRID's."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.machine import machine_memory
from femfg.mesh import MeshData
from femfg.mesh.chart import Chart
from femfg.mesh.projection import east_north, to_degrees
from femfg.mesh.sphere import map_extent
from femfg.parallel import together
from femfg.plotting.lattice import Lattice
from femfg.problem import checks
from femfg.result.names import title
from femfg.result.places import Places
from femfg.result.probe import field_name, is_vector
from femfg.result.record import Record
from femfg.result.result import Result
from femfg.version import __version__

if TYPE_CHECKING:
    import xarray

_FEWEST_POINTS = {1: 400, 2: 64**2}
"""Readers interpolate linearly, which on a coarse mesh needs more points than it has nodes."""
_SOURCE = f"femfg {__version__}"


class _Layout(NamedTuple):
    """Where values lie. ``sample`` gives a field there, with any components last."""

    sizes: dict[str, int]
    sample: Callable[[str, float], Array]
    coordinates: dict[str, Any]
    topology: dict[str, Any]
    attributes: dict[str, str]
    """Those of each field."""


def to_xarray(solution: Result, fields: Any, t: Any, shape: Any, ugrid: Any) -> xarray.Dataset:
    """See `Solution.to_xarray`. Collective."""
    record, faults = solution.record, checks.Faults()
    mesh = record.basis.mesh
    with together(record.comm):
        import xarray

        with faults.at(""):
            wanted = solution.fields if fields is None else checks.each(str)(fields)
            names = list(dict.fromkeys(field_name(record, name) for name in wanted))
        with faults.at(""):
            times = np.unique(solution.checked_times(solution.times if t is None else t))
        with faults.at("ugrid"):
            if checks.flag(ugrid) and shape is not None:
                raise InputError("it keeps the mesh, and takes no shape")
            if not ugrid and mesh.is_surface and not mesh.radius:
                raise InputError(
                    "a surface that is no sphere has no regular grid; set it (--ugrid)"
                )
        with faults.at("shape"):
            counts = _default_shape(record) if shape is None else _read_shape(shape, mesh.cell_dim)
        faults.raise_any()
        columns = sum(mesh.dim if is_vector(name) else 1 for name in names)
        _require_memory(len(times) * columns, record.basis.size if ugrid else math.prod(counts))

    layout = _on_mesh(record) if ugrid else _on_grid(record, counts)
    dims, variables = ("time", *layout.sizes), dict(layout.topology)
    for name in names:
        levels = np.array([layout.sample(name, time) for time in times])
        parts = np.moveaxis(levels.reshape(len(times), *layout.sizes.values(), -1), -1, 0)
        for (key, words), values in zip(_components(solution, name), parts, strict=True):
            attributes = {"long_name": words, "source": _SOURCE} | layout.attributes
            variables[key] = (dims, values, attributes)
    time = ("time", times, {"long_name": "model time", "units": "1", "axis": "T"})
    cost = {f"cost_{part}": value for part, value in solution.cost._asdict().items()}
    notes = {"Conventions": "CF-1.11" + " UGRID-1.0" * ugrid, "source": _SOURCE}
    notes |= {"status": solution.status, "cost": solution.cost.total, **cost}
    dataset = xarray.Dataset(variables, {"time": time} | layout.coordinates, notes)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None  # CF allows no missing coordinates.
    return dataset


def _components(solution: Result, field: str) -> list[tuple[str, str]]:
    """Return the name and the description of each variable that a field becomes."""
    mesh, population = solution.record.basis.mesh, field.partition("_")[2]
    words = title(solution, field) + f" of the population {population}" * bool(population)
    if not is_vector(field):
        return [(field, words)]
    ways = (
        ["eastward", "northward"]
        if _in_degrees(mesh)
        else [f"along {a}" for a in "xyz"[: mesh.dim]]
    )
    return [(f"{field}_{axis}", f"{words}, {way}") for axis, way in zip("xyz", ways, strict=False)]


def _in_degrees(mesh: MeshData) -> bool:
    return mesh.projection is not None or bool(mesh.radius)


def _read_shape(shape: Any, dim: int) -> tuple[int, ...]:
    counts = checks.each(checks.count(2))(shape)
    if len(counts) not in (1, dim):
        raise checks.wrong(f"a number of points{', or those along x and y' * (dim - 1)}", shape)
    return counts * (dim // len(counts))


def _periodic(mesh: MeshData) -> Array:
    """Tell for each axis whether the two ends of its extent are the same place."""
    if mesh.radius:
        return np.ptp(map_extent(mesh), axis=1) == 360
    spans = np.diag(np.ptp(mesh.bounds, axis=1))
    return np.array([any(np.allclose(abs(p), span) for p in mesh.periods) for span in spans])


def _default_shape(record: Record) -> tuple[int, ...]:
    """Return even spacing with about as many points inside the domain as it has nodes."""
    mesh = record.basis.mesh
    dim, lengths = mesh.cell_dim, np.ptp(mesh.bounds, axis=1)
    nodes = len(mesh.cells) * record.basis.degree**dim / (1 + (mesh.cell_type == "triangle"))
    spacing = (mesh.measure / max(nodes, _FEWEST_POINTS[dim])) ** (1 / dim)
    if mesh.radius:
        lengths = mesh.radius * np.radians(np.ptp(map_extent(mesh), axis=1))
    steps = np.maximum(np.round(lengths / spacing), 2).astype(int)
    return tuple((steps + ~_periodic(mesh)).tolist())


def _require_memory(arrays: int, points: int) -> None:
    # Finding and probing a point takes about as much as this many values.
    needed, there = 8 * points * (2 * arrays + 100), machine_memory()
    if needed > there:
        raise InputError(
            f"the dataset needs {needed / 1e9:.3g} GB, and there are {there / 1e9:.3g}. "
            "Ask for fewer times or fields, or a smaller shape"
        )


def _axes(mesh: MeshData) -> list[dict[str, str]]:
    if not _in_degrees(mesh):
        return [{"long_name": letter} for letter in "xyz"[: mesh.dim]]
    return [
        {"standard_name": "longitude", "units": "degrees_east"},
        {"standard_name": "latitude", "units": "degrees_north"},
    ]


def _on_grid(record: Record, counts: tuple[int, ...]) -> _Layout:
    mesh = record.basis.mesh
    ticks = [
        np.linspace(low, high, count, endpoint=not periodic)
        for (low, high), count, periodic in zip(_extent(mesh), counts, _periodic(mesh), strict=True)
    ]
    places = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(ticks))
    coordinates = {
        letter: (letter, values, attributes | {"axis": letter.upper()})
        for letter, values, attributes in zip("xy", ticks, _axes(mesh), strict=False)
    }
    sizes = dict(reversed(list(zip("xy", counts, strict=False))))
    return _Layout(sizes, Places(record, places), coordinates, {}, {})


def _extent(mesh: MeshData) -> Array:
    """Return the range of each axis. A pole in the domain lies beyond all of its nodes."""
    if mesh.radius:
        return map_extent(mesh)
    if mesh.projection is None or Chart(mesh).degrees:
        return mesh.extent
    east, (south, north) = mesh.projection.longitude, mesh.extent[1]
    return np.array([(east - 180, east + 180), (south, 90) if north > -south else (-90, north)])


def _on_mesh(record: Record) -> _Layout:
    mesh = record.basis.mesh
    lattice = Lattice(record, max(record.basis.degree, mesh.order))
    places = mesh.to_places(Chart(mesh).to_plane(lattice.points))
    places = to_degrees(places) if mesh.radius else places

    def sample(field: str, t: float) -> Array:
        values = lattice(field, t)
        return east_north(places, values) if mesh.radius and values.ndim > 1 else values

    coordinates = {
        f"node_{letter}": ("node", values, attributes)
        for letter, values, attributes in zip("xyz", places.T, _axes(mesh), strict=False)
    }
    part = "edge" if mesh.dim == 1 else "face"
    role, table = f"{part}_node_connectivity", f"{part}_nodes"
    description = {
        "cf_role": "mesh_topology",
        "topology_dimension": np.int32(mesh.cell_dim),
        "node_coordinates": " ".join(coordinates),
        f"{part}_dimension": part,
        role: table,
    }
    numbering = {"cf_role": role, "start_index": np.int32(0)}
    topology = {
        "mesh": ((), np.int32(0), description),
        table: ((part, "corner"), lattice.pieces.astype(np.int32), numbering),
    }
    where = {"mesh": "mesh", "location": "node"}
    return _Layout({"node": len(places)}, sample, coordinates, topology, where)
