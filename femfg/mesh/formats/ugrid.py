"""NetCDF files that hold a mesh by the UGRID conventions."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import AGAIN
from femfg.mesh.raw import Fault, RawMesh

MAGIC = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")
_MOST_VALUES, _MOST_STEPS = 10_000_000, 1000
"""A model's output over time is left in the file where it is larger than this."""


def read_ugrid(path: Path, head: bytes) -> RawMesh:
    """Read the 2D topology, the variables on its nodes, and integer ones on faces and edges."""
    import netCDF4

    require_whole(path, head)
    try:
        with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
            stored = sum(v.size * np.dtype(v.dtype).itemsize for v in file.variables.values())
            if head.startswith(b"CDF") and stored > path.stat().st_size:
                raise Fault(f"the NetCDF file is cut off before the end of its data. {AGAIN}")
            return _read(file.variables)
    except (OSError, RuntimeError, AttributeError) as error:
        raise Fault(f"the NetCDF or HDF5 file is damaged ({error}). {AGAIN}") from None


class _Bounded(io.FileIO):
    """A file for SciPy, which asks for as many bytes as a damaged header announces."""

    def read(self, size: int | None = -1) -> bytes:
        if len(found := super().read(min(size or 0, 2**24))) < (size or 0):
            raise ValueError("its header asks for more than the file has")
        return found


def require_whole(path: Path, head: bytes) -> None:
    """The NetCDF library would read zeros beyond the end of a classic file."""
    import h5py
    from scipy.io import netcdf_file

    try:
        if head.startswith(b"\x89HDF"):
            h5py.File(path, "r").close()
        elif head[3] != 5:
            with warnings.catch_warnings(action="ignore"), _Bounded(path) as file:
                netcdf_file(file, mmap=True).close()
    except Exception as error:
        state = "cut off" if re.search("truncated|reshape", str(error)) else "damaged"
        raise Fault(f"the NetCDF or HDF5 file is {state} ({error}). {AGAIN}") from None


def _read(variables: dict[str, Any]) -> RawMesh:
    topologies = [v for v in variables.values() if _text(v, "cf_role") == "mesh_topology"]
    planes = [v for v in topologies if _text(v, "face_node_connectivity")]
    if len(planes) > 1:
        names = " and ".join(v.name for v in planes)
        raise Fault(f"it holds the UGRID meshes {names}. Save one mesh in each file")
    if topologies and not planes:
        raise Fault("no 2D cells: its UGRID topology has no face_node_connectivity")
    if not planes:
        raise Fault(
            "this NetCDF or HDF5 file holds no UGRID mesh: no variable has cf_role = "
            '"mesh_topology". Gridded data are a field, { file = ..., variable = ... }, and the '
            "data of an XDMF mesh are read by naming its .xdmf file"
        )
    (topology,) = planes

    def named(role: str) -> list[Any]:
        if missing := [name for name in _text(topology, role).split() if name not in variables]:
            raise Fault(f"its UGRID {role} is '{missing[0]}', but it has no such variable")
        return [variables[name] for name in _text(topology, role).split()]

    axes = sorted(named("node_coordinates")[:2], key=_is_northward)
    if len(axes) != 2 or any(axis.ndim != 1 for axis in axes):
        raise Fault("its UGRID node_coordinates must name two lists, of x and of y")
    raw = RawMesh(np.column_stack([_numbers(axis) for axis in axes]))
    units = f"{_text(axes[0], 'units') or _text(axes[0], 'standard_name')}".lower()
    if units.startswith("rad"):
        raw.points = np.degrees(raw.points)
    raw.degrees = units.startswith(("deg", "longitude", "rad")) if units else None
    _add_node_data(raw, [v for v in variables.values() if v not in axes], axes[0].dimensions[0])

    blocks: list[TaggedBlock] = []
    meanings: dict[str, str] = {}
    for part, kind in (("face", "polygon"), ("boundary", "line"), ("edge", "line")):
        for table in named(f"{part}_node_connectivity")[:1]:
            nodes, along = _connectivity(table, _text(topology, f"{part}_dimension"), raw)
            marks = [v for v in variables.values() if v.dimensions == (along,) and _is_marker(v)]
            tags = {v.name: np.ma.filled(v[:].astype(np.int64), -1) for v in marks}
            meanings |= {key: word for v in marks for key, word in _meanings(v).items()}
            sizes = (nodes >= 0).sum(axis=1)
            for size in np.unique(sizes[sizes > 0]) if kind == "polygon" or tags else ():
                rows = nodes[sizes == size]
                data = {name: values[sizes == size] for name, values in tags.items()}
                blocks.append((kind, rows[rows >= 0].reshape(-1, size), data))
    add_tagged(raw, blocks, meanings)
    return raw


def _text(variable: Any, key: str) -> str:
    return str(variable.getncattr(key)).strip() if key in variable.ncattrs() else ""


def _numbers(variable: Any) -> Array:
    return np.asarray(np.ma.filled(variable[:].astype(float), np.nan))


def _is_northward(variable: Any) -> bool:
    words = (_text(variable, key) for key in ("standard_name", "units", "axis"))
    return bool(re.search(r"lat|north|(\b|_)y(\b|_)", " ".join([variable.name, *words]).lower()))


def _is_marker(variable: Any) -> bool:
    stated = _text(variable, "location") or _text(variable, "flag_values")
    return bool(stated) and np.dtype(variable.dtype).kind in "iu" and not _text(variable, "cf_role")


def _meanings(variable: Any) -> dict[str, str]:
    values = re.findall(r"-?\d+", _text(variable, "flag_values"))
    pairs = zip(values, _text(variable, "flag_meanings").split(), strict=False)
    return {f"{variable.name}={value}": word for value, word in pairs}


def _connectivity(table: Any, along: str, raw: RawMesh) -> tuple[Array, str]:
    """Return rows of nodes that count from 0, with -1 for none, and the rows' dimension."""
    nodes = _numbers(table)
    if nodes.ndim != 2:
        raise Fault(f"its UGRID connectivity '{table.name}' is not a table")
    # Files with the corners first do not always say so.
    turned = along == table.dimensions[1] if along else len(nodes) <= 4 and nodes.shape[1] > 8
    valid = nodes[nodes >= 0]
    start = float(_text(table, "start_index") or valid.max(initial=0) == len(raw.points))
    nodes = np.where(nodes >= start, np.minimum(nodes - start, len(raw.points)), -1).astype(int)
    if start == 1 and (valid == 0).any() and valid.max() < len(raw.points):
        raise Fault(f"'{table.name}' counts from 0, but its start_index is 1. Correct that")
    return (nodes.T if turned else nodes), table.dimensions[int(turned)]


def _add_node_data(raw: RawMesh, variables: list[Any], along: str) -> None:
    for variable in variables:
        if along not in variable.dimensions or np.dtype(variable.dtype).kind not in "fiu":
            continue
        steps = variable.size // len(raw.points)
        small = steps <= _MOST_STEPS and variable.size <= _MOST_VALUES and variable.ndim == 2
        if (steps == 1 or small) and not _text(variable, "cf_role"):
            values = np.moveaxis(_numbers(variable), variable.dimensions.index(along), -1)
            for step, row in enumerate(values.reshape(steps, len(raw.points))):
                raw.add_point_data(variable.name + f"@{step}" * (steps > 1), row)
