"""A record's fields at the places that a user names."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.projection import compass, east_north
from femfg.result.probe import Probe
from femfg.result.record import Record


class Places:
    """Places (count, coordinates). On a sphere, two coordinates are longitude and latitude."""

    def __init__(self, record: Record, places: Array) -> None:
        mesh = record.basis.mesh
        self._places, self._degrees = places, places.shape[1] < mesh.dim
        points = mesh.radius * compass(places)[:, 2] if self._degrees else places
        cells, reference = record.basis.locator.locate_places(points)
        self._inside = cells >= 0
        self._probe = Probe(record, cells[self._inside], reference[self._inside])

    def __call__(self, field: str, t: float) -> Array:
        """Return NaN outside. At degrees, vectors are east and north. Collective."""
        found = self._probe(field, t)
        values = np.full((len(self._places), *found.shape[1:]), np.nan)
        values[self._inside] = found
        return east_north(self._places, values) if self._degrees and values.ndim > 1 else values
