"""Values on a rectilinear grid: the part that a domain needs, its gaps, and interpolation."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.machine import machine_memory
from femfg.mesh import MeshData
from femfg.mesh.sphere import map_extent
from femfg.parallel import together
from femfg.problem.grid import Grid

REACH = 3
"""A missing value is filled from a valid one at most this many grid cells away."""
SMALL = 2**18
"""Data with up to this many values are read at once, and stored whole."""
FLAGS = ("centred", "computed")
"""The attributes of a `Raster` that a .npz file holds as single truth values."""
ABOUT, FORMAT = "femfg", 2
"""The text in a stored .npz file that holds its units and dates, and its version. 1 had none."""


class _Window(NamedTuple):
    """Some of the data's positions along an axis, and their rising coordinates."""

    positions: Array
    coordinates: Array


@dataclass(frozen=True, eq=False)
class Raster:
    """Values indexed [x, y], or [t, x, y] if ``axes`` has a ``t``. A missing one is NaN.

    ``read`` takes an array of positions for each axis, so that a big file stays on the disk.
    An axis that ``axes`` lacks spans the domain.
    """

    shape: tuple[int, ...]
    read: Callable[..., Array]
    axes: dict[str, Array]
    degrees: bool | None = None
    """Whether x and y are longitude and latitude; None if the data do not say."""
    centred: bool = False
    """Whether the values belong to cells, and so hold for half a cell beyond the last."""
    computed: bool = False
    """Whether the values are femfg's own, whose densities may dip below zero."""
    about: dict[str, Any] = field(default_factory=dict)
    """What a stored copy must say of its units and its clock."""
    _recent: dict[tuple[bytes, ...], Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, values: Array, axes: dict[str, Array]) -> Raster:
        return cls(values.shape, partial(_take, values), axes)

    @property
    def names(self) -> str:
        return ("txy" if "t" in self.axes else "xy")[: len(self.shape)]

    def interpolate(self, grid: Grid, t: float) -> Array:
        """Return the values at the grid's places, linear along each axis. Collective."""
        values = self._interpolate(grid, t)
        if place := grid.where(np.isnan(values)):
            when = f", t = {t:g}" * ("t" in self.axes)
            raise InputError(
                f"the data are missing (masked or not finite) at {place}{when}, and no valid "
                f"value lies within {REACH} grid cells. Keep the domain to the data, or give the "
                "key fill"
            )
        return values

    def _interpolate(self, grid: Grid, t: float) -> Array:
        with together(grid.comm):
            windows, places = self._windows(grid), places_of(grid)
            values = self._at(places, windows, t)
            if grid.mesh.radius and np.ptp(windows[0].coordinates) >= 360:
                values = self._over_poles(values, places, windows, t, grid.parity)
        return values

    def lies_on(self, mesh: MeshData) -> bool:
        """Tell whether the data's nodes are those of a mesh, which then misses nothing of them."""
        return False

    def spacing(self, extent: Array) -> Array:
        """Return the least spacing of the data along each axis of a domain of some ``extent``."""
        sizes = dict(zip(self.names, self.shape, strict=True))
        return np.array(
            [
                abs(np.diff(self.axes[name])).min() if name in self.axes else width / sizes[name]
                for name, width in zip("xy", np.ptp(extent, axis=1), strict=False)
            ]
        )

    def _at(self, places: Array, windows: list[_Window], t: float) -> Array:
        from scipy import ndimage

        at = [
            np.interp(along, window.coordinates, np.arange(len(window.positions)))
            for along, window in zip(places, windows, strict=True)
        ]
        values = np.zeros(places.shape[1])
        for level, share in self._levels(t):
            block = self._block([*level, *(window.positions for window in windows)], fill=True)
            values += share * ndimage.map_coordinates(block, at, order=1, mode="nearest")
        return values

    def _over_poles(
        self, values: Array, places: Array, windows: list[_Window], t: float, parity: float
    ) -> Array:
        """Beyond the last latitude, go on towards the same row on the other side of the pole."""
        last = places[1].clip(*windows[1].coordinates[[0, -1]])
        polar = np.flatnonzero(last != places[1])
        (east, north), last = places[:, polar], last[polar]
        opposite = parity * self._at(np.array([east % 360 - 180, last]), windows, t)
        values[polar] += abs(north - last) / (180 - 2 * abs(last)) * (opposite - values[polar])
        return values

    def arrays(self, grid: Grid, start: float, end: float) -> dict[str, Array]:
        """Return the arrays of a .npz file that gives the same field there and then."""
        index, arrays = self._window(grid, start, end)
        arrays["values"] = self._block(index, fill=False)
        arrays[ABOUT] = np.array(json.dumps({"format": FORMAT} | self.about))
        return arrays | {flag: np.array(True) for flag in FLAGS if getattr(self, flag)}

    def _window(self, grid: Grid, start: float, end: float) -> tuple[list[Array], dict[str, Array]]:
        """Return the positions to store along each axis, and the arrays that place them."""
        index, axes = self._times(start, end)
        names = {"x": "lon", "y": "lat"} if self.degrees else {}
        windows = self._windows(grid, spare=0.02) if math.prod(self.shape) > SMALL else None
        for axis, (name, size) in enumerate(zip("xy", self.shape[len(index) :], strict=False)):
            cut = windows[axis] if windows and name in self.axes else None
            index.append(cut.positions if cut else np.arange(size))
            if name in self.axes:
                axes[names.get(name, name)] = cut.coordinates if cut else self.axes[name]
        return index, axes

    def _times(self, start: float, end: float) -> tuple[list[Array], dict[str, Array]]:
        if "t" not in self.axes:
            return [], {}
        times = _Window(np.argsort(self.axes["t"]), np.sort(self.axes["t"]))
        times = _cut(times, start, end, 1) if math.prod(self.shape) > SMALL else times
        return [times.positions], {"t": times.coordinates}

    def _block(self, index: list[Array], fill: bool) -> Array:
        key = (bytes(fill), *(positions.tobytes() for positions in index))
        if (block := self._recent.pop(key, None)) is None:
            if 32 * (count := math.prod(map(len, index))) > machine_memory():
                raise InputError(f"the {count:,} values needed do not fit in memory; thin them out")
            block = self.read(*index)
            block = self._filled(block[0] if "t" in self.axes else block) if fill else block
        self._recent[key] = block
        if len(self._recent) > 4:
            del self._recent[next(iter(self._recent))]
        return block

    def _filled(self, block: Array) -> Array:
        """Fill gaps from the nearest valid value in reach. Ties go the same way in any window."""
        gaps = np.argwhere(np.isnan(block))
        if not len(gaps):
            return block
        filled, padded = block.copy(), np.pad(block, REACH, constant_values=np.nan)
        offsets = itertools.product(range(-REACH, REACH + 1), repeat=block.ndim)
        for distance, offset in sorted((math.hypot(*offset), offset) for offset in offsets):
            if distance <= REACH:
                filled[tuple(gaps.T)] = found = padded[tuple((gaps + offset + REACH).T)]
                gaps = gaps[np.isnan(found)]
        return filled

    def _levels(self, t: float) -> list[tuple[list[Array], float]]:
        """Return the positions in time that count at ``t``, each with its share."""
        if "t" not in self.axes:
            return [([], 1.0)]
        order = np.argsort(self.axes["t"])
        _require_cover("t", self.axes["t"][order], t, t, self.about.get("clock", [""])[0])
        before, share = divmod(np.interp(t, self.axes["t"][order], np.arange(len(order))), 1)
        shares = {int(before): 1 - share, int(before) + 1: share}
        return [([order[[n]]], part) for n, part in shares.items() if part]

    def _windows(self, grid: Grid, spare: float = 0.0) -> list[_Window]:
        names = ("t" if "t" in self.axes else "") + "xy"[: grid.mesh.cell_dim]
        counts = [len(self.axes.get(name, ())) for name in names]
        sizes = zip(counts, self.shape, strict=False)
        if len(self.shape) != len(names) or any(n not in (0, s) or s < 2 for n, s in sizes):
            wanted = (f"{name}: {n or '2 or more'}" for name, n in zip(names, counts, strict=True))
            raise InputError(f"the data have shape {self.shape}, but need ({', '.join(wanted)})")
        if self.degrees and grid.mesh.is_surface and not grid.mesh.radius:
            raise InputError(
                "the data are on longitude and latitude, but the surface is no sphere about the "
                "origin. Give them as the mesh's point data"
            )
        nodes = dataclasses.replace(grid, points=grid.mesh.points.T).places[:2]
        nodes = map_extent(grid.mesh) if grid.mesh.radius else nodes
        return [self._along(grid, axis, ends, spare) for axis, ends in enumerate(nodes)]

    def _along(self, grid: Grid, axis: int, nodes: Array, spare: float) -> _Window:
        name, low, high = "xy"[axis], nodes.min(), nodes.max()
        size, along = self.shape[self.names.index(name)], np.eye(grid.dim)[axis]
        periodic = not grid.geographic and any(
            np.allclose(abs(period) / (high - low), along) for period in grid.mesh.periods
        )
        given = self.axes.get(name)
        degrees = given is not None and (in_degrees(grid) or bool(self.degrees))
        if given is None:
            spaces = size if periodic or self.centred else size - 1
            given = low + (np.arange(size) + self.centred / 2) * (high - low) / spaces
        whole = _Window(np.argsort(given), np.sort(given))
        # Curved cells bulge beyond their nodes.
        first = places_of(grid)[axis].min(initial=low) - spare * (high - low)
        last = places_of(grid)[axis].max(initial=high) + spare * (high - low)
        if degrees and name == "x":
            if high - low > 361 or max(-low, high) > 720:
                raise InputError(
                    f"the data are in degrees of longitude, but the domain's x runs from {low:g} "
                    f"to {high:g}"
                )
            whole = _round_the_earth(whole, low, high)
        for period in [360.0] * (degrees and name == "x") + [high - low] * periodic:
            if not _covers(whole.coordinates, low, high) or np.ptp(whole.coordinates) < period:
                whole = _repeated(whole, period, first, last)
        ends, steps = whole.coordinates[[0, -1]], np.diff(whole.coordinates)[[0, -1]] * [-1, 1]
        reach = ends + self.centred * steps / 2
        if degrees and name == "y":
            # Global grids often stop short of the poles.
            reach = np.where(abs(ends + steps) >= 90, np.copysign(90, steps), reach)
        _require_cover(name, reach, low, high)
        return _cut(whole, first, last, REACH + 1)


def _take(values: Array, *index: Array) -> Array:
    return values[np.ix_(*index)]


def in_degrees(grid: Grid) -> bool:
    return grid.geographic or bool(grid.mesh.radius)


def places_of(grid: Grid) -> Array:
    """Return the points on the data's axes. A surface that is no sphere is seen from above."""
    if grid.mesh.radius:
        return np.array([grid.coordinates["lon"], grid.coordinates["lat"]])
    return grid.places[:2]


def _round_the_earth(whole: _Window, low: float, high: float) -> _Window:
    """Move longitudes by whole turns to the domain, and join a region that their range splits."""
    index, east = whole
    steps = np.diff(east)
    if len(steps) > 1:
        usual, widest = np.sort(steps)[-2:]
        if widest > 2 * usual and -1e-3 * usual < 360 - np.ptp(east) < 1.01 * usual:
            split = int(steps.argmax()) + 1
            if np.ptp(east) > 360 - 1e-3 * usual:  # The first meridian is also the last.
                index, east, split = index[1:], east[1:], split - 1
            index, east = np.roll(index, -split), np.r_[east[split:], east[:split] + 360]
    turns = 0 if _covers(east, low, high) else round((low + high - east[0] - east[-1]) / 720)
    return _Window(index, east + 360 * turns)


def _repeated(whole: _Window, period: float, low: float, high: float) -> _Window:
    """Repeat data that fill a period until they reach well beyond a range. Leave others alone."""
    offsets, step = whole.coordinates - whole.coordinates[0], np.diff(whole.coordinates).max()
    if period - offsets[-1] >= 1.01 * step:
        return whole
    index, once = (part[offsets < period - 1e-3 * step] for part in whole)
    turns = np.arange((low - once[0]) // period - 1, (high - once[0]) // period + 2)
    return _Window(np.tile(index, len(turns)), np.add.outer(period * turns, once).ravel())


def _cut(whole: _Window, low: float, high: float, margin: int) -> _Window:
    first, last = np.searchsorted(whole.coordinates, [low, high])
    part = slice(max(first - 1 - margin, 0), last + 1 + margin)
    return _Window(whole.positions[part], whole.coordinates[part])


def _covers(rising: Array, low: float, high: float) -> bool:
    span = rising[-1] - rising[0]
    # Files often hold their coordinates in single precision.
    slack = 1e-6 * span + min(1.2e-7 * abs(rising).max(), 1e-3 * span)
    return bool(rising[0] - slack <= low and high <= rising[-1] + slack)


def _require_cover(name: str, rising: Array, low: float, high: float, unit: str = "") -> None:
    if not _covers(rising, low, high):
        needed = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        raise InputError(
            f"the data do not cover the domain: {name} runs from {rising[0]:g} to "
            f"{rising[-1]:g}, but {needed} is needed" + f". t counts {unit}" * bool(unit)
        )


def real(value: object) -> Array:
    """Convert an array of numbers, with NaN where it is masked."""
    try:
        # This keeps the masks of a list of masked arrays, and of an object that gives one.
        array = np.ma.asarray(value if isinstance(value, list | tuple) else np.asanyarray(value))
    except ValueError:
        raise InputError("must be a rectangular array") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"must hold real numbers, not {array.dtype}")
    return np.array(np.ma.filled(array.astype(float), np.nan))


def coordinates(value: object, longitude: bool = False) -> Array:
    """Convert the coordinates of an axis. A ``longitude`` may jump by a whole turn."""
    array = real(value)
    if array.ndim == 1 and len(array) > 1 and np.isfinite(array).all():
        for axis in [array, np.unwrap(array, period=360)][: 1 + longitude]:
            if (np.diff(axis) > 0).all() or (np.diff(axis) < 0).all():
                return axis
    raise InputError("must be a 1D array of two or more rising or falling coordinates")
