"""Names from the integer cell data of VTU and XDMF files."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.raw import NODES, RawMesh

_MAX_GROUPS = 1000
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "gmsh:ghost", "skfem:")

# The kind of some elements, their nodes, and their cell data.
type TaggedBlock = tuple[str, Array, dict[str, Array]]


def add_tagged(raw: RawMesh, blocks: list[TaggedBlock]) -> None:
    """Add elements, grouped by the values of their integer data.

    A group is named by its value, or by "array=value" where several arrays tag the same dimension.
    """
    for is_line in (False, True):
        chosen = [b for b in blocks if b[0] != "point" and b[0].startswith("line") == is_line]
        arrays = {
            key for block in chosen for key, values in block[2].items() if _is_tag(key, values)
        }
        for kind, nodes, data in chosen:
            groups = {}
            for key in sorted(arrays & data.keys()):
                physical = key == "gmsh:physical"
                prefix = "" if physical or len(arrays) == 1 else f"{key}="
                for value in np.unique(data[key]):
                    if value or not physical:
                        groups[f"{prefix}{value}"] = data[key].ravel() == value
            if not is_line:
                groups |= _scikit_fem_names(raw, kind, nodes, data)
            raw.add(kind, nodes, groups)


def _is_tag(key: str, values: Array) -> bool:
    if values.dtype.kind not in "iu" or values.size != len(values) or key.startswith(_BOOKKEEPING):
        return False
    # More values than that number the cells, and do not group them.
    return len(np.unique(values)) <= _MAX_GROUPS


def _scikit_fem_names(
    raw: RawMesh, kind: str, nodes: Array, data: dict[str, Array]
) -> dict[str, Array]:
    """Add scikit-fem's boundaries, which have a bit for each edge, and return its subdomains."""
    corners = NODES[kind.rstrip("689")]
    for key, bits in data.items():
        if key.startswith("skfem:b:"):
            for edge in range(corners):
                marked = (bits.ravel().astype(np.int64) >> edge) & 1 > 0
                raw.add("line", nodes[:, [edge, (edge + 1) % corners]], {key[8:]: marked})
    return {key[8:]: flags.ravel() > 0 for key, flags in data.items() if key.startswith("skfem:s:")}
