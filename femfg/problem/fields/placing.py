"""Putting data into a domain's coordinates, and finding where their vectors point there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.projection import RADIUS, compass
from femfg.mesh.units import factor, reference_system
from femfg.problem.fields.raster import REACH, Raster
from femfg.problem.fields.source import Source
from femfg.problem.fields.unstructured import Unstructured

_COARSE = 256
"""A grid is first searched for the domain at about so many points along each axis."""


@dataclass(frozen=True, eq=False)
class Target:
    """A domain's nodes, which are ``degrees`` or else may have a unit of ``length`` and a CRS."""

    places: Array
    degrees: bool
    length: str | None
    crs: Any


@dataclass(frozen=True, eq=False)
class Placement:
    """How the points of a source become places of a target."""

    source: Source
    target: Target

    @cached_property
    def crs(self) -> Any:
        """The source's projection. One that cannot be read is not needed beside longitudes."""
        source = self.source
        if source.mapping is None:
            return None
        # CF has these in the unit of the axes, and pyproj in metres.
        shifts = {k: float(v) * self._metres for k, v in source.mapping.items() if "false_" in k}
        try:
            return reference_system(source.mapping | shifts)
        except InputError:
            if source.lonlat is None and (self.target.degrees or self.target.crs):
                raise
            return None

    @cached_property
    def _metres(self) -> float:
        return factor(self.source.length or "m", "m") or 1.0

    @property
    def on_earth(self) -> bool:
        """Whether the source tells the longitudes and latitudes of its points."""
        if self.source.raster.degrees:
            return self.target.degrees or self.target.length is not None
        return self.source.lonlat is not None or bool(self.crs and not self.crs.is_engineering)

    @cached_property
    def projects(self) -> bool:
        """Whether the points reach the target by way of longitude and latitude."""
        source, target = self.source, self.target
        if target.degrees and source.raster.degrees is False and not self.on_earth:
            raise InputError(
                "the data's axes are those of a map projection, but the domain is in longitude "
                "and latitude, and the data have neither those nor a grid_mapping"
            )
        if source.raster.degrees and target.length and not (target.degrees or target.crs):
            raise InputError(
                f"the data are on longitude and latitude, but the domain is in {target.length}. "
                'Give its projection, as domain.coordinates = "EPSG:32631"'
            )
        if target.degrees or not target.crs:
            return target.degrees and source.raster.degrees is False
        return self.on_earth and self.crs != target.crs

    def placed(self, raster: Raster, components: str | None) -> tuple[Raster, Array | None]:
        """Place the source's converted values. If they are ``components`` of a vector that must
        be turned, also return its two directions at each node."""
        source = self.source
        if isinstance(raster, Unstructured):
            stored = {"degrees": raster.degrees, "axis": raster.axis}
            return replace(raster, about=raster.about | stored), None
        curved = source.nodes is not None and source.cells is None
        if components == "grid":
            turns = curved or (not raster.degrees and (self.projects or bool(self.crs)))
        else:
            turns = bool(components) and not self.target.degrees and self.on_earth
            if components and source.mapping is not None and not self.on_earth:
                source.warn(
                    f"{source.name!r} points east or north, but its projection is missing or "
                    "cannot be read, so it is taken along x or y"
                )
        turns |= bool(components) and self.projects and not self.target.degrees
        if source.nodes is None and not self.projects and not turns:
            axes = {k: v if k == "t" else v * self._scale for k, v in raster.axes.items()}
            return replace(raster, axes=axes), None
        if source.nodes is None and not {"x", "y"} <= set(raster.axes):
            raise InputError("the data need both x and y to be placed on the Earth")
        index, cells = self._grid() if source.cells is None else self._mesh(source.cells)
        used, cells = np.unique(cells, return_inverse=True)
        index = tuple(along[used] for along in index)
        columns, wanted = cells, index
        if source.columns is not None:
            values, columns = np.unique(source.columns[self._near_cells], return_inverse=True)
            wanted = (values,)
        if not len(cells):
            raise InputError("the data do not cover the domain: none of their cells is near it")
        placed = Unstructured(
            (*raster.shape[: "t" in raster.axes], len(wanted[0])),
            partial(_read_points, raster.read, wanted),
            {key: axis for key, axis in raster.axes.items() if key == "t"},
            self.target.degrees,
            computed=raster.computed,
            about=raster.about | {"degrees": self.target.degrees, "axis": 0},
            nodes=self._places(index),
            cells=cells,
            columns=columns,
        )
        return placed, self._directions(index, cells, components == "grid") if turns else None

    @property
    def _scale(self) -> float:
        own, wanted = self.source.length, self.target.length
        return (factor(own, wanted) or 1.0) if own and wanted else 1.0

    def _own(self, index: tuple[Array, ...]) -> Array:
        """Return the source's x and y at some of its points, in a last axis."""
        if self.source.nodes is None:
            axes = self.source.raster.axes
            return np.stack(np.broadcast_arrays(axes["x"][index[0]], axes["y"][index[1]]), axis=-1)
        return np.stack([along[index] for along in self.source.nodes], axis=-1)

    def _lonlat(self, index: tuple[Array, ...]) -> Array:
        if self.source.lonlat is not None:
            return np.stack([along[index] for along in self.source.lonlat], axis=-1)
        if self.source.raster.degrees or not self.crs:
            return self._own(index)
        unit = self.crs.axis_info[0].unit_conversion_factor
        scale = self._metres / unit if self.source.length else 1.0
        return _transformed(self._own(index) * scale, self.crs, "EPSG:4326")

    def _places(self, index: tuple[Array, ...]) -> Array:
        if self.target.degrees:
            return self._lonlat(index)
        if self.projects:
            return _transformed(self._lonlat(index), "EPSG:4326", self.target.crs)
        return self._own(index) * self._scale

    def _points(self, index: tuple[Array, ...]) -> Array:
        """Return points between which distances can be measured, also far from the domain."""
        if self.target.degrees or self.projects:
            return compass(self._lonlat(index))[..., 2, :]
        return self._places(index)

    @cached_property
    def _box(self) -> Array:
        """The lowest and the highest corner of the domain, among `_points`."""
        points = self.target.places
        if self.projects and not self.target.degrees:
            points = _transformed(points, self.target.crs, "EPSG:4326")
        points = compass(points)[:, 2] if self.target.degrees or self.projects else points
        spare = 0.05 * np.ptp(points, axis=0).max()
        return np.array([points.min(axis=0) - spare, points.max(axis=0) + spare])

    def _gap(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm(points - points.clip(*self._box), axis=-1))

    def _near(self, corners: Array) -> Array:
        """Tell which cells have a size, and lie near enough to lend a value to the domain."""
        sizes = np.linalg.norm(corners - corners[:, :1], axis=2).max(axis=1)
        return np.asarray((self._gap(corners[:, 0]) <= (REACH + 2) * sizes) & (sizes > 0))

    @cached_property
    def _near_cells(self) -> Array:
        assert self.source.nodes is not None
        return self._near(self._points((np.arange(len(self.source.nodes[0])),))[self.source.cells])

    def _mesh(self, cells: Array) -> tuple[tuple[Array, ...], Array]:
        return (np.arange(cells.max() + 1),), cells[self._near_cells]

    def _grid(self) -> tuple[tuple[Array, ...], Array]:
        """Return the positions of a grid's points near the domain, and the cells between them."""
        shape = self.source.raster.shape[-2:]
        stride = 1 + max(shape) // _COARSE
        coarse = [np.unique(np.r_[0:size:stride, size - 1]) for size in shape]
        points = self._points(np.ix_(*coarse))
        sizes = np.hypot(*(np.linalg.norm(np.gradient(points, axis=a), axis=2) for a in (0, 1)))
        far = self._gap(points) > (1 + (REACH + 2) / stride) * sizes
        columns, rows = (
            np.flatnonzero(np.interp(np.arange(size), coarse[axis], ~far.all(axis=1 - axis)))
            for axis, size in enumerate(shape)
        )
        index = np.meshgrid(columns, rows, indexing="ij")
        points = self._points(tuple(index))
        # NEMO writes 0 or -1 for both coordinates where it left land out.
        own = self._own(tuple(index))
        for mark in (0, -1):
            if (blank := (own == mark).all(axis=2)).sum() > 1:
                points[blank] = np.nan
        number = np.arange(index[0].size).reshape(index[0].shape)
        right = np.roll(number, -1, axis=0)
        cells = np.stack([number[:, :-1], right[:, :-1], right[:, 1:], number[:, 1:]], axis=2)
        whole = (np.roll(columns, -1) == (columns + 1) % shape[0])[:, None] & (np.diff(rows) == 1)
        if whole[-1:].any():
            # A global grid closes where the step from its last column to its first is an usual one.
            closing, usual = points[0, 1:] - points[-1, 1:], points[-1, 1:] - points[-2, 1:]
            whole[-1] &= np.linalg.norm(closing - usual, axis=1) < np.linalg.norm(usual, axis=1) / 2
        cells = cells[whole]
        near = self._near(points.reshape(-1, points.shape[2])[cells])
        return tuple(along.ravel() for along in index), cells[near]

    def _directions(self, index: tuple[Array, ...], cells: Array, along_grid: bool) -> Array:
        """Return the vectors at each node for which the source's two components stand.

        On a map they hold its scale factor, as a speed is measured on the ground.
        """
        ground = moved = _steps(self._places(index), cells)
        basis = _steps(self._own(index), cells)
        if self.on_earth:
            frames = compass(self._lonlat(index))
            ground = _steps(self._in_space(frames[:, 2]), cells)
            moved = ground if self.target.degrees else moved * (factor(self._unit, "m") or 1.0)
            if not along_grid or self.source.raster.degrees:
                basis = ground @ frames[cells, :2].mean(axis=1).swapaxes(1, 2)
        # Row k is the combination of a cell's two steps that runs along the basis vector k.
        (a, b), (c, d) = basis.transpose(1, 2, 0)
        sign = np.sign(a * d - b * c)
        mix = np.array([[d, -b], [-c, a]]) * sign
        if along_grid and self.source.nodes is not None and self.source.cells is None:
            # A curvilinear grid's y runs along its second axis, to the left of its x.
            mix = np.array([[1 + 0 * sign, 0 * sign], [0 * sign, sign]])
            if np.median(sign) < 0:
                self.source.warn(
                    f"the grid of {self.source.name!r} is left-handed. Its y component is taken "
                    "to the left of its x, so check the directions"
                )
        mix = mix.transpose(2, 0, 1)
        lengths = np.linalg.norm(mix @ ground, axis=2, keepdims=True)
        vectors = mix @ moved / np.where(lengths > 0, lengths, np.inf)
        sums = np.zeros((len(index[0]), *vectors.shape[1:]))
        np.add.at(sums, cells, vectors[:, None])
        counts = np.bincount(cells.ravel(), (lengths > 0).all(axis=(1, 2)).repeat(cells.shape[1]))
        return np.asarray(sums / counts.clip(min=1)[:, None, None])

    @property
    def _unit(self) -> str:
        return self.target.length or self.source.length or "m"

    def _in_space(self, up: Array) -> Array:
        """Return metres from the Earth's centre, on the ellipsoid of a flat domain's projection."""
        crs = None if self.target.degrees else self.target.crs or self.crs
        if crs is None:
            return RADIUS * up
        radii = np.array([crs.ellipsoid.semi_major_metre] * 2 + [crs.ellipsoid.semi_minor_metre])
        return np.asarray(radii**2 * up / np.linalg.norm(radii * up, axis=1, keepdims=True))


def _steps(points: Array, cells: Array) -> Array:
    """Return two steps across each cell, (cells, 2, dim). On a grid they follow its two axes."""
    if cells.shape[1] == 3:
        return points[cells[:, 1:]] - points[cells[:, :1]]
    return np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2 @ points[cells]


def _transformed(points: Array, source: Any, target: Any) -> Array:
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"the projection cannot be used ({error})") from None
    moved = np.stack(transformer.transform(points[..., 0], points[..., 1]), axis=-1)
    return np.where(np.isfinite(moved), moved, np.nan)


def _read_points(read: Callable[..., Array], points: tuple[Array, ...], *index: Array) -> Array:
    """Read single points, out of the smallest block that holds them."""
    lines, within = zip(
        *(np.unique(along[index[-1]], return_inverse=True) for along in points), strict=True
    )
    return read(*index[:-1], *lines)[(..., *within)]
