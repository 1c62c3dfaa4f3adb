"""How far the points of a grid are from the centre of a shape."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData, SurfaceLocator
from femfg.mesh.geodesic import detour
from femfg.mesh.projection import RADIUS, distance, to_degrees
from femfg.mesh.raw import place
from femfg.mesh.surface import fitted_plane
from femfg.problem.grid import Grid

_OFF = 0.1
"""A centre further from a surface than this share of its size is a mistake."""

_locator = lru_cache(maxsize=2)(SurfaceLocator)


def distances(grid: Grid, center: Array) -> Array:
    """Measure straight in a plane, on great circles on a sphere, and else along the surface."""
    mesh = grid.mesh
    if grid.geographic or mesh.radius:
        if len(center) == 3 and not center.any():
            raise InputError("center: is the middle of the sphere; give a point on it")
        degrees = center if len(center) == 2 else to_degrees(center)
        if abs(degrees[1]) > 90:
            raise InputError(f"center: must be longitude and latitude, but y is {center[1]:g}")
        if not mesh.radius:
            return distance(grid.places.T, degrees)
        return distance(to_degrees(grid.points.T), degrees) * (mesh.radius / RADIUS)
    excess: Array | float = 0.0
    if mesh.is_surface and (plane := fitted_plane(mesh.points)) is not None:
        origin, axes = plane
        center = _within_reach(mesh, center, origin + axes @ (center - origin) @ axes)
    elif mesh.is_surface:
        cells, reference = _locator(mesh).locate(center[None], nearest=True)
        center = _within_reach(mesh, center, mesh.map_each(reference, cells)[0][0])
        excess = np.maximum(grid.interpolate(detour(mesh, int(cells[0]), tuple(center))), 0)
    return np.sqrt(((grid.points - center[:, None]) ** 2).sum(axis=0) + excess)


def _within_reach(mesh: MeshData, center: Array, nearest: Array) -> Array:
    if (gap := np.linalg.norm(center - nearest)) > _OFF * mesh.spans.max():
        raise InputError(
            f"center: is {gap:.3g} away from the surface, whose nearest point is {place(nearest)}"
        )
    return nearest
