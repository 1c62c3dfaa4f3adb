"""Meshes in degrees: noticing them, and putting them on a plane."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.mending.checks import check_facets, oriented_cells
from femfg.mesh.projection import Projection, distortion
from femfg.mesh.raw import Fault, placed_by
from femfg.mesh.surface import is_terrain

DECLARE = 'set domain.coordinates = "lonlat" (femfg mesh: --coordinates lonlat)'
_UNDECLARED = (
    "The mesh's x and y look like degrees, but are taken as lengths. If they are longitude and "
    f'latitude, {DECLARE}; if not, set it to "plane".'
)
_LARGE_DISTORTION = 0.01
_HEMISPHERE = 2**0.5 - 1
"""The distortion at a quarter of a turn from the centre."""
_NEAR_ORIGIN = 5.0


def could_be_degrees(points: Array) -> bool:
    return points.shape[1] > 1 and bool((abs(points[:, :2]) <= [540, 90 + 1e-9]).all())


def projection_for(places: Array) -> Projection:
    """Return the projection for a domain with these nodes, or refuse them."""
    if places.shape[1] != 2:
        raise Fault('coordinates = "lonlat" needs a flat 2D domain')
    if not could_be_degrees(places):
        (left, bottom), (right, top) = places.min(axis=0), places.max(axis=0)
        raise Fault(
            f'coordinates = "lonlat" needs longitudes as x and latitudes as y, but x runs from '
            f"{left:.7g} to {right:.7g} and y from {bottom:.7g} to {top:.7g}. "
            "Leave the key out if these are lengths"
        )
    projection = Projection.fitted(places)
    if not distortion(projection.to_plane(places)) < _HEMISPHERE:
        raise Fault("the domain spans a hemisphere or more, which no plane can hold. Take a region")
    return projection


def on_earth(mesh: MeshData, projection: Projection) -> MeshData:
    """Mark a mesh as one whose points were projected."""
    if len(mesh.periods):
        raise Fault('periodic sides do not go with coordinates = "lonlat"')
    warnings = [warning for warning in mesh.warnings if warning != _UNDECLARED]
    if (error := distortion(mesh.points)) > _LARGE_DISTORTION:
        warnings.append(
            f"The projection changes lengths by up to {error:.1%}, and so diffusion and the cost "
            f"of control by up to {(1 + error) ** 2 - 1:.1%}. A smaller region has less."
        )
    return replace(mesh, projection=projection, warnings=tuple(warnings))


def projected(mesh: MeshData, projection: Projection) -> MeshData:
    """Put a mesh whose points are degrees on the plane."""
    mesh = on_earth(replace(mesh, points=projection.to_plane(mesh.points)), projection)
    with placed_by(projection):
        check_facets(turned := replace(mesh, cells=oriented_cells(mesh)))
    if not np.array_equal(turned.cells, mesh.cells):
        raise Fault("the projection turns its cells over. Make a finer mesh")
    return mesh


def suspected(mesh: MeshData, stated: bool = False) -> MeshData:
    """Add a warning if the file has ``stated`` degrees, or if it is silent and they look so.

    People put their own shapes at the origin. A sea lies further from it than it is wide.
    """
    if not stated and (not mesh.is_surface or is_terrain(mesh)):
        gap = np.maximum(mesh.bounds[:2, 0], -mesh.bounds[:2, 1])
        far = gap > np.maximum(np.ptp(mesh.bounds[:2], axis=1), _NEAR_ORIGIN)
        stated = far.any() and could_be_degrees(mesh.points) and not len(mesh.periods)
    return replace(mesh, warnings=(*mesh.warnings, _UNDECLARED)) if stated else mesh


def declared(mesh: MeshData, coordinates: str | None) -> MeshData:
    """Apply ``domain.coordinates`` to a finished mesh, which may be projected already."""
    if mesh.projection is not None and coordinates == "plane":
        raise Fault('this stored mesh has coordinates = "lonlat"')
    if mesh.projection is not None or coordinates is None:
        return mesh
    if coordinates == "lonlat":
        return projected(mesh, projection_for(mesh.points))
    return replace(mesh, warnings=tuple(w for w in mesh.warnings if w != _UNDECLARED))
