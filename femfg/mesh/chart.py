"""The coordinates in which a mesh is drawn."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.mesh.data import MeshData


class Chart:
    """Users' own places, except round a pole: degrees would tear that, so it is drawn in metres.

    Attributes:
        degrees: Whether the axes are longitude and latitude.
        stretch: The length of a unit of each axis, up to a common factor.
    """

    def __init__(self, mesh: MeshData) -> None:
        self._mesh, self.degrees, self.stretch = mesh, False, np.ones(mesh.dim)
        if mesh.projection is not None:
            longitudes = mesh.to_places(mesh.points)[mesh.cells, 0]
            self.degrees = bool(np.ptp(longitudes, axis=1).max() < 90)
            if self.degrees:
                self.stretch[0] = np.cos(np.radians(mesh.projection.latitude))

    @property
    def labels(self) -> tuple[str, str]:
        if self._mesh.projection is None:
            return "$x$", "$y$"
        return ("longitude (°E)", "latitude (°N)") if self.degrees else ("$x$ (m)", "$y$ (m)")

    def __call__(self, points: Array) -> Array:
        """Return where points of the mesh's plane are drawn."""
        return self._mesh.to_places(points) if self.degrees else points

    def to_plane(self, drawn: Array) -> Array:
        return self._mesh.to_plane(drawn) if self.degrees else drawn

    def directions(self, drawn: Array, vectors: Array) -> Array:
        """Turn users' vectors so that they point along the paths in the chart. Lengths stay."""
        if self._mesh.projection is None:
            return vectors
        if self.degrees:
            turned = vectors * np.cos(np.radians(drawn[..., 1:] * [0, 1]))
        else:
            jacobian = self._mesh.projection.jacobian(self._mesh.to_places(drawn))
            turned = (jacobian @ vectors[..., None])[..., 0]
        old, new = (np.linalg.norm(v, axis=-1, keepdims=True) for v in (vectors, turned))
        return turned * old / np.where(new > 0, new, 1)
