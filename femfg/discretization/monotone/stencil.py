"""One-sided differences at the vertices of any mesh.

Each vertex has up to two directions for each dimension, at right angles. A direction lies between
two edges of a cell, so it is their sum with weights ≥ 0. The same weights on φⱼ − φᵢ give a
difference that is exact for a linear φ, and times a speed they are the rates of jumps along those
edges. On a wall the outermost directions run along it, and none points outward.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.mesh.graph import partners
from femfg.mesh.reference import ring

_ROUNDING = 1e-9
"""A direction within this angle of an edge is that edge."""
_ALIGNED = 0.3
"""The share of the walls that must be parallel or square to each other, to set the directions."""


class Stencil(NamedTuple):
    differences: list[sparse.csr_array]
    """For each direction, the map from values at the vertices to the one-sided difference."""
    directions: Array
    """Unit vectors, or zero where there is none: (directions, dim, vertices)."""


class _Corners(NamedTuple):
    """The corners of all cells, which run from edge 0 to edge 1, and then all of them backwards.

    So the cells need not have one sense of turning, which those of a one-sided surface cannot.
    """

    vertex: Array
    ends: Array
    """The vertices at the other ends of its edges, (2, corners)."""
    edges: Array
    """(2, corners, dim)."""


def one_sided_differences(mesh: MeshData, vertices: Array) -> Stencil:
    """Return the stencil of a mesh whose cells have these ``vertices``."""
    size, points = int(vertices.max()) + 1, mesh.points[mesh.cells[:, : vertices.shape[1]]]
    if mesh.cell_dim == 1:
        return _on_a_line(vertices, points[:, 1, 0] - points[:, 0, 0], size)
    order = ring(mesh.cell_type)
    sides = [np.roll(order, -1), np.roll(order, 1)]
    ends = np.array([vertices[:, side].ravel() for side in sides])
    edges = np.array([(points[:, side] - points[:, order]).reshape(-1, mesh.dim) for side in sides])
    both_ways = (np.concatenate([each, each[::-1]], axis=1) for each in (ends, edges))
    corners = _Corners(np.tile(vertices[:, order].ravel(), 2), *both_ways)
    lengths = np.linalg.norm(corners.edges, axis=2)
    along, other = corners.edges / lengths[..., None]
    cosines = (along * other).sum(axis=1)
    across = other - cosines[:, None] * along
    sines = np.linalg.norm(across, axis=1)
    across /= np.maximum(sines, _ROUNDING)[:, None]
    widths = np.arctan2(sines, cosines)
    first, on_wall, starts = _fans(corners, widths, size)
    walked = widths * np.isfinite(starts)
    totals = np.bincount(corners.vertex, walked, size)

    axes = _axes(corners.edges[0, first[on_wall]], along, across, corners.vertex, walked)
    # Where a surface is curved, each corner sees the axis at a slightly different angle.
    seen = ((along + 1j * across) * axes).sum(axis=1) * np.exp(-0.5j * widths) * widths
    turns = np.exp(2j * np.pi * (starts + widths / 2) / totals[corners.vertex])
    means = np.zeros(size, dtype=complex)
    np.add.at(means, corners.vertex, np.nan_to_num(seen * turns))
    turn = np.angle(means) * totals / (2 * np.pi)
    sectors = np.where(on_wall, np.clip(np.floor(totals / (np.pi / 2) + 0.5 - _ROUNDING), 1, 3), 4)
    differences, directions = [], np.zeros((4, mesh.dim, size))
    for k in range(4):
        wanted = np.where(on_wall, k * totals / sectors, (turn + k * totals / 4) % totals)
        angle = np.where(k <= sectors, wanted, np.nan)[corners.vertex] - starts
        inside = np.flatnonzero((angle > -_ROUNDING) & (angle < widths + _ROUNDING))
        rows, chosen = np.unique(corners.vertex[inside], return_index=True)
        chosen = inside[chosen]
        weights = np.sin([widths[chosen] - angle[chosen], angle[chosen]])
        weights = np.where(weights > 2 * _ROUNDING, weights, 0.0) / lengths[:, chosen]
        vectors = np.einsum("ec,eci->ic", weights, corners.edges[:, chosen])
        norms = np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
        directions[k][:, rows] = vectors / norms
        differences.append(_difference(rows, corners.ends[:, chosen], weights / norms, size))
    return Stencil(differences, directions)


def _on_a_line(vertices: Array, widths: Array, size: int) -> Stencil:
    differences, directions = [], np.zeros((2, 1, size))
    for k, (rows, ends) in enumerate([vertices.T, vertices.T[::-1]]):
        differences.append(_difference(rows, ends[None], 1 / abs(widths)[None], size))
        directions[k, 0, rows] = (-1) ** k * np.sign(widths)
    return Stencil(differences, directions)


def _difference(rows: Array, ends: Array, weights: Array, size: int) -> sparse.csr_array:
    """Return the matrix of Σ weight × (φ at an end − φ at the row's vertex)."""
    columns, entries = np.vstack([ends, rows]), np.vstack([weights, -weights.sum(axis=0)])
    places = (np.tile(rows, len(columns)), columns.ravel())
    matrix = sparse.csr_array((entries.ravel(), places), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix


def _fans(corners: _Corners, widths: Array, size: int) -> tuple[Array, Array, Array]:
    """Walk once round each vertex, from the wall if it is on one.

    Return each vertex's first corner, whether it is on a wall, and the angle at which each corner
    starts. It is NaN for those that run the other way, or belong to a second fan at the vertex.
    """
    beside = partners(corners.vertex.astype(np.int64) * size + corners.ends[0])
    following, opening = np.roll(beside, len(beside) // 2), beside < 0
    order = np.lexsort([~opening, corners.vertex])
    first = order[np.unique(corners.vertex[order], return_index=True)[1]]
    starts, current = np.full(len(widths), np.nan), first
    starts[first] = 0.0
    while len(current):
        current = current[following[current] >= 0]
        current = current[np.isnan(starts[following[current]])]
        starts[following[current]] = starts[current] + widths[current]
        current = following[current]
    return first, opening[first], starts


def _axes(walls: Array, along: Array, across: Array, vertex: Array, widths: Array) -> Array:
    """Return a vector for each corner, whose projection is its vertex's first direction.

    It changes little between neighbours, so that a uniform velocity keeps a density uniform.
    """
    if along.shape[1] == 2:
        lengths, angles = np.hypot(*walls.T), np.arctan2(walls[:, 1], walls[:, 0])
        mean = lengths @ np.exp(4j * angles)
        angle = np.angle(mean) / 4 if abs(mean) > _ALIGNED * lengths.sum() else 0.0
        return np.array([np.cos(angle), np.sin(angle)])
    normals = np.array([np.bincount(vertex, n * widths) for n in np.cross(along, across).T]).T
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    best, second = np.argsort((normals**2).mean(axis=0).round(2), kind="stable")[:2]
    return np.asarray(np.eye(3)[np.where(abs(normals[:, best]) < 0.999, best, second)][vertex])
