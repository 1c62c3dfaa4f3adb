"""How a domain lies on a panel: flat in its chart, as the map of a sphere, or as seen in space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis
from femfg.mesh.chart import Chart
from femfg.plotting.scenes.outline import Outline


class View(Protocol):
    bounds: Array
    """The least and greatest coordinate on each of the panel's axes, (2, 2)."""
    stretch: Array
    """The length of a unit of each axis, up to a common factor."""
    labels: tuple[str, str] | None
    """Those of the axes, if they are worth showing."""
    degrees: bool
    exterior: Sequence[Array]
    """Closed curves round what is outside the domain, which is drawn over the field."""

    def find(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the cell, or -1, and the reference point seen at each of a grid's points."""

    def drawn(self, points: Array) -> Array:
        """Return where points (..., dim) of the mesh are drawn, or NaN if they are hidden."""

    def directions(self, drawn: Array, vectors: Array) -> Array:
        """Return users' vectors as arrows on the panel."""

    def along(self, facets: Array) -> Array:
        """Return curves along some walls, given as rows (cell, local facet)."""


class FlatView:
    """A flat domain in its `Chart`."""

    def __init__(self, basis: LagrangeBasis) -> None:
        self._basis, self._chart, outline = basis, Chart(basis.mesh), Outline(basis.mesh)
        self.bounds, self.along = outline.bounds, outline.along
        self.exterior: Sequence[Array] = outline.exterior
        self.stretch, self.degrees = self._chart.stretch, self._chart.degrees
        self.labels: tuple[str, str] | None = self._chart.labels
        self.directions = self._chart.directions

    def find(self, x: Array, y: Array) -> tuple[Array, Array]:
        drawn = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self._basis.locator.locate(self._chart.to_plane(drawn))

    def drawn(self, points: Array) -> Array:
        return self._chart(points)
