"""A whole mesh as plain arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field
from functools import cached_property
from itertools import count

import numpy as np

from femfg.arrays import Array
from femfg.errors import StorageError
from femfg.mesh.graph import lowest_connected, pair_keys, partners
from femfg.mesh.projection import Projection
from femfg.mesh.reference import (
    CORNERS,
    DIMENSIONS,
    determinant,
    element,
    facet_corners,
    quadrature,
    shape_functions,
)
from femfg.mesh.walls import Wall, find_walls

FORMAT_VERSION = 3
"""2 adds projections and point data that jump, and 3 surfaces. A mesh takes the first that fits."""
_NAMED = ("regions", "boundaries", "point_data")


@dataclass(frozen=True, eq=False)
class MeshData:
    """Cells of dimension ``cell_dim`` in a space of dimension ``dim``. Every rank holds all of it.

    Attributes:
        points: True coordinates, (nodes, dim). Both sides of a periodic seam have their nodes.
        cells: Nodes of each positively oriented cell, in Basix's Lagrange order.
        cell_type: "interval", "triangle" or "quadrilateral".
        masters: The node that periodicity identifies each node with; itself if there is none.
        periods: Independent shortest translations, (count, dim).
        regions: The cells of each named region.
        boundaries: Rows (cell, local facet) of each named line, which need not be on a wall.
        point_data: Named values at the nodes, (nodes,) or (nodes, components). Values that jump
            between cells have a row for each node of each cell in turn.
        projection: What made the points, in metres, out of longitudes and latitudes.
        warnings: What a run on this mesh must tell its user.
        radius: That of the sphere about the origin for which a surface stands, if there is one.
        stated: The unit or the map projection that its file states. It is not stored.
    """

    points: Array
    cells: Array
    cell_type: str
    masters: Array
    periods: Array
    regions: dict[str, Array] = field(default_factory=dict)
    boundaries: dict[str, Array] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    projection: Projection | None = None
    warnings: tuple[str, ...] = ()
    radius: float | None = None
    stated: str | None = None

    @cached_property
    def dim(self) -> int:
        """The number of space dimensions."""
        return int(self.points.shape[1])

    @property
    def cell_dim(self) -> int:
        return DIMENSIONS[self.cell_type]

    @property
    def is_surface(self) -> bool:
        return self.cell_dim < self.dim

    @cached_property
    def order(self) -> int:
        """The degree of the cells' shape: 1 is straight. Only a sphere's is over 2."""
        return next(n for n in count(1) if element(self.cell_type, n).dim >= self.cells.shape[1])

    @cached_property
    def vertices(self) -> Array:
        """The corners of each cell, numbered without gaps after merging periodic pairs."""
        merged = self.masters[self.cells[:, : CORNERS[self.cell_type]]]
        used = np.zeros(len(self.points), dtype=bool)
        used[merged] = True
        return (np.cumsum(used, dtype=np.int64) - 1)[merged]

    @cached_property
    def sizes(self) -> Array:
        """The length or area of each cell, curvature included."""
        # On a surface the integrand is a root, which no rule gets exactly.
        points, weights = quadrature(self.cell_type, 2 * self.order - 1 + 4 * self.is_surface)
        return determinant(self.map(points)[1]) @ weights

    @cached_property
    def measure(self) -> float:
        """The length or area."""
        return float(self.sizes.sum())

    @property
    def length(self) -> float:
        """The side of a square, or an interval, of the same measure."""
        return float(self.measure ** (1 / self.cell_dim))

    @cached_property
    def spans(self) -> Array:
        """A length for each axis. A surface may have none of its own, so it gets the greatest."""
        spans = np.ptp(self.bounds, axis=1)
        return np.full(self.dim, spans.max()) if self.is_surface else spans

    @cached_property
    def bounds(self) -> Array:
        """The least and greatest coordinate of the nodes on each axis, (dim, 2)."""
        return np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])

    @cached_property
    def extent(self) -> Array:
        """The same in the coordinates in which users give places."""
        if self.projection is None:
            return self.bounds
        places = self.to_places(self.points).round(10)
        return np.column_stack([places.min(axis=0), places.max(axis=0)])

    def to_places(self, points: Array) -> Array:
        """Return points (..., dim) in the coordinates in which users give places."""
        return points if self.projection is None else self.projection.to_places(points)

    def to_plane(self, places: Array) -> Array:
        """Undo `to_places`."""
        return places if self.projection is None else self.projection.to_plane(places)

    def from_mesh(self, other: MeshData, points: Array) -> Array:
        """Return the points of this mesh's plane that are the same places as another's."""
        same = other.projection == self.projection
        return points if same else self.to_plane(other.to_places(points))

    def on_cells(self, values: Array) -> Array:
        """Arrange point data as (cells, nodes of a cell, ...)."""
        if len(values) == len(self.points):
            return values[self.cells]
        return values.reshape(*self.cells.shape, *values.shape[1:])

    @cached_property
    def neighbours(self) -> Array:
        """The cell across each facet, periodic seams included, or -1 at a wall."""
        keys = pair_keys(self.vertices[:, facet_corners(self.cell_type)])
        other = partners(keys.ravel()).reshape(keys.shape)
        return np.where(other < 0, -1, other // keys.shape[1])

    @cached_property
    def pieces(self) -> Array:
        """For each cell, the number of its piece: the cells that it reaches across facets."""
        cell, side = np.nonzero(self.neighbours >= 0)
        lowest = lowest_connected(len(self.cells), cell, self.neighbours[cell, side])
        return np.unique(lowest, return_inverse=True)[1]

    @cached_property
    def walls(self) -> tuple[Wall, ...]:
        """The connected pieces of the boundary: outer walls, then islands, each by position."""
        return find_walls(self)

    def map(self, reference: Array, cells: Array | None = None) -> tuple[Array, Array]:
        """Map reference points (P, cell_dim) into the given cells, or into all.

        Returns x, (C, P, dim), and the Jacobian dx_i/dX_j, (C, P, dim, cell_dim).
        """
        values, gradients = shape_functions(self.cell_type, self.order, reference)
        nodes = self.points[self.cells if cells is None else self.cells[cells]]
        # Differences within a cell keep their digits however far away the origin is.
        local = nodes - nodes[:, :1]
        x = np.tensordot(local, values, (1, 1)).transpose(0, 2, 1) + nodes[:, :1]
        jacobian = np.tensordot(local, gradients, (1, 1)).transpose(0, 2, 1, 3)
        return np.ascontiguousarray(x), np.ascontiguousarray(jacobian)

    def map_each(self, reference: Array, cells: Array) -> tuple[Array, Array]:
        """Like `map`, with one reference point for each cell: (C, dim) and (C, dim, cell_dim)."""
        values, gradients = shape_functions(self.cell_type, self.order, reference)
        nodes = self.points[self.cells[cells]]
        local = (nodes - nodes[:, :1]).swapaxes(1, 2)
        return nodes[:, 0] + (local @ values[..., None])[..., 0], local @ gradients

    def to_arrays(self) -> dict[str, Array]:
        """Return plain arrays under keys that are safe in any file, whatever the names are."""
        arrays = {key: getattr(self, key) for key in ("points", "cells", "masters", "periods")}
        jumps = any(len(values) != len(self.points) for values in self.point_data.values())
        version = FORMAT_VERSION if self.is_surface else 2 if jumps or self.projection else 1
        arrays["format_version"] = np.array([version])
        if self.projection is not None:
            arrays["projection"] = np.array(astuple(self.projection))
        if self.radius:
            arrays["radius"] = np.array([self.radius])
        if self.warnings:
            arrays["warnings"] = _encode("\0".join(self.warnings))
        arrays["cell_type"] = _encode(self.cell_type)
        for kind in _NAMED:
            for number, (name, values) in enumerate(getattr(self, kind).items()):
                arrays[f"{kind}_{number}"] = values
                arrays[f"{kind}_{number}_name"] = _encode(name)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> MeshData:
        """Undo ``to_arrays``."""
        try:
            version = int(arrays["format_version"][0])
            if not 1 <= version <= FORMAT_VERSION:
                raise StorageError(
                    f"the stored mesh has format {version}; this femfg reads {FORMAT_VERSION}"
                )
            named: dict[str, dict[str, Array]] = {kind: {} for kind in _NAMED}
            for kind, found in named.items():
                while (key := f"{kind}_{len(found)}") in arrays:
                    name = _decode(arrays[f"{key}_name"])
                    if name in found:
                        raise StorageError(f"the stored mesh has the name '{name}' twice")
                    found[name] = np.asarray(arrays[key])
            return cls(
                np.asarray(arrays["points"]),
                np.asarray(arrays["cells"]),
                _decode(arrays["cell_type"]),
                np.asarray(arrays["masters"]),
                np.asarray(arrays["periods"]),
                named["regions"],
                named["boundaries"],
                named["point_data"],
                Projection(*arrays["projection"].tolist()) if "projection" in arrays else None,
                tuple(_decode(arrays["warnings"]).split("\0")) if "warnings" in arrays else (),
                float(arrays["radius"][0]) if "radius" in arrays else None,
            )
        except KeyError as error:
            raise StorageError(f"the stored mesh is incomplete: {error} is missing") from error


def _encode(text: str) -> Array:
    # Bytes, because HDF5 cannot hold NumPy's own strings.
    return np.frombuffer(text.encode(), dtype=np.uint8)


def _decode(letters: Array) -> str:
    return np.asarray(letters, dtype=np.uint8).tobytes().decode()
