"""PLY and STL files. meshio misreads PLY's unsigned types, and its properties in other orders."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import AGAIN
from femfg.mesh.raw import Fault, RawMesh

_TYPES = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"}
_TYPES |= {"float": "f", "double": "d"}
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(content: bytes) -> RawMesh:
    if len(content) == 84 + _FACET.itemsize * int.from_bytes(content[80:84], "little"):
        points = np.frombuffer(content, _FACET, offset=84)["corners"].astype(float)
    elif re.search(rb"(?i)^\s*end ?solid[^\n]*[\s\0\x1a]*\Z", content[-4096:], re.MULTILINE):
        points = np.array(re.findall(rb"(?i)vertex\s+(\S+)\s+(\S+)\s+(\S+)", content), dtype=float)
    else:
        raise Fault(f"the stl file is cut off, or in another format. {AGAIN}")
    points, first, nodes = np.unique(points.reshape(-1, 3), True, True, axis=0)
    raw = RawMesh(points[np.argsort(first)])
    raw.add("triangle", np.argsort(np.argsort(first))[nodes].reshape(-1, 3), {})
    return raw


def read_ply(content: bytes) -> RawMesh:
    """Read the vertices with their data, and the faces with their integer labels."""
    try:
        elements = dict(_elements(content))
        vertices = elements["vertex"]
        axes = [vertices.pop(name) for name in ("x", "y", "z")[: 2 + ("z" in vertices)]]
    except struct.error:
        raise Fault(f"the ply file is cut off before its last face. {AGAIN}") from None
    except KeyError as error:
        raise Fault(f"the ply file is damaged: its header has no usable {error}") from None
    raw = RawMesh(np.array(axes, dtype=float).T)
    for name, values in vertices.items():
        if not isinstance(next(iter(values), None), tuple):
            raw.add_point_data(name, np.array(values))
    faces = elements.get("face", {})
    corners = faces.get("vertex_indices", faces.get("vertex_index", []))
    labels = {k: np.array(v) for k, v in faces.items() if v and isinstance(v[0], int)}
    blocks: list[TaggedBlock] = []
    sizes = list(map(len, corners))
    for _, same in groupby(sorted(range(len(sizes)), key=sizes.__getitem__), sizes.__getitem__):
        rows = list(same)
        nodes = np.array([corners[row] for row in rows], dtype=np.int64)
        blocks.append(("polygon", nodes, {name: values[rows] for name, values in labels.items()}))
    add_tagged(raw, blocks)
    return raw


def _elements(content: bytes) -> Iterator[tuple[str, dict[str, list]]]:
    """Yield each element's name, and the values of its properties. A list is a tuple."""
    head, body, *_ = *re.split(rb"end_header[ \t]*\r?\n", content, maxsplit=1), None
    if body is None:
        raise Fault(f"the ply file is cut off inside its header, or in another format. {AGAIN}")
    text = re.sub(r"(?m)^\s*(comment|obj_info).*", "", head.decode("latin-1"))
    order = "<" if "little_endian" in text else ">" if "big_endian" in text else ""
    words, position = iter([] if order else body.split()), 0

    def take(kind: str, count: int = 1) -> tuple:
        nonlocal position
        code = _TYPES.get(kind) or np.dtype({"int64": "q", "uint64": "Q"}.get(kind, kind)).char
        if order:
            start, position = position, position + count * struct.calcsize(order + code)
            return struct.unpack_from(f"{order}{count}{code}", body, start)
        found = tuple(map(float if code in "fd" else int, islice(words, count)))
        if len(found) < count:
            raise struct.error
        return found

    for element in re.split(r"(?m)^\s*element\s", text)[1:]:
        name, count = element.split()[:2]
        properties = [line.split() for line in re.findall(r"property\s(.+)", element)]
        columns: dict[str, list] = {said[-1]: [] for said in properties}
        for _ in range(int(count) if properties else 0):
            for *kind, key in properties:
                listed = kind[0] == "list"
                columns[key].append(take(kind[2], *take(kind[1])) if listed else take(kind[0])[0])
        yield name, columns
