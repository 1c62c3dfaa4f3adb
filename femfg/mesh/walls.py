"""The connected pieces of a mesh's boundary, and which of them are islands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.mesh.graph import lowest_connected
from femfg.mesh.reference import facet_corners, ring

if TYPE_CHECKING:
    from femfg.mesh.data import MeshData


@dataclass(frozen=True, eq=False)
class Wall:
    """A connected piece of the boundary that is left after merging periodic sides.

    Attributes:
        facets: Rows (cell, local facet).
        island: Whether it encloses a hole.
        names: The named boundaries with a facet on it. The n-th island is also "island<n>",
            unless the mesh has a boundary of that name already.
    """

    facets: Array
    island: bool
    names: tuple[str, ...]


def find_walls(mesh: MeshData) -> tuple[Wall, ...]:
    """Return the outer walls and then the islands, each from left to right, then upwards."""
    facets = np.argwhere(mesh.neighbours < 0)
    if not len(facets):
        return ()
    cells, corners = facets[:, :1], facet_corners(mesh.cell_type)[facets[:, 1]]
    ends = mesh.vertices[cells, corners]
    root = lowest_connected(int(mesh.vertices.max()) + 1, ends[:, 0], ends[:, -1])
    roots, piece = np.unique(root[ends[:, 0]], return_inverse=True)

    island = np.zeros(len(roots), dtype=bool)
    if mesh.dim == 2:
        # With the domain on its left, a wall turns through 2 pi round a basin, -2 pi round a hole
        # and 0 round a period. Angles need no unwrapping where a seam cuts the hole.
        inner = np.bincount(root[mesh.vertices].ravel(), corner_angles(mesh).ravel())[roots]
        island = np.pi * np.bincount(piece) - inner < -np.pi

    piece_of = np.full(mesh.neighbours.shape, -1)
    piece_of[facets[:, 0], facets[:, 1]] = piece
    touched = {name: set(piece_of[f[:, 0], f[:, 1]]) for name, f in mesh.boundaries.items()}
    by_position = _by_position(mesh.points[mesh.cells[cells, corners]], piece)
    walls = []
    for is_island in (False, True):
        for number, index in enumerate(by_position[island[by_position] == is_island], start=1):
            names = [name for name, pieces in touched.items() if index in pieces]
            if is_island and f"island{number}" not in touched:
                names.append(f"island{number}")
            walls.append(Wall(facets[piece == index], is_island, tuple(names)))
    return tuple(walls)


def corner_angles(mesh: MeshData) -> Array:
    """Return the inner angle between the chords at each corner of each cell."""
    order = ring(mesh.cell_type)
    corners = mesh.points[mesh.cells[:, order]]
    z = corners[..., 0] + 1j * corners[..., 1]
    angles = np.angle((np.roll(z, 1, axis=1) - z) * np.conj(np.roll(z, -1, axis=1) - z))
    # A curved cell's chords may meet at a little under 0 or a little over pi.
    return ((angles + np.pi / 2) % (2 * np.pi) - np.pi / 2)[:, np.argsort(order)]


def _by_position(ends: Array, piece: Array) -> Array:
    """Order the pieces by the x of their centres, and by y where x is nearly the same."""
    if ends.shape[-1] == 1:
        return piece[np.argsort(ends[:, 0, 0])]
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    total = np.bincount(piece, lengths)
    x, y = (np.bincount(piece, lengths * middle) / total for middle in ends.mean(axis=1).T)
    # The margin keeps a column of islands in the same order when it is meshed again.
    order = np.argsort(x, kind="stable")
    apart = np.diff(x[order]) > 0.02 * np.minimum(total[order[1:]], total[order[:-1]])
    return order[np.lexsort((y[order], np.concatenate([[0], np.cumsum(apart)])))]
