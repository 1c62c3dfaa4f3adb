"""The XML files of legacy DOLFIN.

meshio is not used: it drops the markers of the mesh's <domains>, and all those of facets.
"""

from __future__ import annotations

import glob
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import parse_xml
from femfg.mesh.formats.zipped import unzipped
from femfg.mesh.graph import pair_keys
from femfg.mesh.raw import VOLUME, Fault, RawMesh

# DOLFIN's own order of a cell's corners, as ours, and the corners of each of its edges.
_CELLS = {
    "triangle": ([0, 1, 2], [[1, 2], [0, 2], [0, 1]]),
    "quadrilateral": ([0, 1, 3, 2], [[0, 1], [2, 3], [0, 2], [1, 3]]),
}
_UNMARKED = 2.0**32 - 1


def read_dolfin(path: Path, content: bytes) -> RawMesh:
    """Read a mesh with its markers, and those that dolfin-convert puts in files beside it."""
    mesh = parse_xml(content).find("mesh")
    if mesh is None:
        raise Fault(
            "this DOLFIN XML file holds markers or values, but no mesh. Give the mesh's file"
        )
    if (shape := mesh.get("celltype", "")) not in _CELLS:
        raise Fault(VOLUME if "hedron" in shape else f"no 2D cells: they have the type '{shape}'")
    order, sides = _CELLS[shape]
    axes = "xyz" if mesh.get("dim") == "3" else "xy"
    raw = RawMesh(_indexed(mesh.find("vertices"), list(axes), float))
    cells = _indexed(mesh.find("cells"), [f"v{n}" for n in range(len(order))], np.int64)
    # DOLFIN sorts a triangle's corners before it counts the edges.
    edges = (np.sort(cells, axis=1) if shape == "triangle" else cells)[:, sides]

    roots, stem = {"": mesh}, path.name.removesuffix(".gz").removesuffix(".xml")
    for part in ("physical_region", "facet_region"):
        for file in sorted(path.parent.glob(f"{glob.escape(stem)}_{part}.xml*"))[:1]:
            try:
                roots[part] = parse_xml(unzipped(file.read_bytes()))
            except Fault as fault:
                raise Fault(f"its markers in {file.name}: {fault}") from None
    blocks: list[TaggedBlock] = [("polygon", cells[:, order], {})]
    for part, root in roots.items():
        for marks in (*root.iter("mesh_value_collection"), *root.iter("mesh_function")):
            dim, name = marks.get("dim"), part or marks.get("name", "domains")
            if dim not in ("1", "2") or marks.get("type") not in ("uint", "int", "size_t"):
                continue
            if marks.tag == "mesh_value_collection":
                cell, side, values = _table(marks, ["cell_index", "local_entity", "value"], float).T
                at = cell.astype(int), side.astype(int)
                nodes = cells[at[0]][:, order] if dim == "2" else edges[at]
            else:
                values = _indexed(marks, ["value"], float)[:, 0]
                nodes = cells[:, order] if dim == "2" else _numbered(raw, edges, values)
                if len(nodes) not in (0, len(values)):
                    raise Fault(f"its markers '{name}' belong to another mesh")
            marked = np.flatnonzero(values[: len(nodes)] < _UNMARKED)
            tags = {name: values[marked].astype(np.int64)}
            blocks.append(("polygon" if dim == "2" else "line", nodes[marked], tags))
    add_tagged(raw, blocks)
    return raw


def _table(parent: Element | None, keys: list[str], kind: type) -> Array:
    if parent is None:
        raise Fault("the DOLFIN XML file is damaged: its mesh lacks <vertices> or <cells>")
    if int(parent.get("size", len(parent))) != len(parent):
        size = parent.get("size")
        raise Fault(f"the file is damaged: <{parent.tag}> lists {len(parent)} of {size} entries")
    try:
        rows = [[entry.attrib[key] for key in keys] for entry in parent]
    except KeyError as error:
        raise Fault(f"the file is damaged: an entry of <{parent.tag}> has no {error}") from None
    return np.array(rows, dtype=kind).reshape(-1, len(keys))


def _indexed(parent: Element | None, keys: list[str], kind: type) -> Array:
    """Return the entries in the order of their indices."""
    index = _table(parent, ["index"], np.int64)[:, 0]
    if not np.array_equal(np.sort(index), np.arange(len(index))):
        raise Fault("the file is damaged: its indices repeat, or do not run from 0 without gaps")
    return _table(parent, keys, kind)[np.argsort(index)]


def _numbered(raw: RawMesh, edges: Array, values: Array) -> Array:
    """Return the edges in the order that a list of their markers has, or none if it is unclear.

    The file does not hold it. Early DOLFINs count edges as the cells meet them, and later ones by
    their vertices. In the right order, the edges inside the mesh have all but no markers.
    """
    edges = edges.reshape(-1, 2)
    _, first, uses = np.unique(pair_keys(edges), return_index=True, return_counts=True)
    if len(first) != len(values):
        return edges[first]
    orders = [np.arange(len(first)), np.argsort(first)]
    inner = [np.unique(values[uses[order] == 2], return_counts=True)[1] for order in orders]
    strays = [counts.sum() - counts.max(initial=0) for counts in inner]
    if len(set(values)) == 1 or 2 * min(strays) < max(strays):
        return edges[first[orders[int(np.argmin(strays))]]]
    raw.warnings.append(
        "The mesh's facet markers were left out: their file does not tell which edge is which. "
        "Name the boundaries with domain.boundaries."
    )
    return edges[:0]
