"""Wavefront OBJ files, whose groups and objects become regions and named lines.

meshio is not used: it fails on texture coordinates and normals that are not one to a vertex, and
misreads numbers that count from the end.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from femfg.mesh.raw import Fault, RawMesh


def read_obj(text: str) -> RawMesh:
    points: list[tuple[float, float, float]] = []
    elements: dict[tuple[str, int, tuple[str, ...]], list[list[int]]] = {}
    names: dict[str, list[str]] = {"o": [], "g": []}
    for number, line in enumerate(text.replace("\\\n", " ").split("\n"), start=1):
        key, *words = line.partition("#")[0].split() or [""]
        try:
            if key == "v":
                x, y, z = map(float, words[:3])
                points.append((x, y, z))
            elif key in names:
                names[key] = words
            elif key in ("f", "l"):
                listed = (int(word.partition("/")[0]) for word in words)
                nodes = [n - 1 if n >= 0 else len(points) + n for n in listed]
                rows = [nodes] if key == "f" else [list(pair) for pair in pairwise(nodes)]
                kind = ("polygon", len(nodes)) if key == "f" else ("line", 2)
                elements.setdefault((*kind, (*names["o"], *names["g"])), []).extend(rows)
        except ValueError:
            raise Fault(f"the OBJ file is damaged: line {number} reads {line[:70]!r}") from None
    raw = RawMesh(np.array(points).reshape(-1, 3))
    for (kind_name, _, groups), members in elements.items():
        raw.add(kind_name, np.array(members), dict.fromkeys(groups, np.arange(len(members))))
    return raw
