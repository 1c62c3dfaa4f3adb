"""From the lists of a file to a mesh that has been mended and checked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.facets import WallFacets
from femfg.mesh.graph import pair_keys, positions
from femfg.mesh.mending import checks, surface
from femfg.mesh.mending.pieces import check_pieces, parted
from femfg.mesh.mending.stitch import coincident_nodes, report_slits
from femfg.mesh.mending.uniform import uniform_cells
from femfg.mesh.periodic import NO_PERIODS, join_links
from femfg.mesh.raw import Fault, Plane, RawMesh, placed_by
from femfg.mesh.reference import facet_corners
from femfg.mesh.surface import fitted_plane


def assemble(raw: RawMesh) -> MeshData:
    """Build the 2D mesh that the lists describe, or raise ``Fault``."""
    if not raw.blocks:
        raise Fault(
            "no 2D cells, only points or lines. Mesh the surface (gmsh -2), and if there are "
            "physical groups put the surface in one too, or Gmsh does not save it"
        )
    if _varying_axis(raw.points[raw.used], 2) is None:
        raw.points = flatten(raw.points, raw.used, 2)
        return finish(raw, *uniform_cells(raw))
    plane = fitted_plane(raw.points[raw.used])
    return _curved(raw) if plane is None else _tilted(raw, *plane)


def _tilted(raw: RawMesh, origin: Array, axes: Array) -> MeshData:
    """Mend a flat mesh in its own plane, as any other. It faces the way that most cells do."""
    with np.errstate(invalid="ignore"):
        raw.points = (raw.points - origin) @ axes.T
    with placed_by(Plane(origin, axes)):
        cell_type, cells, regions = uniform_cells(raw)
        if _listed(raw, cell_type, cells, regions).measure < 0:
            raw.points, axes = raw.points[:, ::-1], axes[::-1]
    with placed_by(Plane(origin, axes)):
        mesh = finish(raw, cell_type, cells, regions)
    if len(mesh.periods):
        raise Fault(NO_PERIODS)
    return replace(mesh, points=origin + mesh.points @ axes, periods=np.zeros((0, 3)))


def _curved(raw: RawMesh) -> MeshData:
    """Weld, orient, name and check the cells of a curved surface."""
    raw.points = raw.points[surface.welded(raw.points, raw.used)]
    mesh = _listed(raw, *uniform_cells(raw))
    same = surface.welded(mesh.points, np.unique(mesh.cells))
    mesh, number = _renumber(surface.facing_one_way(surface.distinct_faces(mesh, same), same), same)
    lines = {name: [number[ends] for ends in parts] for name, parts in raw.lines.items()}
    mesh = replace(mesh, boundaries=_named_facets(mesh, lines), warnings=tuple(raw.warnings))
    checks.check_hanging_nodes(mesh)
    on_walls = WallFacets(mesh).nodes
    if any(len(link) and np.isin(number[link], on_walls).all() for link in raw.links):
        raise Fault(NO_PERIODS)
    return parted(mesh)


def _listed(raw: RawMesh, cell_type: str, cells: Array, regions: dict[str, Array]) -> MeshData:
    masters, periods = np.arange(len(raw.points)), np.zeros((0, raw.points.shape[1]))
    return MeshData(raw.points, cells, cell_type, masters, periods, regions, {}, raw.point_data)


def _varying_axis(x: Array, dim: int) -> int | None:
    """Return the first axis beyond ``dim`` along which some nodes differ."""
    if not (np.abs(x) < 1e100).all():
        raise Fault("a node has a coordinate that is infinite or not a number")
    extent = np.ptp(x, axis=0)
    noise = 1e-7 * extent[:dim].max() + 1e-14 * np.abs(x).max(axis=0)
    return next((axis for axis in range(dim, x.shape[1]) if extent[axis] > noise[axis]), None)


def flatten(points: Array, used: Array, dim: int) -> Array:
    """Drop the coordinates beyond ``dim``, which must be constant over the used nodes."""
    x = points[used]
    if (axis := _varying_axis(x, dim)) is not None:
        shape = "surface is not flat in the x-y plane" if dim == 2 else "line is not along x"
        keep = ". If z is a depth or a height, set domain.flatten = true (femfg mesh: --flatten)"
        raise Fault(
            f"the {shape}: {'xyz'[axis]} runs from {x[:, axis].min():.9g} to "
            f"{x[:, axis].max():.9g}, so it is tilted or bent. "
            f"Rotate or project it to a constant {'xyz'[axis]}{keep * (dim == 2)}"
        )
    return np.ascontiguousarray(points[:, :dim])


def finish(raw: RawMesh, cell_type: str, cells: Array, regions: dict[str, Array]) -> MeshData:
    """Orient, name, stitch and check cells that have one type and Basix's node order."""
    mesh = _listed(raw, cell_type, cells, regions)
    mesh = replace(mesh, cells=checks.oriented_cells(mesh))
    mesh = replace(mesh, boundaries=_named_facets(mesh, raw.lines), warnings=tuple(raw.warnings))
    checks.check_facets(mesh)
    mesh, number = _renumber(mesh, coincident_nodes(mesh, raw.walls))
    checks.check_facets(mesh)
    if mesh.dim == 2:
        checks.check_hanging_nodes(mesh)
    links = [number[link][(number[link] >= 0).all(axis=1)] for link in raw.links]
    mesh = check_pieces(join_links(parted(mesh), links))
    report_slits(mesh)
    return mesh


def _named_facets(mesh: MeshData, lines: dict[str, list[Array]]) -> dict[str, Array]:
    if not lines:
        return {}
    keys = pair_keys(mesh.cells[:, facet_corners(mesh.cell_type)])
    wanted = [pair_keys(np.concatenate(parts)) for parts in lines.values()]
    found = positions(keys.ravel(), np.concatenate(wanted))
    groups = np.split(found, np.cumsum([len(group) for group in wanted])[:-1])
    return {
        name: np.column_stack(np.divmod(np.unique(group[group >= 0]), keys.shape[1]))
        for name, group in zip(lines, groups, strict=True)
        if (group >= 0).any()
    }


def _renumber(mesh: MeshData, same: Array) -> tuple[MeshData, Array]:
    """Merge each node into ``same[node]`` and drop unused ones. Also return the new numbers."""
    kept = np.flatnonzero(np.bincount(same[mesh.cells].ravel()))
    number = np.full(len(same), -1)
    number[kept] = np.arange(len(kept))

    def merged(values: Array) -> Array:
        own, shared = values[mesh.cells], values[same[mesh.cells]]
        noise = 1e-12 * np.abs(own[np.isfinite(own)]).max(initial=0)
        if np.allclose(own, shared, rtol=0, atol=noise, equal_nan=True):
            return values[kept]
        return own.reshape(-1, *values.shape[1:])

    return replace(
        mesh,
        points=mesh.points[kept],
        cells=number[same[mesh.cells]],
        masters=np.arange(len(kept)),
        point_data={name: merged(values) for name, values in mesh.point_data.items()},
    ), number[same]
