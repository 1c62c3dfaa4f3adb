"""XDMF files as DOLFINx, DOLFIN and meshio write them.

meshio is not used: it reads only files with a single grid, and DOLFINx adds one for each tag set.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, RawMesh

# Each kind, with its code in a mixed topology and its names.
_TOPOLOGIES = {
    "point": (1, "polyvertex"),
    "line": (2, "polyline"),
    "line3": (34, "edge_3"),
    "triangle": (4, "triangle"),
    "triangle6": (36, "triangle_6", "tri_6"),
    "quad": (5, "quadrilateral"),
    "quad8": (37, "quadrilateral_8", "quad_8"),
    "quad9": (35, "quadrilateral_9", "quad_9"),
}
_KINDS = {alias: kind for kind, aliases in _TOPOLOGIES.items() for alias in aliases}


def read_xdmf(path: Path, content: bytes) -> RawMesh:
    """Read the mesh, with the tags and point data of all grids that share its nodes."""
    try:
        root = fromstring(content.lstrip())
    except ParseError as error:
        raise Fault(f"the file is cut off or damaged: its XML stops at {error}") from None
    document = _Document(root, path.parent)
    geometries = [document.points(geometry) for geometry in root.iter("Geometry")]
    if not geometries:
        raise Fault("no 2D cells: no grid has a Geometry")
    if any(not np.array_equal(other, geometries[0], equal_nan=True) for other in geometries[1:]):
        raise Fault("it holds several meshes with different nodes. Save one mesh in each file")

    raw = RawMesh(geometries[0])
    blocks: list[TaggedBlock] = []
    series: dict[str, list[Array]] = {}
    for grid in root.iter("Grid"):
        data = {}
        for attribute in grid.findall("Attribute"):
            name, centre = attribute.get("Name", "data"), attribute.get("Center", "Node")
            if centre == "Node":
                series.setdefault(name, []).append(document.array(attribute[0]))
            elif centre == "Cell":
                data[name] = document.array(attribute[0])
        if (topology := grid.find("Topology")) is not None:
            for kind, nodes, rows in _cells(topology, document.array(topology[0])):
                blocks.append((kind, nodes, {name: values[rows] for name, values in data.items()}))
    add_tagged(raw, blocks)
    for name, steps in series.items():
        for step, values in enumerate(steps):
            if not name.startswith("gmsh:"):
                raw.add_point_data(name if len(steps) == 1 else f"{name}@{step}", values)
    return raw


class _Document:
    """Reads data items, which are inline or in files next to the XML."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root, self._folder = root, folder

    def points(self, geometry: Element) -> Array:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("XY", "XYZ"):
            return self.array(geometry[0]).astype(float).reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([self.array(item).astype(float).ravel() for item in geometry])
        raise Fault(f"no 2D cells: the geometry has type {layout}, and not XY or XYZ")

    def array(self, item: Element) -> Array:
        if reference := item.get("Reference"):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.findall(target.removeprefix("/Xdmf/"))[0]
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        if form == "HDF":
            import h5py

            name, _, dataset = text.rpartition(":")
            try:
                with h5py.File(self._beside(name), "r") as file:
                    return np.asarray(file[dataset])
            except (OSError, KeyError) as error:
                raise Fault(f"its data file {name} is cut off or damaged: {error}") from None
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        letter = {"float": "f", "uint": "u", "uchar": "u"}.get(number, "i")
        if form == "XML":
            values = np.array(text.split(), dtype=float)
            # DOLFINx does not say that its tags are integers.
            untyped = not {"NumberType", "DataType"} & item.attrib.keys()
            if letter != "f" or (untyped and not set(text) & set(".eEnN")):
                values = values.astype(np.int64)
        else:
            endian = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            size = 1 if number.endswith("char") else item.get("Precision", "4")
            skip = int(item.get("Seek", 0))
            values = np.fromfile(self._beside(text), f"{endian}{letter}{size}", offset=skip)
        shape = [int(count) for count in item.get("Dimensions", str(len(values))).split()]
        if len(values) < np.prod(shape):
            raise Fault(f"the data are cut off: {len(values)} numbers for an array of {shape}")
        return (values if form == "XML" else values[: np.prod(shape)]).reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise Fault(f"its data file {path} is missing. Copy it along with the XDMF file")
        return path


def _kind(alias: str | int) -> str:
    if alias in _KINDS:
        return _KINDS[alias]
    if alias in (6, 7, 8, 9) or str(alias).startswith(("tet", "hex", "wedge", "pyramid", "3d")):
        raise Fault(VOLUME)
    raise Fault(f"it has cells of XDMF type '{alias}'. {HIGH_ORDER}")


def _cells(topology: Element, numbers: Array) -> Iterator[tuple[str, Array, Array]]:
    """Yield each kind of element, its nodes, and its rows in the cell data."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = numbers.astype(np.int64).ravel()
    base = int(topology.get("BaseOffset", 0))
    if name != "mixed":
        nodes = numbers.reshape(-1, NODES[_kind(name)]) - base
        yield _kind(name), nodes, np.arange(len(nodes))
        return
    listed, position, row = numbers.tolist(), 0, 0
    found: dict[str, list[tuple[int, int]]] = {}
    while position < len(listed):
        kind = _kind(listed[position])
        position += 1
        count = 1
        if kind in ("point", "line"):  # These give their number of nodes, and may be chains.
            count, position = max(listed[position] - NODES[kind] + 1, 1), position + 1
        if position + count - 1 + NODES[kind] > len(listed):
            raise Fault("the data are cut off inside the mixed topology")
        found.setdefault(kind, []).extend((position + k, row) for k in range(count))
        position, row = position + count - 1 + NODES[kind], row + 1
    for kind, entries in found.items():
        starts, rows = np.array(entries).T
        yield kind, numbers[np.add.outer(starts, np.arange(NODES[kind]))] - base, rows
