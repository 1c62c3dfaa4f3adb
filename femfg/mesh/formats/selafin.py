"""TELEMAC's Selafin files: Fortran records of either byte order and precision."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.text import AGAIN, decoded
from femfg.mesh.raw import Fault

MAGIC = re.compile(rb"\0\0\0P.{80}\0\0\0P|P\0\0\0.{80}P\0\0\0", re.DOTALL)


def as_ugrid(path: Path) -> Any:
    """Return a file as an xarray Dataset by the UGRID conventions. Its values stay on the disk.

    The prisms of a 3D file become its triangles and a dimension "plane", from the bottom up.
    """
    import xarray

    content = np.memmap(path, np.uint8, "r")
    order = ">" if content[3] else "<"
    position = 0

    def record(kind: str = "i4") -> Array:
        nonlocal position
        start = position + 4
        size = int.from_bytes(content[position:start], "big" if order == ">" else "little")
        position = start + size + 4
        if position > len(content):
            raise Fault(f"the Selafin file is cut off inside its mesh. {AGAIN}")
        if (content[start - 4 : start] != content[position - 4 : position]).any():
            raise ValueError(f"a Selafin record at byte {start - 4} does not end as it begins")
        return np.array(content[start : start + size]).view(order + kind)

    record()
    labels = [record("S16") for _ in range(record().sum())]
    options = record()
    clock = "s"
    if options[9] == 1 and (date := record())[:3].all():
        clock = "seconds since {}-{}-{} {}:{}:{}".format(*date)
    _, count, corners, _ = record().tolist()
    cells = record().reshape(-1, corners)
    record()
    x, y = record("u1"), record("u1")
    real = f"{order}f{len(x) // count}"
    planes = max(int(options[6]), 1)
    nodes = count // planes
    if planes > 1:
        cells = cells[: len(cells) // (planes - 1), : corners // 2]
    variable = [("head", "V4"), ("values", real, (planes, nodes)), ("tail", "V4")]
    step = np.dtype([("head", "V4"), ("t", real), ("tail", "V4"), ("all", variable, len(labels))])
    if (len(content) - position) % step.itemsize:
        raise Fault(f"the Selafin file is cut off inside a time step. {AGAIN}")
    steps = np.asarray(content[position:]).view(step)
    topology = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
    variables: dict[str, Any] = {
        "mesh": ((), 0, {"cf_role": "mesh_topology", "face_dimension": "face", **topology}),
        "faces": (("face", "corner"), cells.astype(np.int64), {"start_index": 1}),
        "x": ("node", x.view(real)[:nodes].astype(float) + options[2]),
        "y": ("node", y.view(real)[:nodes].astype(float) + options[3]),
        "time": ("time", steps["t"].astype(float), {"units": clock}),
    }
    for number, label in enumerate(labels if len(steps) else []):
        name, unit = (decoded(part).strip() for part in label)
        values = steps["all"]["values"][:, number]
        variables[name] = (("time", "plane", "node"), values, {"units": unit.lower()})
    data = xarray.Dataset(variables)
    return data if planes > 1 else data.isel(plane=0, missing_dims="ignore")
