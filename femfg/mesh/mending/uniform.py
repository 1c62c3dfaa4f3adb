"""Bringing the cells of a file to one type and one order."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.graph import expand, first_equal, pair_keys, positions
from femfg.mesh.raw import Fault, RawMesh, place

# From the order of files to that of Basix, by the number of nodes.
TO_BASIX = {3: [0, 1, 2], 6: [0, 1, 2, 4, 5, 3], 4: [0, 1, 3, 2], 9: [0, 1, 3, 2, 4, 7, 5, 6, 8]}
# The two triangles of a quadrilateral, for each of its diagonals.
_HALVES = np.array(
    [[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]]
)


def uniform_cells(raw: RawMesh) -> tuple[str, Array, dict[str, Array]]:
    """Return the cell type, the cells in Basix's order, and the regions.

    Quadrilaterals are split if there are also triangles, or if one of them is not convex.
    """
    _split_polygons(raw)
    # Triangles get a fourth corner and five middle nodes too; -1 marks a node that is not there.
    listed = np.concatenate([_padded(kind, nodes) for kind, nodes in raw.blocks])
    # Gmsh 2.2 repeats a cell for each of its groups, and XDMF for each set of tags.
    kept, cell_of = np.unique(first_equal(np.sort(listed[:, :4], axis=1)), return_inverse=True)
    cells = listed[kept]
    curved = bool((cells[:, 4] >= 0).any())
    if curved:
        _add_middle_nodes(raw, cells)
    else:
        _drop_repeated_corners(cells)

    is_quad = cells[:, 3] >= 0
    turns = _corner_turns(raw.points[cells[is_quad, :4]])
    if is_quad.all() and (turns > 1e-8).all():
        cell_type, parent = "quadrilateral", np.arange(len(cells))
        cells = cells[:, : 9 if curved else 4]
    else:
        # The worse half of the first diagonal, and of the second.
        quality = np.minimum(turns[:, [1, 0]], turns[:, [3, 2]])
        if len(crossed := np.flatnonzero(quality.max(axis=1) < -1e-8)):
            where = place(raw.points[cells[is_quad][crossed[0], :4]].mean(axis=0))
            raise Fault(f"tangled cells: a quadrilateral crosses itself at {where}. Mesh it again")
        halves = _HALVES[(quality[:, 1] > quality[:, 0] + 1e-8).astype(int)].reshape(-1, 12)
        cell_type, parent = "triangle", np.repeat(np.arange(len(cells)), 1 + is_quad)
        triangles = cells[parent][:, [0, 1, 2, 4, 5, 6]]
        triangles[is_quad[parent]] = np.take_along_axis(cells[is_quad], halves, 1).reshape(-1, 6)
        cells = triangles[:, : 6 if curved else 3]

    regions = {}
    for name, parts in raw.regions.items():
        member = np.zeros(len(kept), dtype=bool)
        member[cell_of[np.concatenate(parts)]] = True
        if member.any():
            regions[name] = np.flatnonzero(member[parent])
    return cell_type, cells[:, TO_BASIX[cells.shape[1]]], regions


def _split_polygons(raw: RawMesh) -> None:
    """Replace each cell of five or more corners by triangles, round its centre if they fit."""
    counts = []
    for index, (kind, nodes) in enumerate(raw.blocks):
        counts.append(np.ones(len(nodes), dtype=int))
        if kind != "polygon":
            continue
        sides = nodes.shape[1]
        centres = raw.add_nodes(nodes, np.full(sides, 1 / sides))
        fans = list(np.stack([centres[:, None] + 0 * nodes, nodes, np.roll(nodes, -1, 1)], axis=2))
        flat = _in_own_plane(raw.points[nodes] - raw.points[centres, None])
        turns = (flat.conj() * np.roll(flat, -1, axis=1)).imag
        for cell in np.flatnonzero((turns <= 1e-9 * turns.sum(axis=1)[:, None]).any(axis=1)):
            fans[cell] = nodes[cell, concave_triangles(raw.points[nodes[cell]])]
        counts[-1] = np.array([len(fan) for fan in fans])
        raw.blocks[index] = ("triangle", np.concatenate(fans))
    count = np.concatenate(counts)
    first = np.cumsum(count) - count
    for parts in raw.regions.values():
        owner, step = expand(count[cells := np.concatenate(parts)])
        parts[:] = [first[cells[owner]] + step]


def _in_own_plane(rings: Array) -> Array:
    """Return polygons (count, corners, dim) in the complex plane, each running anticlockwise."""
    if rings.shape[2] == 3:
        normals = np.cross(rings, np.roll(rings, -1, axis=1)).sum(axis=1)
        rings = rings @ np.linalg.svd(normals[:, None])[2][:, 1:].swapaxes(1, 2)
    flat = rings[..., 0] + 1j * rings[..., 1]
    areas = (flat.conj() * np.roll(flat, -1, axis=1)).imag.sum(axis=1, keepdims=True)
    return np.where(areas < 0, flat.conj(), flat)


def concave_triangles(ring: Array) -> Array:
    """Return the corners of triangles that fill any polygon, and that turn as it does."""
    import pythoncdt as cdt

    flat = _in_own_plane(ring[None] - ring[0])[0]
    flat, first, corners = np.unique(flat, return_index=True, return_inverse=True)
    sides = np.column_stack([corners, np.roll(corners, -1)]).astype(np.uintc)
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    try:
        mesh.insert_vertices(np.column_stack([flat.real, flat.imag]))
        mesh.insert_edges(np.ascontiguousarray(sides[sides[:, 0] != sides[:, 1]]))
        mesh.erase_outer_triangles_and_holes()
    except RuntimeError:
        where = place(ring.mean(axis=0))
        raise Fault(f"tangled cells: a face crosses itself at {where}. Mesh it again") from None
    return first[mesh.triangles_array()["vertices"]]


def _padded(kind: str, nodes: Array) -> Array:
    columns = [0, 1, 2, 4, 5, 6] if kind.startswith("triangle") else list(range(9))
    padded = np.full((len(nodes), 9), -1)
    padded[:, columns[: nodes.shape[1]]] = nodes
    return padded


def _add_middle_nodes(raw: RawMesh, cells: Array) -> None:
    """Complete first-order cells and 8-node quadrilaterals, following curved neighbours."""
    is_quad = cells[:, 3] >= 0
    following = np.where(is_quad[:, None], cells[:, [1, 2, 3, 0]], cells[:, [1, 2, 0, 3]])
    ends, middles = np.stack([cells[:, :4], following], axis=2), cells[:, 4:8]
    lacking, known = (middles < 0) & (cells[:, :4] >= 0), middles >= 0
    if lacking.any():
        keys = pair_keys(ends)
        wanted, first, which = np.unique(keys[lacking], return_index=True, return_inverse=True)
        found = positions(keys[known], wanted)
        nodes = middles[known][found]
        nodes[found < 0] = raw.add_nodes(ends[lacking][first[found < 0]], np.array([0.5, 0.5]))
        middles[lacking] = nodes[which]
    hollow = is_quad & (cells[:, 8] < 0)
    cells[hollow, 8] = raw.add_nodes(cells[hollow, :8], np.repeat([-0.25, 0.5], 4))


def _drop_repeated_corners(cells: Array) -> None:
    """Turn quadrilaterals that list a corner twice into the triangles that they stand for."""
    repeated = cells[:, :4] == cells[:, [1, 2, 3, 0]]
    collapsed = np.flatnonzero((repeated.sum(axis=1) == 1) & (cells[:, 3] >= 0))
    cells[collapsed, :3] = cells[collapsed, :4][~repeated[collapsed]].reshape(-1, 3)
    cells[collapsed, 3] = -1


def _corner_turns(corners: Array) -> Array:
    """Return the sine of each angle of each quadrilateral: all are positive if it is convex."""
    edges = np.roll(corners, -1, axis=1) - corners
    if edges.shape[2] == 3:  # It is seen along its mean normal.
        normals = np.cross(edges[:, 0] + edges[:, 1], edges[:, 1] + edges[:, 2])
        edges = edges @ np.linalg.svd(normals[:, None])[2][:, 1:].swapaxes(1, 2)
    z = edges[..., 0] + 1j * edges[..., 1]
    turns = z * np.conj(np.roll(z, 1, axis=1))
    sign = np.where(turns.imag.sum(axis=1, keepdims=True) < 0, -1, 1)
    return sign * turns.imag / np.maximum(np.abs(turns), np.finfo(float).tiny)
