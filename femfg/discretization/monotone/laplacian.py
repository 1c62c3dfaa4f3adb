"""Diffusion as jumps along edges, at rates that are never negative.

Linear elements give each edge half the sum of the cotangents of the two angles opposite it. That is
negative where those angles add up to over π. Such an edge is flipped, which leads to the Delaunay
triangulation of the same vertices. Only lengths are used, so it works on surfaces and across seams.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.graph import pair_keys, partners

_ROUNDING = 1e-9
_NEXT = [1, 2, 0]


class Laplacian(NamedTuple):
    """The stiffness matrix is Eᵀ diag(``conductances``) E, for the ``incidence`` matrix E."""

    incidence: sparse.csr_array
    conductances: Array
    excess: float
    """The share by which it diffuses too much, as an edge on a wall cannot be flipped."""


def monotone_laplacian(mesh: MeshData, vertices: Array) -> Laplacian:
    """Return that of a mesh whose cells have these ``vertices``."""
    points, excess = mesh.points[mesh.cells[:, : vertices.shape[1]]], 0.0
    if mesh.cell_dim == 1:
        ends, conductances = vertices, 1 / abs(points[:, 1, 0] - points[:, 0, 0])
    else:
        halves = [[0, 1, 2]] if mesh.cell_type == "triangle" else [[0, 1, 3], [0, 3, 2]]
        triangles = vertices[:, halves].reshape(-1, 3)
        points = points[:, halves].reshape(-1, 3, mesh.dim)
        lengths = np.linalg.norm(points[:, _NEXT] - points, axis=2)
        ends, conductances, lengths = _delaunay_edges(triangles, lengths)
        excess = float(np.maximum(-conductances, 0) @ lengths**2 / (conductances @ lengths**2))
        kept = conductances > _ROUNDING
        ends, conductances = ends[kept], conductances[kept]
    count, size = len(ends), int(vertices.max()) + 1
    entries = (np.tile([-1.0, 1.0], count), (np.arange(count).repeat(2), ends.ravel()))
    return Laplacian(sparse.csr_array(entries, shape=(count, size)), conductances, excess)


def _cotangents(lengths: Array) -> Array:
    """Return those of the angles opposite the sides of triangles, which are in the last axis."""
    squares = lengths**2
    total = squares.sum(axis=-1, keepdims=True)
    areas = np.sqrt(np.maximum(total**2 - 2 * (squares**2).sum(axis=-1, keepdims=True), 0))
    return np.asarray((total - 2 * squares) / np.maximum(areas, _ROUNDING * total))


def _delaunay_edges(triangles: Array, lengths: Array) -> tuple[Array, Array, Array]:
    """Flip edges, and return the ends, the conductance and the length of each.

    Side 3t + k of triangle t runs from its vertex k to the next, and its *twin* runs back.
    """
    origins, flat = triangles.ravel(), lengths.ravel()
    twins = partners(pair_keys(np.stack([triangles, triangles[:, _NEXT]], axis=2)).ravel())
    cotangents = _cotangents(lengths).ravel()
    suspects = np.flatnonzero((twins >= 0) & (cotangents + cotangents[twins] < -_ROUNDING)).tolist()
    while suspects:  # Each flip lowers the Dirichlet energy of every function, so this ends.
        side = suspects.pop()
        # Along the seam of a one-sided surface, twins run the same way.
        if (twin := twins[side]) < 0 or twin // 3 == side // 3 or origins[twin] == origins[side]:
            continue
        if cotangents[side] + cotangents[twin] >= -_ROUNDING:
            continue
        (a, b), (c, d) = ([s - s % 3 + (s + k) % 3 for k in (1, 2)] for s in (side, twin))
        angle = math.atan2(1, cotangents[a]) + math.atan2(1, cotangents[d])
        diagonal = math.sqrt(flat[b] ** 2 + flat[c] ** 2 - 2 * flat[b] * flat[c] * math.cos(angle))
        # The four outer sides move on by one place, and the diagonal joins the other two corners.
        moves = {b: a, c: b, d: c, a: d}
        old, new = list(moves), list(moves.values())
        origins[[side, twin, *new]] = origins[[d, b, *old]]
        flat[new], flat[[side, twin]] = flat[old], diagonal
        twins[new] = [moves.get(other, other) for other in twins[old].tolist()]
        for moved in (moved for moved in new if twins[moved] >= 0):
            twins[twins[moved]] = moved
        both = [side // 3, twin // 3]
        cotangents.reshape(-1, 3)[both] = _cotangents(flat.reshape(-1, 3)[both])
        suspects += new
    sides = np.flatnonzero(twins < np.arange(len(twins)))
    sums = cotangents[sides] + np.where(twins[sides] < 0, 0.0, cotangents[twins[sides]])
    ends = np.column_stack([origins[sides], origins.reshape(-1, 3)[:, _NEXT].ravel()[sides]])
    return ends, sums / 2, flat[sides]
