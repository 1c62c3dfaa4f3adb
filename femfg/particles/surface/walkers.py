"""This rank's share of a population on a surface."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from femfg.arrays import Array
from femfg.particles import kernel
from femfg.particles.general.travellers import Travellers
from femfg.particles.surface.cells import SurfaceCells

_PIECES, _CANDIDATES = 4, 6
"""The straight pieces that stand for a door, and how many of the nearest are compared."""


class OpenDoors:
    """The ``doors`` among some ``facets``, which are rows (cell, local facet).

    ``gap`` is the kernel's table of the distance to them.
    """

    def __init__(self, cells: SurfaceCells, facets: Array, doors: Array) -> None:
        from scipy.spatial import KDTree

        self._cells, self._doors = cells, doors.repeat(_PIECES)
        self._homes, sides = facets[self._doors].T
        start, step = np.hsplit(cells.edges[sides], 2)
        self._step = step / _PIECES
        self._start = (
            cells.centre + start + np.tile(range(_PIECES), len(doors))[:, None] * self._step
        )
        first, last = (
            cells.mesh.map_each(at, self._homes)[0]
            for at in (self._start, self._start + self._step)
        )
        self._first, self._chord, self._tree = first, last - first, KDTree((first + last) / 2)
        nodes = cells.mesh.map(cells.nodes)[0]
        distances = self._nearest(nodes.reshape(-1, 3))[2]
        self.gap = cells.polynomials(distances.reshape(1, *nodes.shape[:2]))

    def _nearest(self, x: Array) -> tuple[Array, Array, Array]:
        """Return for each point the nearest piece, the share along it, and the distance."""
        pieces = self._tree.query(x, min(_CANDIDATES, len(self._doors)))[1]
        offset, chord = x[:, None] - self._first[pieces], self._chord[pieces]
        share = ((offset * chord).sum(axis=2) / (chord**2).sum(axis=2)).clip(0, 1)
        gaps = np.linalg.norm(offset - share[..., None] * chord, axis=2)
        best = np.arange(len(x)), gaps.argmin(axis=1)
        return pieces[best], share[best], gaps[best]

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """Return the nearest door of each place, and the nearest place on it."""
        piece, share, _ = self._nearest(self._cells.positions(places))
        reference = self._start[piece] + share[:, None] * self._step[piece]
        return self._doors[piece], self._cells.places(self._homes[piece], reference)


@dataclass(eq=False)
class Walkers(Travellers):
    cells: SurfaceCells
    _known: dict[bytes, OpenDoors] = field(default_factory=dict, init=False)

    def _open_doors(self) -> OpenDoors | None:
        facets = self.doorways.facets
        doors = np.flatnonzero(self.doorways.table["next"][tuple(facets.T)] < -1)
        if len(doors) and doors.tobytes() not in self._known:
            self._known = {doors.tobytes(): OpenDoors(self.cells, facets, doors)}
        return self._known.get(doors.tobytes())

    def _advance(self, step: int, width: float, end: float, local: Array, substeps: Array) -> None:
        cells, doors, table = self.cells, self._open_doors(), self.doorways.table
        arrays = (cells.shape, doors.gap if doors else None, table, cells.entry, cells.edges)
        pointers = (None if array is None else array.ctypes.data for array in arrays)
        surface = kernel.Surface(*pointers, len(cells.edges), cells.mesh.order)
        stayed = self._lives["door"] == kernel.NO_DOOR
        with self._kernel_step(step, width, 0.0, table, local, substeps) as task:
            kernel.library().move_on_surface(task, surface, self._lives.ctypes.data, end)
        if doors and (gone := stayed & (self._lives["door"] >= 0)).any():
            self._lives["door"][gone], self.places[gone] = doors.nearest(self.places[gone])
