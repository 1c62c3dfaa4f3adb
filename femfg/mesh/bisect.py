"""Local refinement, by bisecting longest edges. The angles stay bounded away from zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.graph import pair_keys
from femfg.mesh.reference import element, facet_corners, shape_functions
from femfg.mesh.refine import CHILDREN, refine_mesh

_HALVES = [[0, 1, 3], [0, 3, 2]]
"""The two triangles of a quadrilateral."""


def refine_cells(mesh: MeshData, marked: Array) -> tuple[MeshData, Array]:
    """Halve the edges of some cells, and as few others as keep the mesh conforming.

    Quadrilaterals become triangles first. The domain, its names, its periods and its point data
    stay as they are. Also return the old cell that holds each new one.
    """
    cells = np.arange(len(mesh.cells))
    if mesh.cell_type == "quadrilateral":
        parents = cells.repeat(2)
        halves = _split(mesh, "triangle", parents, np.tile(_HALVES, (len(cells), 1)))
        finer, within = refine_cells(halves, marked[parents])
        return finer, parents[within]
    pieces: Sequence[tuple[Array, Sequence[Array | int]]]
    if mesh.cell_type == "interval":
        pieces = [(~marked, [0, 1]), (marked, [0, 2]), (marked, [2, 1])]
    else:
        pieces = _triangles(mesh, marked)
    parents = np.concatenate([cells[chosen] for chosen, _ in pieces])
    corners = [(np.zeros_like(cells) + np.c_[np.array(n)]).T[chosen] for chosen, n in pieces]
    order = np.argsort(parents, kind="stable")
    return _split(mesh, mesh.cell_type, parents[order], np.vstack(corners)[order]), parents[order]


def _triangles(mesh: MeshData, marked: Array) -> list[tuple[Array, list[Array]]]:
    """Return each kind of child: the cells that have it, and its corners among their six nodes."""
    ends = facet_corners("triangle")
    edges = np.unique(pair_keys(mesh.vertices[:, ends]), return_inverse=True)[1].reshape(-1, 3)
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells[:, ends]], axis=2)[:, :, 0], axis=2)
    # Edge a lies opposite corner a, and has the middle node 3 + a.
    a = np.round(lengths / lengths.max(axis=1, keepdims=True), 9).argmax(axis=1)
    b, c, cells = (a + 1) % 3, (a + 2) % 3, np.arange(len(a))
    cut = np.zeros(edges.max() + 1, dtype=bool)
    cut[edges[marked]] = True
    # Each pass cuts another edge, so this ends.
    while (open_ := cut[edges].any(axis=1) & ~cut[edges[cells, a]]).any():
        cut[edges[cells, a][open_]] = True
    longest, left, right = (cut[edges[cells, n]] for n in (a, c, b))
    return [
        (~longest, [0 * a, 0 * a + 1, 0 * a + 2]),
        (longest & ~left, [a, b, 3 + a]),
        (left, [a, 3 + c, 3 + a]),
        (left, [3 + c, b, 3 + a]),
        (longest & ~right, [a, 3 + a, c]),
        (right, [a, 3 + a, 3 + b]),
        (right, [3 + b, 3 + a, c]),
    ]


def _split(mesh: MeshData, kind: str, parents: Array, corners: Array) -> MeshData:
    """Return the cells whose ``corners`` are second-order nodes of their ``parents``.

    All their nodes are among those of the uniform refinement, which gives their positions.
    """
    fine, old = refine_mesh(mesh), mesh.cell_type
    nodal = element(old, 2).points

    def node_keys(kind: str, corners: Array) -> Array:
        """Number the cells' nodes by their reference coordinates, which are quarters."""
        inside = shape_functions(kind, 1, element(kind, mesh.order).points)[0] @ nodal[corners]
        return np.asarray(np.rint(4 * inside).astype(int) @ 5 ** np.arange(nodal.shape[1]))

    uniform, entry = node_keys(old, np.array(CHILDREN[old])).ravel(), np.zeros(25, dtype=int)
    entry[uniform] = np.arange(len(uniform))
    entries = parents[:, None] * len(uniform) + entry[node_keys(kind, corners)]
    used, cells = np.unique(fine.cells.ravel()[entries], return_inverse=True)
    _, lowest, group = np.unique(fine.masters[used], return_index=True, return_inverse=True)

    weights = shape_functions(old, 1, nodal)[0]
    lies_on = weights[:, facet_corners(old)].sum(axis=2) > 0.99
    within = lies_on[corners[:, facet_corners(kind)]].all(axis=2)

    def refined_facets(facets: Array) -> Array:
        named = np.zeros((len(mesh.cells), lies_on.shape[1]), dtype=bool)
        named[tuple(facets.T)] = True
        return np.argwhere((within & named[parents, None]).any(axis=2))

    return replace(
        fine,
        points=fine.points[used],
        cells=cells.reshape(entries.shape),
        cell_type=kind,
        masters=lowest[group],
        regions={n: np.flatnonzero(np.isin(parents, c)) for n, c in mesh.regions.items()},
        boundaries={name: refined_facets(facets) for name, facets in mesh.boundaries.items()},
        point_data={
            name: values[used if len(values) == len(fine.points) else entries.ravel()]
            for name, values in fine.point_data.items()
        },
    )
