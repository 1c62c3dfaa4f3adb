"""Names from the integer cell data of a file."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.raw import NODES, RawMesh

_MAX_GROUPS = 1000
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "gmsh:ghost", "skfem:")

# The kind of some elements, their nodes, and their cell data.
type TaggedBlock = tuple[str, Array, dict[str, Array]]


def add_tagged(
    raw: RawMesh, blocks: list[TaggedBlock], meanings: dict[str, str] | None = None
) -> None:
    """Add elements, grouped by the values of their integer data.

    A group is named by its value, or by "array=value" where several arrays tag the same dimension.
    ``meanings`` maps "array=value" to a better name.
    """
    for is_line in (False, True):
        chosen = [b for b in blocks if b[0] != "point" and b[0].startswith("line") == is_line]
        keys = {key for _, _, data in chosen for key in data}
        arrays = {k for k in keys if _is_tag(k, [data[k] for _, _, data in chosen if k in data])}
        for kind, nodes, data in chosen:
            groups = {}
            for key in sorted(arrays & data.keys()):
                physical = key == "gmsh:physical"
                prefix = "" if physical or len(arrays) == 1 else f"{key}="
                for value, rows in grouped(data[key]).items():
                    if value != "0" or not physical:
                        groups[(meanings or {}).get(f"{key}={value}", prefix + value)] = rows
            if not is_line:
                groups |= _scikit_fem_names(raw, kind, nodes, data)
            raw.add(kind, nodes, groups)


def grouped(values: Array) -> dict[str, Array]:
    """Return the rows that hold each of some whole numbers, under that number as a name."""
    order = np.argsort(values.ravel(), kind="stable")
    found, starts = np.unique(values.ravel()[order], return_index=True)
    return dict(zip(map(str, found), np.split(order, starts[1:]), strict=False))


def _is_tag(key: str, parts: list[Array]) -> bool:
    if key.startswith(_BOOKKEEPING) or any(
        values.dtype.kind not in "iu" or values.size != len(values) for values in parts
    ):
        return False
    # More values than that number the cells, and do not group them.
    return len(np.unique(np.concatenate(parts, axis=None))) <= _MAX_GROUPS


def _scikit_fem_names(
    raw: RawMesh, kind: str, nodes: Array, data: dict[str, Array]
) -> dict[str, Array]:
    """Add scikit-fem's boundaries, which have a bit for each edge, and return its subdomains."""
    corners = NODES.get(kind.rstrip("689"), 0)
    for key, bits in data.items():
        if key.startswith("skfem:b:"):
            for edge in range(corners):
                marked = (bits.ravel().astype(np.int64) >> edge) & 1 > 0
                raw.add("line", nodes[:, [edge, (edge + 1) % corners]], {key[8:]: marked})
    return {key[8:]: flags.ravel() > 0 for key, flags in data.items() if key.startswith("skfem:s:")}
