"""XDMF files as DOLFINx, DOLFIN and meshio write them.

meshio is not used: it reads only files with a single grid, and DOLFINx adds one for each tag set.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import parse_xml
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, RawMesh

# Each kind, with its code in a mixed topology and its names.
_TOPOLOGIES = {
    "point": (1, "polyvertex"),
    "line": (2, "polyline"),
    "line3": (34, "edge_3"),
    "polygon": (3, "polygon"),
    "triangle": (4, "triangle"),
    "triangle6": (36, "triangle_6", "tri_6"),
    "quad": (5, "quadrilateral"),
    "quad8": (37, "quadrilateral_8", "quad_8"),
    "quad9": (35, "quadrilateral_9", "quad_9"),
}
_MOST_REFERENCES = 20
_KINDS = {alias: kind for kind, aliases in _TOPOLOGIES.items() for alias in aliases}


def read_xdmf(path: Path, content: bytes) -> RawMesh:
    """Read the mesh, with the tags and point data of all grids that share its nodes."""
    root = parse_xml(content)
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
        topology = grid.find("Topology")
        if topology is None and any(values.dtype.kind in "iu" for values in data.values()):
            topology = document.included_topology(grid)
        if topology is not None:
            for kind, nodes, rows in _cells(document.followed(topology), document):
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
        geometry = self.followed(geometry)
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("XY", "XYZ"):
            return self.array(geometry[0]).astype(float).reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([self.array(item).astype(float).ravel() for item in geometry])
        raise Fault(f"no 2D cells: the geometry has type {layout}, and not XY or XYZ")

    def included_topology(self, grid: Element) -> Element:
        """Follow the XInclude by which a grid borrows its cells from another."""
        for include in grid.findall("{*}include"):
            pointer = re.sub(r"^xpointer\((.*)\)$", r"\1", include.get("xpointer", "").strip())
            pointer = re.sub(r"\*\[[^]]*self::Topology[^]]*]$", "Topology", pointer)
            for found in [] if include.get("href") else self._find(pointer):
                if found.tag == "Topology":
                    return found
        raise Fault(
            f"the grid '{grid.get('Name', '')}' has tags, but no Topology in this file that they "
            "belong to. Write its Topology into the grid"
        )

    def _find(self, pointer: str) -> list[Element]:
        above = Element("above")
        above.append(self._root)
        try:
            return above.findall(f".{pointer}")
        except (SyntaxError, KeyError):
            return []

    def followed(self, element: Element) -> Element:
        """Return the element for which one with a Reference stands."""
        for _ in range(_MOST_REFERENCES):
            if not (reference := element.get("Reference")):
                return element
            target = (element.text or "").strip() if reference == "XML" else reference
            if not (found := self._find(target)):
                raise Fault(f"the file is damaged: it refers to {target}, which it does not hold")
            element = found[0]
        raise Fault("the file is damaged: its references run in a circle")

    def array(self, item: Element) -> Array:
        item = self.followed(item)
        if (kind := item.get("ItemType", "Uniform")).lower() == "hyperslab":
            start, stride, count = self._stored(item[0]).astype(np.int64).reshape(3, -1)
            part = self._stored(item[1])[tuple(map(slice, start, start + stride * count, stride))]
            if part.shape != tuple(count):
                raise Fault("the file is damaged: a HyperSlab reaches beyond its array")
            return part.reshape([n for n in part.shape if n > 1] or [1])
        if kind.lower() != "uniform":
            raise Fault(f"XDMF data items of type '{kind}' are not read. Save plain arrays")
        return self._stored(item)

    def _stored(self, item: Element) -> Array:
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        if form == "HDF":
            import h5py

            name, _, dataset = text.rpartition(":")
            try:
                with h5py.File(self._beside(name), "r") as file:
                    return np.asarray(file[dataset])
            except (OSError, KeyError) as error:
                state = "cut off" if "truncated" in str(error) else "damaged"
                raise Fault(f"its data file {name} is {state}: {error}") from None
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
            width = 1 if number.endswith("char") else item.get("Precision", "4")
            skip = int(item.get("Seek", 0))
            values = np.fromfile(self._beside(text), f"{endian}{letter}{width}", offset=skip)
        shape = [int(count) for count in item.get("Dimensions", str(len(values))).split()]
        if len(values) < (size := math.prod(shape)):
            state = "the file is damaged" if form == "XML" else f"its data file {text} is cut off"
            raise Fault(f"{state}: {len(values)} numbers for an array of {shape}")
        return (values if form == "XML" else values[:size]).reshape(shape)

    def _beside(self, name: str) -> Path:
        if not (path := self._folder / name).is_file():
            raise Fault(f"its data file {path} is missing. Copy it along with the XDMF file")
        return path


def _kind(alias: str | int) -> str:
    if alias in _KINDS:
        return _KINDS[alias]
    if alias in (6, 7, 8, 9) or str(alias).startswith(("tet", "hex", "wedge", "pyramid", "3d")):
        raise Fault(VOLUME)
    if str(alias).startswith("2d"):
        raise Fault(f"it is a structured grid, of XDMF type '{alias}'. Save it as VTU")
    raise Fault(f"it has cells of XDMF type '{alias}'. {HIGH_ORDER}")


def _cells(topology: Element, document: _Document) -> Iterator[tuple[str, Array, Array]]:
    """Yield each kind of element, its nodes, and its rows in the cell data."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    kind = name if name == "mixed" else _kind(name)
    numbers = document.array(topology[0]).astype(np.int64)
    base = int(topology.get("BaseOffset", 0))
    if kind != "mixed":
        listed_width = numbers.shape[-1] if numbers.ndim > 1 or kind == "polygon" else 2
        stated = int(topology.get("NodesPerElement") or listed_width)
        width = stated if kind in ("line", "polygon") else NODES[kind]
        nodes = numbers.reshape(-1, width) - base
        for start in range(width - 1 if kind == "line" else 1):  # A line may be a chain.
            yield kind, nodes[:, start : start + NODES.get(kind, width)], np.arange(len(nodes))
        return
    listed, position, row = numbers.ravel().tolist(), 0, 0
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    while position < len(listed):
        kind = _kind(listed[position])
        if kind in ("point", "line", "polygon"):  # These give their number of nodes.
            length, position = listed[position + 1], position + 2
        else:
            length, position = NODES[kind], position + 1
        width = NODES.get(kind, length)
        if not 0 < width <= length <= len(listed) - position:
            raise Fault("the file is damaged: its mixed topology does not add up")
        links = range(position, position + length - width + 1)  # A line may be a chain.
        found.setdefault((kind, width), []).extend((start, row) for start in links)
        position, row = position + length, row + 1
    for (kind, width), entries in found.items():
        starts, rows = np.array(entries).T
        yield kind, numbers.ravel()[np.add.outer(starts, np.arange(width))] - base, rows
