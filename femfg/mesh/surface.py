"""What kind of surface some cells make: a plane, a sphere, one with a single side, or handles."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.data import MeshData
from femfg.mesh.graph import lowest_connected, pair_keys, partners
from femfg.mesh.raw import place
from femfg.mesh.reference import centre, facet_corners, ring, unit_normals

PRECISION = 2e-6
"""How well a file knows its nodes, over the mesh's size: single precision, or six decimals."""
_ROUND = 1e-4
"""The spread of the nodes' distances from the origin, over the radius, that a sphere may have."""
_RADIAL = 0.95
"""The least cosine between a sphere's normals and its radii. A cube's corners are round too."""


def fitted_plane(points: Array) -> tuple[Array, Array] | None:
    """Return a point of the plane that holds all the points and its two axes as rows, or None."""
    origin = points.mean(axis=0)
    axes = np.linalg.eigh((points - origin).T @ (points - origin))[1].T[::-1]
    along = np.ptp((points - origin) @ axes.T, axis=0)
    return (origin, axes[:2]) if along[2] <= PRECISION * along[0] else None


def middles(mesh: MeshData) -> tuple[Array, Array]:
    """Return the middle of each cell, and the unit normal there."""
    x, jacobian = mesh.map(centre(mesh.cell_type))
    return x[:, 0], unit_normals(jacobian[:, 0])


def sphere_radius(mesh: MeshData) -> float | None:
    """Return the radius of the sphere about the origin that a surface covers, wholly or in part."""
    radii = np.linalg.norm(mesh.points[mesh.cells[:, ring(mesh.cell_type)]], axis=2)
    if np.ptp(radii) > _ROUND * radii.max():
        return None
    x, normals = middles(mesh)
    radial = abs((x * normals).sum(axis=1)) > _RADIAL * np.linalg.norm(x, axis=1)
    return float(np.median(radii)) if radial.all() else None


def is_terrain(mesh: MeshData) -> bool:
    """Tell whether a surface has one z over each x and y, so that z might be meant as data."""
    upward = middles(mesh)[1][:, 2]
    return not mesh.radius and bool((upward > 0).all() or (upward < 0).all())


def disagreements(mesh: MeshData) -> Array:
    """Tell for each facet of each cell whether the cell across it faces the other way."""
    corners, order = facet_corners(mesh.cell_type), np.argsort(ring(mesh.cell_type))
    onward = np.diff(order[corners], axis=1)[:, 0] % len(order) == 1
    ends = mesh.vertices[:, corners]
    rising = ((ends[..., 0] < ends[..., 1]) == onward).ravel()
    other = partners(pair_keys(ends).ravel())
    return ((other >= 0) & (rising == rising[other])).reshape(ends.shape[:2])


def wrong_way(mesh: MeshData) -> Array:
    """Tell which cells must be turned over, so that all of a piece face one way.

    That is outward if it is closed or lies on a sphere, and else the way that most of it faces.
    A piece with only one side stays as it is.
    """
    count, (cell, side) = len(mesh.cells), np.nonzero(mesh.neighbours >= 0)
    # Each cell has two faces, and each face runs on into one face of each neighbour.
    across = mesh.neighbours[cell, side] + count * disagreements(mesh)[cell, side]
    faces = lowest_connected(
        2 * count, np.append(cell, cell + count), np.append(across, across + count) % (2 * count)
    )
    signs, (x, normals) = np.sign(faces[count:] - faces[:count]), middles(mesh)
    closed = np.bincount(mesh.pieces, (mesh.neighbours < 0).any(axis=1)) == 0
    outward = ((x - (0 if mesh.radius else x.mean(axis=0))) * normals).sum(axis=1)
    votes = np.where(closed[mesh.pieces] | bool(mesh.radius), outward, 1.0) * mesh.sizes
    return signs * np.where(np.bincount(mesh.pieces, signs * votes) < 0, -1, 1)[mesh.pieces] < 0


def twist(mesh: MeshData) -> Array | None:
    """Return a place where the surface meets its own other side, if it has only one."""
    if not mesh.is_surface or not len(found := np.argwhere(disagreements(mesh))):
        return None
    cell, side = found[0]
    return mesh.points[mesh.cells[cell, facet_corners(mesh.cell_type)[side]]].mean(axis=0)


def require_two_sides(mesh: MeshData, what: str) -> None:
    if (seam := twist(mesh)) is not None:
        raise InputError(
            f"{what} needs a sense of turning, but the surface is one-sided: it meets its own "
            f'other side at {place(seam)}. Take the flow "none" or a given velocity, or cut it open'
        )


def handles(mesh: MeshData) -> int:
    """Count the handles of a surface with two sides, by Euler's formula."""
    edges = (mesh.neighbours.size + np.count_nonzero(mesh.neighbours < 0)) // 2
    euler = mesh.vertices.max() + 1 - edges + len(mesh.cells)
    return int(2 * (mesh.pieces.max() + 1) - len(mesh.walls) - euler) // 2
