"""Distances along a surface.

A front spreads over the flat triangles between the mesh's nodes. Each triangle is laid out in a
plane together with the source that two of its corners see, which is exact wherever the surface
can be unrolled, and of second order in the cells' size elsewhere.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.reference import sub_triangles

_SETTLED = 1e-9
"""A distance that falls by less than this share of itself moves the front no further."""


@lru_cache(maxsize=8)
def detour(mesh: MeshData, cell: int, source: tuple[float, ...]) -> Array:
    """Return at each node the squared distance from a point in ``cell``, less the squared chord.

    Unlike the distance it is smooth at the source, so it can be interpolated. Another piece of the
    mesh counts as further away than all of the source's own.
    """
    local = sub_triangles(mesh.cell_type, mesh.order)
    turns = np.concatenate([np.roll(local, shift, axis=1) for shift in range(3)])
    first, second, far = mesh.cells[:, turns].reshape(-1, 3).T
    base, side = (mesh.points[end] - mesh.points[first] for end in (second, far))
    length = np.linalg.norm(base, axis=1)
    along = (side * base).sum(axis=1) / length
    layout = np.array([length, along, np.linalg.norm(np.cross(base, side), axis=1) / length])

    chord = np.linalg.norm(mesh.points - source, axis=1)
    distance = np.full(len(chord), np.inf)
    distance[mesh.cells[cell]] = chord[mesh.cells[cell]]
    moved = np.isfinite(distance)
    for _ in range(len(distance)):
        if not len(front := np.flatnonzero(moved[first] | moved[second])):
            break
        before = distance.copy()
        offers = _across(before[first[front]], before[second[front]], *layout[:, front])
        np.minimum.at(distance, far[front], offers)
        moved = distance < (1 - _SETTLED) * before
    reached = np.isfinite(distance)
    distance[~reached] = distance[reached].max() + chord[~reached]
    return np.asarray(distance**2 - chord**2)


def _across(first: Array, second: Array, length: Array, x: Array, y: Array) -> Array:
    """Return the distance at (x, y) from those at (0, 0) and (length, 0), with the source below."""
    by_corners = np.minimum(first + np.hypot(x, y), second + np.hypot(x - length, y))
    with np.errstate(invalid="ignore", divide="ignore"):
        along = (first**2 - second**2 + length**2) / (2 * length)
        depth = np.sqrt(first**2 - along**2)
        crossing = along + (x - along) * depth / (depth + y)
        seen = (crossing >= 0) & (crossing <= length)
    return np.where(seen, np.hypot(x - along, y + depth), by_corners)
