"""The mesh of a NetCDF file by the UGRID conventions, of FVCOM's output, or of a Selafin file."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats import netcdf
from femfg.mesh.formats.netcdf import AXIS, kind, positions, text
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import AGAIN
from femfg.mesh.raw import Fault, RawMesh
from femfg.mesh.units import coordinates_of

_MOST_VALUES, _MOST_STEPS = 10_000_000, 1000
"""A model's output over time is left in the file where it is larger than this."""


class Topology:
    """A 2D mesh in a decoded xarray Dataset.

    ``axes`` are the nodes' x and y, and perhaps z. ``lonlat`` are their longitudes and latitudes,
    if the file has these too.
    """

    def __init__(self, data: Any, variable: Any) -> None:
        self.data = data
        self.variable = variable
        self.axes = self.named("node_coordinates")
        if len(self.axes) < 2 or any(axis.ndim != 1 for axis in self.axes):
            raise Fault("its UGRID node_coordinates must name two lists, of x and of y")
        self.axes[:2] = sorted(self.axes[:2], key=lambda axis: AXIS.get(kind(axis) or "") == "y")
        (self.node_dim,) = self.axes[0].dims
        beside = [data[k] for k, v in data.variables.items() if v.dims == (self.node_dim,)]
        found = {kind(v): v for v in [*beside[::-1], *self.axes] if kind(v) and np.ptp(v.values)}
        self.lonlat = [found["lon"], found["lat"]] if {"lon", "lat"} <= set(found) else None

    def named(self, role: str) -> list[Any]:
        names = text(self.variable, role).split()
        if missing := [name for name in names if name not in self.data.variables]:
            raise Fault(f"its UGRID {role} is '{missing[0]}', but it has no such variable")
        return [self.data[name] for name in names]

    def connectivity(self, part: str) -> tuple[Array, str]:
        """Return rows of nodes that count from 0, with -1 for none, and the rows' dimension."""
        table = self.named(f"{part}_node_connectivity")[0]
        along = text(self.variable, f"{part}_dimension")
        count = self.axes[0].size
        nodes = netcdf.valid_values(table, table.name)
        if nodes.ndim != 2:
            raise Fault(f"its UGRID connectivity '{table.name}' is not a table")
        # Files with the corners first do not always say so.
        turned = along == table.dims[1] if along else len(nodes) <= 4 and nodes.shape[1] > 8
        valid = nodes[nodes >= 0]
        start = float(text(table, "start_index") or valid.max(initial=0) == count)
        nodes = np.where(nodes >= start, np.minimum(nodes - start, count), -1).astype(int)
        if start == 1 and (valid == 0).any() and valid.max() < count:
            raise Fault(f"'{table.name}' counts from 0, but its start_index is 1. Correct that")
        return (nodes.T if turned else nodes), table.dims[int(turned)]


def topologies(data: Any) -> list[Topology]:
    """Return the 2D meshes of a decoded dataset. FVCOM's is known by the names of its parts."""
    import xarray

    found = [data[k] for k, v in data.variables.items() if text(v, "face_node_connectivity")]
    if not found and "nv" in data.variables and {"node", "nele"} <= set(data.dims):
        spherical = "x" not in data.variables or not np.ptp(data["x"].values)
        spherical |= text(data, "CoordinateSystem").lower() in ("georeferenced", "spherical")
        said = {"face_node_connectivity": "nv", "face_dimension": "nele"}
        said["node_coordinates"] = "lon lat" if spherical else "x y"
        found = [xarray.DataArray(0, attrs=said)]
    return [Topology(data, variable) for variable in found]


def read_ugrid(path: Path, lonlat: bool) -> RawMesh:
    """Read the 2D topology, the variables on its nodes, and integer ones on faces and edges."""
    try:
        with netcdf.open_dataset(path) as data:
            return _read(netcdf.decoded(data), lonlat)
    except (OSError, RuntimeError, AttributeError, KeyError) as error:
        raise Fault(f"the NetCDF or HDF5 file is damaged ({error}). {AGAIN}") from None


def _read(data: Any, lonlat: bool) -> RawMesh:
    if len(planes := topologies(data)) > 1:
        names = " and ".join(str(plane.variable.name) for plane in planes)
        raise Fault(f"it holds the UGRID meshes {names}. Save one mesh in each file")
    if not planes and any(text(v, "cf_role") == "mesh_topology" for v in data.variables.values()):
        raise Fault("no 2D cells: its UGRID topology has no face_node_connectivity")
    if not planes:
        raise Fault(
            "this NetCDF or HDF5 file holds no UGRID mesh: no variable has cf_role = "
            '"mesh_topology". Gridded data are a field, { file = ..., variable = ... }, which '
            "femfg data describes. The data of an XDMF mesh are read by naming its .xdmf file"
        )
    (topology,) = planes
    axes = (lonlat and topology.lonlat) or topology.axes
    x = axes[0]
    mapping = netcdf.grid_mapping(data, x, topology.variable, *data.variables.values())
    stated = coordinates_of(mapping) if mapping else None
    if not netcdf.is_projected(x) and (kind(x) == "lon" or text(x, "units")[:3] in ("deg", "rad")):
        stated = "lonlat"
    elif netcdf.is_projected(x) and lonlat:
        raise Fault(f"its '{x.name}' is projected or rotated, so it is no longitude")
    elif (unit := netcdf.length_unit(x)) and (stated in (None, "lonlat") or unit[0] == "k"):
        stated = unit
    # Beside angles, a third coordinate is a height, and stays point data.
    axes = axes[: 2 if lonlat or stated == "lonlat" else 3]
    raw = RawMesh(np.column_stack([positions(axis) for axis in axes]), coordinates=stated)
    _add_node_data(raw, data.drop_vars([axis.name for axis in axes[:2]]), topology.node_dim)

    blocks: list[TaggedBlock] = []
    meanings: dict[str, str] = {}
    for part, shape in (("face", "polygon"), ("boundary", "line"), ("edge", "line")):
        if not topology.named(f"{part}_node_connectivity"):
            continue
        nodes, along = topology.connectivity(part)
        marks = [data[k] for k, v in data.variables.items() if v.dims == (along,) and _is_marker(v)]
        tags = {
            v.name: np.nan_to_num(netcdf.valid_values(v, v.name), nan=-1).astype(np.int64)
            for v in marks
        }
        meanings |= {key: word for v in marks for key, word in _meanings(v).items()}
        sizes = (nodes >= 0).sum(axis=1)
        for size in np.unique(sizes[sizes > 0]) if shape == "polygon" or tags else ():
            rows = nodes[sizes == size]
            own = {name: values[sizes == size] for name, values in tags.items()}
            blocks.append((shape, rows[rows >= 0].reshape(-1, size), own))
    add_tagged(raw, blocks, meanings)
    return raw


def _is_marker(variable: Any) -> bool:
    stated = text(variable, "location") or text(variable, "flag_values")
    whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    return (
        bool(stated) and whole and not (text(variable, "cf_role") + text(variable, "scale_factor"))
    )


def _meanings(variable: Any) -> dict[str, str]:
    values = re.findall(r"-?\d+", text(variable, "flag_values"))
    pairs = zip(values, text(variable, "flag_meanings").split(), strict=False)
    return {f"{variable.name}={value}": word for value, word in pairs}


def _add_node_data(raw: RawMesh, data: Any, along: str) -> None:
    for name, variable in data.variables.items():
        if along not in variable.dims or variable.dtype.kind not in "fiu":
            continue
        steps = variable.size // len(raw.points)
        small = steps <= _MOST_STEPS and variable.size <= _MOST_VALUES and variable.ndim == 2
        if (steps == 1 or small) and not text(variable, "cf_role"):
            values = np.moveaxis(
                netcdf.valid_values(variable, name), variable.dims.index(along), -1
            )
            for step, row in enumerate(values.reshape(steps, len(raw.points))):
                raw.add_point_data(name + f"@{step}" * (steps > 1), row)
