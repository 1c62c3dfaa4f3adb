"""From a file of any supported format to a mesh."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from femfg.errors import InputError
from femfg.mesh import degrees
from femfg.mesh.data import MeshData
from femfg.mesh.formats.detect import parse
from femfg.mesh.formats.polygons import Drawing
from femfg.mesh.mending import assemble
from femfg.mesh.naming import Condition
from femfg.mesh.projection import Projection
from femfg.mesh.raw import Fault, RawMesh, placed_by, reported_as

log = logging.getLogger(__name__)


class NeedsSize(InputError):
    """The file holds polygons, and nobody has said how finely to mesh them."""


def read_mesh(
    path: str | os.PathLike[str],
    *,
    coordinates: str | None = None,
    size: float | None = None,
    flatten: bool = False,
    conditions: Iterable[Condition] = (),
) -> MeshData:
    """Read, mend and check a mesh. Serial: no other rank takes part.

    The options are those of `femfg.Mesh`. Polygons get nodes where one of ``conditions`` changes.
    """
    with reported_as(os.fspath(path)):
        lonlat = coordinates == "lonlat"
        found = parse(Path(os.path.expanduser(path)), lonlat)
        if isinstance(found, RawMesh):
            if size is not None:
                raise Fault("this is a mesh already, and size is for polygons. Use domain.refine")
            raw, projection = found, _place_nodes(found, lonlat, flatten)
        elif size is None:
            raise NeedsSize(
                f"{os.fspath(path)}: this file holds polygons. To have them meshed, give "
                "domain.size, the length of the cells' edges"
            )
        else:
            raw, projection = _fill(found, lonlat, flatten, size, conditions)
        with placed_by(projection):
            mesh = _assemble(raw, coordinates)
        if projection is not None:
            mesh = degrees.on_earth(mesh, projection)
        elif coordinates is None and raw.coordinates in (None, "lonlat"):
            mesh = degrees.suspected(mesh, raw.coordinates is not None)
        elif coordinates is None:
            mesh = replace(mesh, stated=raw.coordinates)
    for warning in mesh.warnings:
        log.warning("%s", warning)
    return mesh


def _place_nodes(raw: RawMesh, lonlat: bool, flatten: bool) -> Projection | None:
    """Put the nodes on a plane. Cells across the date line or a pole have no shape before that."""
    if flatten and raw.points.shape[1] > 2:
        raw.add_point_data("z", raw.points[:, 2])
        raw.points = raw.points[:, :2]
    if not lonlat or not raw.blocks:
        return None
    places = assemble.flatten(raw.points, raw.used, 2)
    projection = degrees.projection_for(places[raw.used])
    with np.errstate(invalid="ignore"):
        raw.points = projection.to_plane(places)
    return projection


def _fill(
    drawing: Drawing, lonlat: bool, flatten: bool, size: float, conditions: Iterable[Condition]
) -> tuple[RawMesh, Projection | None]:
    import shapely

    from femfg.mesh.mesher import mesh_polygons, run_on

    corners = shapely.get_coordinates([polygon for _, polygon in drawing.polygons])
    assemble.flatten(corners, np.arange(len(corners)), 2)
    heights = shapely.get_coordinates([shape for _, shape in drawing.polygons], include_z=True)[
        :, 2
    ]
    if not flatten and len(np.unique(heights[np.isfinite(heights)])) > 1:
        drawing.warnings.append(
            "The polygons' z varies, but only their shadow on the x-y plane is meshed. "
            "If that is meant, set domain.flatten = true."
        )
    if lonlat and degrees.could_be_degrees(corners):
        corners = run_on(drawing)
    projection = degrees.projection_for(corners) if lonlat else None
    try:
        return mesh_polygons(drawing, size, projection, conditions), projection
    except shapely.errors.ShapelyError as error:
        raise Fault(f"its polygons cannot be joined ({error}). Simplify them") from None


def _assemble(raw: RawMesh, coordinates: str | None) -> MeshData:
    x = raw.points[raw.used]
    torn = (
        len(x) and degrees.could_be_degrees(x) and math.isclose(np.ptp(x[:, 0]), 360, rel_tol=0.1)
    )
    try:
        return assemble.assemble(raw)
    except Fault as fault:
        if coordinates is None and torn:
            raise Fault(f"{fault}. Or if x is a longitude that jumps, {degrees.DECLARE}") from None
        raise
