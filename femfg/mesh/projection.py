"""Longitudes and latitudes on a plane, by Lambert's azimuthal equal-area projection.

Areas are true, so masses are too, and a flow carries tracers along their true paths. Lengths at
an angle θ from the centre are off by the factor cos(θ/2), which diffusion and control costs feel.
Points and vectors have their two components last.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femfg.arrays import Array

RADIUS = 6_371_000.0
"""The Earth's, in metres."""


@dataclass(frozen=True)
class Projection:
    """The plane that touches the Earth at a centre, in degrees. There x is east and y north."""

    longitude: float
    latitude: float

    @classmethod
    def fitted(cls, places: Array) -> Projection:
        """Centre a projection on some places, in their own range of longitudes."""
        up = compass(places)[:, 2]
        middle = to_degrees((up.min(axis=0) + up.max(axis=0)) / 2)
        first = cls(*middle)
        if np.isfinite(x := first.to_plane(places)).all():
            middle = first.to_places((x.min(axis=0) + x.max(axis=0)) / 2)
        longitude, latitude = middle
        longitude -= 360 * np.rint((longitude - places[:, 0].mean()) / 360)
        if (abs(places[:, 0] - longitude) > 180).any():
            # Longitudes that jump are made to run on through 0 or through 180.
            longitude = (longitude + 90) % 360 - 90
        return cls(round(float(longitude), 2) + 0.0, round(float(latitude), 2) + 0.0)

    @cached_property
    def _frame(self) -> Array:
        return compass(np.array([self.longitude, self.latitude]))

    def unwrapped(self, places: Array) -> Array:
        """Return the same places with longitudes within 180° of the centre's."""
        return places - np.rint((places[..., :1] - self.longitude) / 360) * [360, 0]

    def to_plane(self, places: Array) -> Array:
        """Return metres, or NaN on the far side of the Earth."""
        up = compass(places)[..., 2, :] @ self._frame.T
        height = np.where(up[..., 2:] > -0.9, up[..., 2:], np.nan)
        return RADIUS * np.sqrt(2 / (1 + height)) * up[..., :2]

    def to_places(self, points: Array) -> Array:
        """Return degrees."""
        x = points / RADIUS
        square = (x**2).sum(axis=-1, keepdims=True)
        up = np.concatenate([np.sqrt(1 - square / 4) * x, 1 - square / 2], axis=-1)
        return self.unwrapped(to_degrees(up @ self._frame))

    def jacobian(self, places: Array) -> Array:
        """Return the matrices that turn (east, north) into a vector of the plane."""
        frames = np.swapaxes(compass(places) @ self._frame.T, -1, -2)
        lift = 1 + frames[..., 2:, 2:]
        tilt = frames[..., :2, 2:] * frames[..., 2:, :2] / (2 * lift)
        return np.sqrt(2 / lift) * (frames[..., :2, :2] - tilt)


def distortion(points: Array) -> float:
    """Return the largest relative error of a length, among points of the plane."""
    return float((1 - (points**2).sum(axis=-1).max() / (2 * RADIUS) ** 2) ** -0.5 - 1)


def distance(places: Array, place: Array) -> Array:
    """Return the metres along great circles from each of the places to one place."""
    chord = np.linalg.norm(compass(places)[..., 2, :] - compass(place)[2], axis=-1)
    return 2 * RADIUS * np.arcsin(np.minimum(chord / 2, 1))


def compass(places: Array) -> Array:
    """Return the unit vectors east, north and up, as rows."""
    (cos, level), (sin, rise) = (
        np.moveaxis(f(np.radians(places)), -1, 0) for f in (np.cos, np.sin)
    )
    rows = [
        [-sin, cos, 0 * sin],
        [-rise * cos, -rise * sin, level],
        [level * cos, level * sin, rise],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


def east_north(places: Array, vectors: Array) -> Array:
    """Return the eastward and northward components of vectors in space, at places in degrees."""
    return np.einsum("...ij,...j->...i", compass(places)[..., :2, :], vectors)


def to_degrees(up: Array) -> Array:
    """Return the longitudes, within ±180, and the latitudes of directions in space."""
    x, y, z = np.moveaxis(up, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))
