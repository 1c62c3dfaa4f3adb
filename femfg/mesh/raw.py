"""A mesh as a file lists it, before any checks."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.projection import Projection

# Gmsh, VTK and XDMF agree on these: corners round the cell, the middles of its edges, the centre.
NODES = {
    "point": 1,
    "line": 2,
    "line3": 3,
    "triangle": 3,
    "triangle6": 6,
    "quad": 4,
    "quad8": 8,
    "quad9": 9,
}
VOLUME = "it has 3D volume cells, but femfg needs a plane or curved surface. Mesh that (gmsh -2)"
HIGH_ORDER = "Only triangles and quadrilaterals of order 1 or 2 are read (gmsh -2 -order 2)"


class Plane(NamedTuple):
    """A plane in space, with its two ``axes`` as rows."""

    origin: Array
    axes: Array

    def to_places(self, points: Array) -> Array:
        return self.origin + points @ self.axes


_PROJECTION: ContextVar[Projection | Plane | None] = ContextVar("projection", default=None)


class Fault(Exception):
    """Why a mesh is refused. ``reported_as`` adds where the mesh came from."""


@contextmanager
def reported_as(source: str = "") -> Iterator[None]:
    """Turn a ``Fault`` into an ``InputError`` that starts with the source, if there is one."""
    try:
        yield
    except Fault as fault:
        raise InputError(f"{source}: {fault}" if source else str(fault)) from None


@contextmanager
def placed_by(projection: Projection | Plane | None) -> Iterator[None]:
    """Let `place` write projected points as the user knows them."""
    token = _PROJECTION.set(projection)
    try:
        yield
    finally:
        _PROJECTION.reset(token)


def place(point: Array) -> str:
    """Write a position for a message."""
    if (projection := _PROJECTION.get()) is not None:
        point = projection.to_places(point).round(7)
    return "(" + ", ".join(f"{value + 0.0:.10g}" for value in point) + ")"


class NodeIndex:
    """Turns a file's node numbers, which may have gaps, into positions, or -1."""

    def __init__(self, tags: Array) -> None:
        self._tags, self._positions = np.unique(tags, return_index=True)
        if len(self._tags) < len(tags):
            raise Fault("the file is damaged: two nodes have the same number")
        if not len(tags):
            raise Fault("no 2D cells, and no nodes. Mesh the geometry before saving (gmsh -2)")

    def __call__(self, tags: Array) -> Array:
        found = np.searchsorted(self._tags, tags).clip(max=len(self._tags) - 1)
        return np.where(self._tags[found] == tags, self._positions[found], -1)


@dataclass
class RawMesh:
    """Nodes and cells in the file's order. Node numbers are positions in ``points``.

    Attributes:
        blocks: (kind, nodes) of the cells. A cell may be listed more than once. A "polygon"
            has any number of corners.
        regions: Positions in the concatenated blocks, in any number of parts.
        lines: Rows with the end nodes of facets, in any number of parts.
        walls: The names of the lines that the format calls boundaries of the domain.
        links: For each pair of periodic sides, rows (node, its partner).
        coordinates: What the file says of x and y, as a value of ``domain.coordinates``.
    """

    points: Array
    blocks: list[tuple[str, Array]] = field(default_factory=list)
    regions: dict[str, list[Array]] = field(default_factory=dict)
    lines: dict[str, list[Array]] = field(default_factory=dict)
    walls: list[str] = field(default_factory=list)
    links: list[Array] = field(default_factory=list)
    point_data: dict[str, Array] = field(default_factory=dict)
    coordinates: str | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def used(self) -> Array:
        """The nodes of the cells."""
        nodes = [np.zeros(0, dtype=int), *(nodes.ravel() for _, nodes in self.blocks)]
        return np.flatnonzero(np.bincount(np.concatenate(nodes)))

    def add(self, kind: str, nodes: Array, groups: dict[str, Array]) -> None:
        """Add elements of one kind, with a mask or the rows of the members of each named group."""
        if kind == "point" or not len(nodes):
            return
        if nodes.min() < 0 or nodes.max() >= len(self.points):
            raise Fault("the file is damaged: a cell uses a node that is not listed")
        if kind.startswith("line"):
            for name, members in groups.items():
                self.lines.setdefault(name, []).append(nodes[members, :2])
            return
        first = sum(len(earlier) for _, earlier in self.blocks)
        if kind == "polygon":
            if nodes.shape[1] < 3:
                raise Fault("the file is damaged: a cell has fewer than 3 corners")
            kind = {3: "triangle", 4: "quad"}.get(nodes.shape[1], kind)
        self.blocks.append((kind, nodes.astype(np.int64)))
        rows = first + np.arange(len(nodes))
        for name, members in groups.items():
            self.regions.setdefault(name, []).append(rows[members])

    def add_nodes(self, parents: Array, weights: Array) -> Array:
        """Add a weighted mean of each row of parents, data included, and return their numbers."""

        def extended(values: Array) -> Array:
            return np.concatenate([values, np.tensordot(values[parents], weights, (1, 0))])

        first = len(self.points)
        self.points = extended(self.points)
        self.point_data = {name: extended(values) for name, values in self.point_data.items()}
        return first + np.arange(len(parents))

    def add_point_data(self, name: str, values: Array) -> None:
        """Keep one row of values for each node."""
        values = np.asarray(values, dtype=float).reshape(len(self.points), -1)
        self.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
