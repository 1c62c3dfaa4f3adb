"""Filling polygons with triangles.

The sides are cut evenly and the inside gets a lattice of equilateral triangles. The CDT library
joins these points by Delaunay's rule, and adds more until the small angles are gone.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely
import shapely.affinity

from femfg.arrays import Array
from femfg.mesh.formats.polygons import Drawing
from femfg.mesh.graph import expand
from femfg.mesh.naming import Condition
from femfg.mesh.projection import Projection
from femfg.mesh.raw import Fault, RawMesh

SMALLEST_ANGLE = 25.0
MOST_CELLS = 5_000_000
_LARGEST_AREA, _MARGIN, _SHORTEST = 0.7, 0.55, 1e-3
"""In units of the size: of a cell, between the lattice and a side, and of an edge that is cut."""
_SAMPLES, _MOST_ENDS = 200_000, 2000
"""How many points of the outline a condition is tried at, and how often it may change."""
_LONG_SIDE = 45.0
"""The corners of a longer side, in degrees, do not show where it runs."""
_STRAIGHT_DEGREES = 0.5
"""Sides are straight in degrees. Up to this length they count as straight on the plane too."""


def mesh_polygons(
    drawing: Drawing, size: float, projection: Projection | None, conditions: Iterable[Condition]
) -> RawMesh:
    """Return triangles with edges of about ``size``, and nodes where a condition changes.

    An infinite size gives as few as the shape allows. Projected, all lengths are metres.
    """
    to_plane = np.asarray if projection is None else projection.to_plane
    names, shapes = zip(*drawing.polygons, strict=True)
    polygons = shapely.force_2d(shapes)
    if projection is not None:
        for number, (west, _, east, _) in enumerate(shapely.bounds(polygons)):
            turns = round(((west + east) / 2 - projection.longitude) / 360)
            polygons[number] = shapely.affinity.translate(polygons[number], -360 * turns)
    faces, covers = _faces(polygons, drawing.warnings)
    fine = faces if projection is None else shapely.segmentize(faces, _STRAIGHT_DEGREES)
    flat = shapely.make_valid(shapely.transform(fine, to_plane), method="structure")
    faces = fine if math.isinf(size) else faces
    area, length = shapely.area(flat).sum(), shapely.length(flat).sum()
    size = min(size, length)
    if (count := 2.3 * area / size / size + length / size) > MOST_CELLS:
        unit = "" if projection is None else ", which is in metres"
        raise Fault(
            f"size = {size:g} would cut its area of {area:.7g} into about {count:.2g} cells, and "
            f"the most is {MOST_CELLS:,}. Raise domain.size{unit}"
        )

    sides, uses = _sides(faces)
    for condition in conditions:
        sides, uses = _cut(sides, uses, *_changes(sides, uses, condition))
    # A side that is straight in degrees is longer than its chord, and may end where it begins.
    pieces = 1 if projection is None else 1 + int(np.ptp(sides, axis=1).max() // (_LONG_SIDE / 2))
    along = to_plane(np.linspace(sides[:, 0], sides[:, 1], pieces + 1))
    spans = np.linalg.norm(np.diff(along, axis=0), axis=2).sum(axis=0)
    side, step = expand((parts := np.ceil(spans / size - 0.1).clip(min=1).astype(int)) - 1)
    sides, uses = _cut(sides, uses, side, (step + 1) / parts[side])
    if projection is not None:
        # Round a pole, a polygon's two ends meet, and a side along the pole is a point.
        west = sides[..., 0].min()
        sides[..., 0][(sides[..., 0] == west + 360) | (abs(sides[..., 1]) == 90)] = west
        long = np.ptp(sides, axis=1).any(axis=1)
        sides, uses = sides[long], uses[long]
    corners, edges = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    points = np.vstack([to_plane(corners), *(_lattice(face, size) for face in flat)])
    points, cells = _triangulate(points, edges.reshape(-1, 2).repeat(uses, axis=0), size)

    raw = RawMesh(points, warnings=drawing.warnings, coordinates=drawing.coordinates)
    regions: dict[str, Array] = {}
    if any(names):
        centres = shapely.points(points[cells].mean(axis=1))
        face = shapely.STRtree(flat).query_nearest(centres, all_matches=False)[1]
        for name in filter(None, dict.fromkeys(names)):
            regions[name] = np.isin(face, covers[0, np.array(names)[covers[1]] == name])
    raw.add("triangle", cells, regions)
    return raw


def run_on(drawing: Drawing) -> Array:
    """Make the longitudes of each polygon continuous, and return points along all outlines.

    A side is straight in degrees. Only one of over 270°, and not a whole turn, is taken as a jump.
    """
    for number, (name, polygon) in enumerate(drawing.polygons):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
        for ring in rings:
            steps = np.diff(ring[:, 0])
            jumps = (abs(steps) > 270) & (abs(steps) != 360)
            if len(doubtful := steps[(abs(steps) > 180) & (abs(steps) < 330)]):
                drawing.warnings.append(
                    f"A side whose longitude changes by {abs(doubtful[0]):g}° is taken the "
                    f"{'short' if abs(doubtful[0]) > 270 else 'long'} way round. To be sure of "
                    "its way, give it a corner in the middle."
                )
            if jumps.any():
                ring[:, 0] = np.unwrap(ring[:, 0], period=360)
                # They run on through 0 or through 180, as those of a mesh do.
                ring[:, 0] -= 360 * ((ring[:, 0].min() + ring[:, 0].max() + 180) // 720)
            if abs(ring[0, 0] - ring[-1, 0]) > 180:
                raise Fault("a ring goes round a pole. Cut it along a meridian, as GeoJSON does")
            ring[-1] = ring[0]
            ring[:, 0] -= 360 * round((ring[:, 0].mean() - rings[0][:, 0].mean()) / 360)
        drawing.polygons[number] = name, shapely.Polygon(rings[0], rings[1:])
    outlines = [polygon.exterior for _, polygon in drawing.polygons]
    return np.asarray(shapely.get_coordinates(shapely.segmentize(outlines, _LONG_SIDE)))


def _faces(polygons: Array, warnings: list[str]) -> tuple[Array, Array]:
    """Cut the polygons along each other. Also return columns (face, a polygon that covers it)."""
    for reason in shapely.is_valid_reason(polygons[~shapely.is_valid(polygons)]):
        raise Fault(
            f"a polygon is not valid: {reason}. No sides may cross, and each hole must lie inside "
            "its polygon; shapely.make_valid mends that"
        )
    if len(polygons) == 1:
        return polygons, np.zeros((2, 1), dtype=int)
    # Rounding joins the sides that neighbours share.
    grid = 10.0 ** math.floor(
        math.log10(np.ptp(shapely.get_coordinates(polygons), axis=0).max()) - 8
    )
    outline = shapely.union_all(shapely.boundary(polygons), grid_size=grid)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(outline)))
    inner = shapely.point_on_surface(faces)
    covers = shapely.STRtree(polygons).query(inner, "within")
    kept, covers[0], counts = np.unique(covers[0], return_inverse=True, return_counts=True)
    if len(np.unique(covers[1])) < len(polygons):
        raise Fault(f"a polygon is thinner than {grid:g}, a speck beside the rest. Leave it out")
    if (counts > 1).any():
        twice = inner[kept[counts.argmax()]]
        warnings.append(
            f"Polygons overlap at ({twice.x:.7g}, {twice.y:.7g}), and the domain is their union. "
            "An obstacle must be a hole in its polygon."
        )
    return faces[kept], covers


def _sides(faces: Array) -> tuple[Array, Array]:
    """Return the ends of each straight side, (sides, 2, 2), and how many faces have it."""
    x, ring = shapely.get_coordinates(shapely.get_rings(faces), return_index=True)
    corners, index = np.unique(x, axis=0, return_inverse=True)
    pairs = np.column_stack([index[:-1], index[1:]])[(np.diff(ring) == 0) & (np.diff(index) != 0)]
    pairs, uses = np.unique(np.sort(pairs, axis=1), axis=0, return_counts=True)
    return corners[pairs], uses


def _along(sides: Array, side: Array, share: Array) -> Array:
    return sides[side, 0] + share[:, None] * (sides[side, 1] - sides[side, 0])


def _changes(sides: Array, uses: Array, condition: Condition) -> tuple[Array, Array]:
    """Return the sides, and the shares of their lengths, at which a condition starts or ends."""
    lengths = np.linalg.norm(sides[:, 1] - sides[:, 0], axis=1) * (uses == 1)
    counts = np.ceil(_SAMPLES * lengths / lengths.sum()).astype(int)
    side, step = expand(counts)
    share = (step + 0.5) / counts[side]
    holds = condition(*_along(sides, side, share).T) == 1
    at = np.flatnonzero((holds[1:] != holds[:-1]) & (np.diff(side) == 0))
    if len(at) > _MOST_ENDS:
        raise Fault(
            f"a condition in domain.boundaries changes {len(at)} times along the outline. "
            "Use < and > in place of =="
        )
    low, high = share[at], share[at + 1]
    for _ in range(50):
        middle = (low + high) / 2
        same = (condition(*_along(sides, side[at], middle).T) == 1) == holds[at]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return side[at], high


def _cut(sides: Array, uses: Array, side: Array, share: Array) -> tuple[Array, Array]:
    """Cut sides at shares of their lengths."""
    side, share = np.append(side, np.arange(len(sides))), np.append(share, np.zeros(len(sides)))
    order = np.lexsort((share, side))
    side, starts = side[order], _along(sides, side[order], share[order])
    last = np.append(np.diff(side) != 0, True)
    ends = np.where(last[:, None], sides[side, 1], np.roll(starts, -1, axis=0))
    return np.stack([starts, ends], axis=1), uses[side]


def _lattice(face: Any, size: float) -> Array:
    """Return the points of a lattice that lie well inside a face, row by row."""
    if (inner := face.buffer(-_MARGIN * size, quad_segs=2)).is_empty:
        return np.zeros((0, 2))
    (left, bottom, right, top), rise = face.bounds, size * 0.75**0.5
    rows = [[(left, y), (right, y)] for y in np.arange(bottom, top, rise)]
    spans = shapely.bounds(shapely.get_parts(inner.intersection(shapely.MultiLineString(rows))))
    spans = spans[np.isfinite(spans[:, 0])]
    start = left + size / 2 * (np.rint((spans[:, 1] - bottom) / rise) % 2)
    first, last = np.ceil((spans[:, 0] - start) / size), np.floor((spans[:, 2] - start) / size)
    span, step = expand((last - first + 1).astype(int))
    points = np.column_stack([start[span] + size * (first[span] + step), spans[span, 1]])
    return np.unique(points, axis=0)


def _triangulate(points: Array, edges: Array, size: float) -> tuple[Array, Array]:
    """An edge that is listed twice has the domain on both sides."""
    mesh = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    shortest = _SHORTEST * min(size, np.ptp(points, axis=0).max() / 100)
    try:
        mesh.insert_vertices(np.ascontiguousarray(points))
        mesh.insert_edges(np.ascontiguousarray(edges, dtype=np.uintc))
        outside = mesh.collect_outer_triangles_and_holes()
        for rule, limit in (
            (cdt.RefinementCriterion.LARGEST_AREA, _LARGEST_AREA * size**2),
            (cdt.RefinementCriterion.SMALLEST_ANGLE, math.radians(SMALLEST_ANGLE)),
        ):
            mesh.refine_triangles(20_000 + 30 * len(edges), rule, limit, outside, shortest)
        mesh.finalize_triangulation(outside)
    except RuntimeError as error:
        cause = str(error).partition("\n")[0].partition(" in '")[0]
        raise Fault(f"its sides come too close to be meshed ({cause}). Simplify it") from None
    vertices = mesh.vertices_array()
    cells = mesh.triangles_array()["vertices"].astype(np.int64)
    return np.column_stack([vertices["x"], vertices["y"]]), cells
