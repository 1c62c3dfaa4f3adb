"""The exits of one population, as the kernel sees them. Each of their facets is a *door*."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.discretization.doors import Gate
from femfg.discretization.game import Game
from femfg.particles import kernel
from femfg.particles.cells import Cells
from femfg.particles.general.stretch import Stretch
from femfg.problem.boundaries import stretches
from femfg.problem.problem import Problem

_SHUT = 0.5
"""A door is a wall while the PDE has shut more than this share of it."""


class Doorways:
    """Collective.

    Attributes:
        facets, names: The row (cell, local facet) of each door, and its boundary.
        table: The kernel's cells, with the doors that are open.
    """

    def __init__(self, cells: Cells, game: Game, crowd: Problem, population: int) -> None:
        self._cells, self._population, self.table = cells, population, cells.table
        held = stretches(crowd.boundaries, cells.mesh)
        held = {name: facets for name, facets in held.items() if crowd.boundaries[name].absorbs}
        self.facets = np.concatenate([np.empty((0, 2), int), *held.values()])
        self.names = np.array([name for name, facets in held.items() for _ in facets], dtype=str)
        if held:
            self.table, self._stretch = cells.table.copy(), Stretch(cells, self.facets, game.grid)

    @cached_property
    def near(self) -> kernel.Exits:
        """The kernel's lists of the doors near each cell of a flat mesh."""
        self._lists = _lists(self._cells, self.facets)
        return kernel.Exits(*(array.ctypes.data for array in self._lists))

    def update(self, gate: Gate, t: float) -> None:
        """Take the tolls of a time step, and shut the doors that the PDE has shut."""
        for rows, exits, _, shut, _ in gate.openings:
            if rows.start <= self._population < rows.stop:
                self._tolls = self._stretch.gather(exits.toll(np.array([t]))[0])
                codes = -2 - np.arange(len(self.facets))
                if shut is not None:
                    each = np.broadcast_to(shut, (rows.stop - rows.start, *shut.shape[-2:]))
                    share = self._stretch.gather(each[self._population - rows.start, 0])
                    codes[share.mean(axis=1) > _SHUT] = -1
                self.table["next"][tuple(self.facets.T)] = codes

    def tolls(self, doors: Array, places: Array) -> Array:
        """Return what particles pay that leave at these places. It is not collective."""
        return self._stretch.evaluate(self._tolls, doors, places)


def _lists(cells: Cells, facets: Array) -> tuple[Array, Array, Array]:
    """Return the members of the kernel's ``Exits``. A cell lists the doors within its size."""
    mesh, sizes = cells.mesh, cells.table["size"]
    if not len(facets):
        return np.zeros(0, kernel.EDGE), np.zeros(len(sizes) + 1, np.int64), sizes * np.inf
    from scipy.spatial import KDTree

    turns = np.array(list(itertools.product((-1, 0, 1), repeat=len(mesh.periods))))
    origins = (cells.origins[facets[:, 0]] + (turns @ mesh.periods)[:, None]).reshape(-1, mesh.dim)
    facets = np.tile(facets, (len(turns), 1))
    first, slope, bend = cells.table["curve"][tuple(facets.T)][..., : mesh.dim].swapaxes(0, 1)
    middles = KDTree(origins + first + slope / 2 + bend / 4)
    half = np.linalg.norm([slope / 2 + bend / 4, slope / 2 + 3 * bend / 4], axis=2).max()
    nodes = mesh.points[mesh.cells]
    centres = nodes.mean(axis=1)
    margins = half + np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    found = middles.query_ball_point(centres, margins + sizes, return_sorted=True)
    counts, doors = [len(each) for each in found], np.concatenate(found).astype(int)
    edges = np.zeros(len(doors), kernel.EDGE)
    edges["shift"][:, : mesh.dim] = cells.origins.repeat(counts, axis=0) - origins[doors]
    edges["cell"], edges["edge"] = facets[doors].T
    clearance = np.maximum(middles.query(centres)[0] - margins, sizes)
    return edges, np.cumsum([0, *counts], dtype=np.int64), clearance
