"""Unstructured meshes built in memory, so that verifying needs no files and no Gmsh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from femfg.arrays import Array
from femfg.mesh import MeshData
from femfg.problem.domain import Mesh


def scattered_torus(periods: tuple[float, float], count: int) -> Mesh:
    return scattered_box(periods, count, periodic=("x", "y"))


def scattered_box(sides: tuple[float, float], count: int, **options: Any) -> Mesh:
    """Return the Delaunay mesh of ``count`` × ``count`` perturbed points. No two are nested."""
    index = np.indices((count + 1, count + 1)).reshape(2, -1).T
    inside = ((index > 0) & (index < count)).all(axis=1, keepdims=True)
    noise = np.random.default_rng(count).uniform(-0.2, 0.2, index.shape)
    points = (index + inside * noise) * np.array(sides) / count
    return Mesh(_mesh(points, _triangles(points)), **options)


def ring(inner: float, outer: float, spacing: float) -> Mesh:
    """Return curved triangles between two circles about the origin: a disc if ``inner`` is 0."""
    radii = np.linspace(inner, outer, round((outer - inner) / spacing) + 1)
    counts = [max(1, math.ceil(2 * np.pi * radius / spacing)) for radius in radii]
    layer = np.repeat(np.arange(len(radii)), counts)
    angle = layer + np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    points = (radii[layer] * np.array([np.cos(angle), np.sin(angle)])).T
    cells = _triangles(points)
    cells = cells[layer[cells].any(axis=1)]
    # Basix puts the node of each edge after the corners, in the order of the opposite corner.
    pairs = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]], axis=2).reshape(-1, 2)
    edges, numbers, uses = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    middles, wall = points[edges].mean(axis=1), uses == 1
    middles[wall] *= (radii[layer[edges[wall, 0]]] / np.hypot(*middles[wall].T))[:, None]
    nodes = np.hstack([cells, len(points) + numbers.reshape(-1, 3)])
    return Mesh(_mesh(np.vstack([points, middles]), nodes))


def even_points(bounds: Sequence[tuple[float, float]], count: int) -> Array:
    """Return the centres of ``count`` equal cells along each axis of a box: (points, dim)."""
    ticks = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in bounds]
    return np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(ticks))


def _triangles(points: Array) -> Array:
    # SciPy lists the corners of a triangle anticlockwise.
    return np.asarray(Delaunay(points).simplices, dtype=np.int64)


def _mesh(points: Array, cells: Array) -> MeshData:
    points = np.ascontiguousarray(points)
    return MeshData(points, cells, "triangle", np.arange(len(points)), np.zeros((0, 2)))
