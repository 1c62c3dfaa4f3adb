"""The connected pieces of a mesh's boundary, and which of them are islands."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femfg.arrays import Array
from femfg.mesh.graph import lowest_connected
from femfg.mesh.reference import facet_corners, ring


class Topology(Protocol):
    """What the search for walls reads of a `MeshData`."""

    @property
    def cell_type(self) -> str: ...
    @property
    def points(self) -> Array: ...
    @property
    def cells(self) -> Array: ...
    @property
    def vertices(self) -> Array: ...
    @property
    def neighbours(self) -> Array: ...
    @property
    def pieces(self) -> Array: ...
    @property
    def boundaries(self) -> Mapping[str, Array]: ...
    @property
    def cell_dim(self) -> int: ...
    @property
    def is_surface(self) -> bool: ...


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


def find_walls(mesh: Topology) -> tuple[Wall, ...]:
    """Return the outer walls and then the islands, each from left to right, then upwards."""
    facets = np.argwhere(mesh.neighbours < 0)
    if not len(facets):
        return ()
    cells, corners = facets[:, :1], facet_corners(mesh.cell_type)[facets[:, 1]]
    ends = mesh.vertices[cells, corners]
    root = lowest_connected(int(mesh.vertices.max()) + 1, ends[:, 0], ends[:, -1])
    roots, piece = np.unique(root[ends[:, 0]], return_inverse=True)

    island = np.zeros(len(roots), dtype=bool)
    if mesh.cell_dim == 2:
        # With the domain on its left, a wall turns through 2 pi round a basin, -2 pi round a hole
        # and 0 round a period. Angles need no unwrapping where a seam cuts the hole.
        inner = np.bincount(root[mesh.vertices].ravel(), corner_angles(mesh).ravel())[roots]
        island = np.pi * np.bincount(piece) - inner < -np.pi
    x = mesh.points[mesh.cells[cells, corners]]
    lengths = np.linalg.norm(x[:, -1] - x[:, 0], axis=1)
    if mesh.is_surface:
        # The mouth of a vase turns as a hole does. A piece with only holes ends at the longest.
        home, total = np.zeros(len(roots), dtype=int), np.bincount(piece, lengths)
        home[piece] = mesh.pieces[facets[:, 0]]
        for bare in np.setdiff1d(home, home[~island]):
            island[np.argmax(total * (home == bare))] = False

    piece_of = np.full(mesh.neighbours.shape, -1)
    piece_of[facets[:, 0], facets[:, 1]] = piece
    touched = {name: set(piece_of[f[:, 0], f[:, 1]]) for name, f in mesh.boundaries.items()}
    by_position = _by_position(x, lengths, piece)
    walls = []
    for is_island in (False, True):
        for number, index in enumerate(by_position[island[by_position] == is_island], start=1):
            names = [name for name, pieces in touched.items() if index in pieces]
            if is_island and f"island{number}" not in touched:
                names.append(f"island{number}")
            walls.append(Wall(facets[piece == index], is_island, tuple(names)))
    return tuple(walls)


def corner_angles(mesh: Topology) -> Array:
    """Return the inner angle between the chords at each corner of each cell."""
    order = ring(mesh.cell_type)
    corners = mesh.points[mesh.cells[:, order]]
    if mesh.is_surface:
        back, on = (np.roll(corners, step, axis=1) - corners for step in (1, -1))
        sines = np.linalg.norm(np.cross(back, on), axis=2)
        return np.arctan2(sines, (back * on).sum(axis=2))[:, np.argsort(order)]
    z = corners[..., 0] + 1j * corners[..., 1]
    angles = np.angle((np.roll(z, 1, axis=1) - z) * np.conj(np.roll(z, -1, axis=1) - z))
    # A curved cell's chords may meet at a little under 0 or a little over pi.
    return ((angles + np.pi / 2) % (2 * np.pi) - np.pi / 2)[:, np.argsort(order)]


def _by_position(ends: Array, lengths: Array, piece: Array) -> Array:
    """Order the pieces by the x of their centres, and by the next axis where that is alike."""
    if ends.shape[-1] == 1:
        return piece[np.argsort(ends[:, 0, 0])]
    total = np.bincount(piece, lengths)
    *first, last = (np.bincount(piece, lengths * middle) / total for middle in ends.mean(axis=1).T)
    column = np.zeros(len(total), dtype=int)
    for x in first:
        order = np.lexsort((x, column))
        # The margin keeps a column of islands in the same order when it is meshed again.
        apart = np.diff(x[order]) > 0.02 * np.minimum(total[order[1:]], total[order[:-1]])
        column[order] = np.append(0, np.cumsum(apart | (np.diff(column[order]) > 0)))
    return order[np.lexsort((last[order], column[order]))]
