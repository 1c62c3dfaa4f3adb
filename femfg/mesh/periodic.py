"""Identifying the sides of a mesh that are translates of each other."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData
from femfg.mesh.facets import WallFacets
from femfg.mesh.graph import lowest_connected, pair_keys
from femfg.mesh.raw import Fault, place, reported_as
from femfg.mesh.reference import facet_corners

log = logging.getLogger(__name__)

# Partners may be off by this many times the tolerance of a facet. They are then moved to match.
_SLACK = 10
NO_PERIODS = "periodic sides do not go with a surface in 3D. Close it, or mesh in the x-y plane"
_REMESH = "Mesh both sides with the same nodes (Periodic Curve in Gmsh)"


def make_periodic(mesh: MeshData, axes: tuple[int, ...]) -> MeshData:
    """Join the straight sides at the two ends of each axis, unless it is periodic already."""
    with reported_as():
        if mesh.is_surface:
            raise Fault(NO_PERIODS)
        for axis in sorted(set(axes)):
            if not 0 <= axis < mesh.dim:
                raise Fault(f"a {mesh.dim}D mesh has no axis number {axis}")
            along = np.count_nonzero(mesh.periods, axis=1) == (mesh.periods[:, axis] != 0)
            if len(mesh.periods) < mesh.dim and not along.any():
                mesh = _join_opposite_sides(mesh, axis)
    return mesh


def _join_opposite_sides(mesh: MeshData, axis: int) -> MeshData:
    walls, (low, high), name = WallFacets(mesh), mesh.bounds[axis], "xy"[axis]
    x = mesh.points[walls.nodes]
    sides = [
        np.flatnonzero(np.abs(x[..., axis] - end).max(axis=1) <= _SLACK * walls.tolerance)
        for end in (low, high)
    ]
    start = (
        f"the periodic sides {name} = {low:.10g} and {name} = {high:.10g} do not match: "
        f"they have {len(sides[0])} and {len(sides[1])} edges"
    )
    if not all(map(len, sides)):
        raise Fault(f"{start}. Sides that are not straight need a $Periodic section in the file")
    shift = np.zeros(mesh.dim)
    shift[axis] = np.median(x[sides[1], :, axis]) - np.median(x[sides[0], :, axis])
    first, second = walls.matches(shift, _SLACK)
    if len(alone := np.setdiff1d(np.concatenate(sides), [first, second])):
        where = place(x[alone[0]].mean(axis=0))
        raise Fault(f"{start}, and the one at {where} has no partner. {_REMESH}")
    return _identify(mesh, walls.nodes[first].ravel(), walls.facing[second].ravel(), [shift])


def join_links(mesh: MeshData, links: list[Array]) -> MeshData:
    """Join the sides that a file lists as rows (node, partner).

    The facets are matched by position, because files often leave out the middle nodes.
    """
    if not links:
        return mesh
    walls = WallFacets(mesh)
    tolerance = np.zeros(len(mesh.points))
    np.maximum.at(tolerance, walls.nodes, _SLACK * walls.tolerance[:, None])
    # A link to an inner line only told Gmsh to copy a mesh.
    links = [link for link in links if len(link) and tolerance[link].all()]
    shifts = [_translation(mesh.points[link], tolerance[link[:, 0]]) for link in links]
    moving = [
        k for k, shift in enumerate(shifts) if np.abs(shift).max() > tolerance[links[k]].max()
    ]
    if not moving:
        return mesh
    shifts, listed = [shifts[k] for k in moving], np.concatenate([links[k] for k in moving])

    # Old files leave out the ends of each curve, so these are taken from the next node.
    marked = np.isin(walls.nodes, listed)
    complete = all(np.isin(walls.nodes[:, :2], links[k][:, 0]).all(axis=1).any() for k in moving)
    wanted = marked[:, :2].all(axis=1) if complete else marked.any(axis=1)
    first, second = np.concatenate([walls.matches(shift, _SLACK) for shift in shifts], axis=1)
    keep = wanted[first] & wanted[second]
    nodes, images = walls.nodes[first[keep]].ravel(), walls.facing[second[keep]].ravel()
    root = lowest_connected(len(mesh.points), nodes, images)
    if len(alone := listed[root[listed[:, 0]] != root[listed[:, 1]]]):
        raise Fault(
            f"the periodic sides do not match: the edges at {place(mesh.points[alone[0, 0]])} "
            f"do not face those at {place(mesh.points[alone[0, 1]])}. {_REMESH}"
        )
    if len(left := np.setdiff1d(first, [first[keep], second[keep]])):
        log.warning(
            "The mesh has edges that face each other across a period but are not listed as "
            "periodic, the first at %s. They are walls.",
            place(mesh.points[walls.nodes[left[0]]].mean(axis=0)),
        )
    return _identify(mesh, nodes, images, shifts)


def snapped(mesh: MeshData) -> MeshData:
    """Move each node to exactly a whole number of periods from its master."""
    home = mesh.points[mesh.masters]
    steps = np.rint((mesh.points - home) @ np.linalg.pinv(mesh.periods))
    return replace(mesh, points=home + steps @ mesh.periods)


def _translation(pairs: Array, tolerance: Array) -> Array:
    """Return the vector that takes each of the points (n, 2, dim) to its partner."""
    moves = pairs[:, 1] - pairs[:, 0]
    shift: Array = np.median(moves, axis=0)
    error = np.abs(moves - shift).max(axis=1)
    if (error <= tolerance).all():
        return shift
    radii = np.linalg.norm(pairs - pairs[0], axis=2)
    if (np.abs(radii[:, 0] - radii[:, 1]) <= tolerance).all():
        raise Fault(
            f"the periodic sides through {place(pairs[0, 0])} and {place(pairs[0, 1])} do not "
            "match by a translation: rotational or mirrored periodicity is not supported. "
            "Mesh the whole domain"
        )
    raise Fault(
        f"the periodic sides do not match: the node at {place(pairs[error.argmax(), 0])} is "
        f"{error.max():.3g} from where its partner puts it. {_REMESH}"
    )


def _identify(mesh: MeshData, nodes: Array, images: Array, shifts: list[Array]) -> MeshData:
    masters = lowest_connected(len(mesh.points), mesh.masters[nodes], mesh.masters[images])
    periods = _lattice(np.array([*mesh.periods, *shifts]))
    mesh = snapped(replace(mesh, masters=masters[mesh.masters], periods=periods))
    _check_distinct(mesh)
    return mesh


def _lattice(shifts: Array) -> Array:
    """Return the shortest basis of the translations, with the one nearest to x first."""
    shifts = shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]
    lengths = np.linalg.norm(shifts, axis=1)
    basis = shifts[:1]
    across = np.linalg.norm(shifts - shifts @ np.linalg.pinv(basis) @ basis, axis=1)
    if (independent := across > 1e-4 * lengths).any():
        short, long = shifts[0], shifts[independent.argmax()]
        # Lagrange's reduction. Each step shortens a vector, so it ends.
        while abs(ratio := short @ long / (short @ short)) > 0.5 + 1e-6:
            short, long = sorted([short, long - round(ratio) * short], key=lambda v: v @ v)
        basis = np.array(sorted([short, long], key=lambda v: -abs(v[0]) / np.hypot(*v)))
    steps = shifts @ np.linalg.pinv(basis)
    if len(odd := shifts[np.abs(steps - np.rint(steps)).max(axis=1) > 1e-5]):
        raise Fault(
            f"the periodic sides do not match: the shift {place(odd[0])} is not a whole number of "
            f"the periods {' and '.join(map(place, basis))}. Give all parts of a side one shift"
        )
    largest = np.take_along_axis(basis, np.abs(basis).argmax(axis=1)[:, None], axis=1)
    return np.where(np.abs(basis / largest) < 1e-9, 0.0, basis * np.sign(largest))


def _check_distinct(mesh: MeshData) -> None:
    """Refuse a mesh in which merging would make two different edges into one."""
    edges = facet_corners(mesh.cell_type) if mesh.dim == 2 else np.array([[0, 1]])
    ends = mesh.vertices[:, edges].reshape(-1, 2)
    x = mesh.points[mesh.cells[:, edges]].reshape(-1, 2, mesh.dim)
    vector = (x[:, 1] - x[:, 0]) * np.sign(ends[:, 1:] - ends[:, :1])
    keys = pair_keys(ends)
    order = np.argsort(keys)
    jump = np.abs(np.diff(vector[order], axis=0) @ np.linalg.pinv(mesh.periods)).max(axis=1)
    if (ends[:, 0] == ends[:, 1]).any() or (jump[np.diff(keys[order]) == 0] > 0.5).any():
        raise Fault("there are fewer than 3 cells across a period. Make a finer mesh")
