"""The two views of a surface: as it is seen from far away, and for a sphere its map."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis
from femfg.mesh import MeshData
from femfg.mesh.graph import expand
from femfg.mesh.projection import compass, east_north, to_degrees
from femfg.mesh.reference import element, sub_triangles, unit_normals
from femfg.mesh.sphere import map_extent
from femfg.mesh.surface import middles
from femfg.plotting.scenes.outline import facet_curves

_VIEWPOINTS = np.array(list(product((-60.0, 30.0), (25.0, 50.0))))
"""The azimuths and elevations among which the usual view is chosen."""
_BETTER = 1.1
"""Another viewpoint replaces the first if it shows this many times the area."""
_TRIANGLES, _MOST_DIVISIONS = 30_000, 8
_DEPTH_PIXELS, _DEPTH_SLACK = 500, 0.02
"""The depth buffer's pixels a side, and its tolerance relative to the surface's size."""
_MARGIN = 0.02
_WALL_POINTS = 17
AMBIENT = 0.5
"""The brightness of a face that is seen edge on. The light comes from the eye."""


class MapView:
    """Longitude against latitude, over as much of the sphere as the mesh covers."""

    labels: tuple[str, str] | None = ("longitude (°E)", "latitude (°N)")
    degrees = True
    exterior: Sequence[Array] = ()

    def __init__(self, basis: LagrangeBasis) -> None:
        self._basis, self._mesh = basis, basis.mesh
        self.bounds, self.stretch = map_extent(basis.mesh), np.ones(2)

    def find(self, x: Array, y: Array) -> tuple[Array, Array]:
        places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self._basis.locator.locate(self._mesh.radius * compass(places)[:, 2])

    def drawn(self, points: Array) -> Array:
        return to_degrees(points)

    def directions(self, drawn: Array, vectors: Array) -> Array:
        arrows = east_north(drawn, vectors)
        angle = np.arctan2(arrows[..., 1] * np.cos(np.radians(drawn[..., 1])), arrows[..., 0])
        return np.linalg.norm(arrows, axis=-1, keepdims=True) * np.stack(
            [np.cos(angle), np.sin(angle)], axis=-1
        )

    def along(self, facets: Array) -> Array:
        curves = self.drawn(facet_curves(self._mesh, facets, _WALL_POINTS))
        curves[:, 1:][abs(np.diff(curves[..., 0])) > 180] = np.nan  # Across the date line.
        return curves


class SpaceView:
    """A parallel projection from an ``eye``, an azimuth and an elevation in degrees, with z up."""

    labels: tuple[str, str] | None = None
    degrees = False
    exterior: Sequence[Array] = ()

    def __init__(self, basis: LagrangeBasis, eye: tuple[float, ...] | None = None) -> None:
        self._basis, self._mesh = basis, basis.mesh
        mesh = basis.mesh
        self.axes = compass(default_viewpoint(mesh) if eye is None else np.array(eye))
        """The rows are right, up and towards the eye."""
        wanted = math.ceil((_TRIANGLES / 2 / len(mesh.cells)) ** 0.5)
        flat = mesh.order == 1 and mesh.cell_type == "triangle"
        divisions = 1 if flat else min(max(wanted, mesh.order), _MOST_DIVISIONS)
        lattice, local = (
            element(mesh.cell_type, divisions),
            sub_triangles(mesh.cell_type, divisions),
        )
        self._reference = lattice.points[local]
        self._corners = (mesh.map(lattice.points)[0] @ self.axes.T)[:, local].reshape(-1, 3, 3)
        low, high = self._corners.min(axis=(0, 1)), self._corners.max(axis=(0, 1))
        self._size = (high - low).max()
        self.bounds = np.column_stack([low, high])[:2] + _MARGIN * self._size * np.array([-1, 1])
        self.stretch = np.ones(2)

    def find(self, x: Array, y: Array) -> tuple[Array, Array]:
        triangle, weights, _ = self._front(x, y)
        cells, local = np.divmod(triangle, len(self._reference))
        return cells, np.einsum("pc,pci->pi", weights, self._reference[local])

    def _front(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return at each grid point the nearest triangle or -1, its corners' weights, the depth."""
        corners = self._corners
        (left, right), (bottom, top) = (
            np.searchsorted(ticks, [corners[..., axis].min(axis=1), corners[..., axis].max(axis=1)])
            for axis, ticks in enumerate((x, y))
        )
        triangle, step = expand((right - left) * (top - bottom))
        row, column = np.divmod(step, (right - left)[triangle])
        row, column = row + bottom[triangle], column + left[triangle]
        across, up = corners[triangle, :, 0].T - x[column], corners[triangle, :, 1].T - y[row]
        areas = across[[1, 2, 0]] * up[[2, 0, 1]] - across[[2, 0, 1]] * up[[1, 2, 0]]
        with np.errstate(invalid="ignore", divide="ignore"):
            weights = (areas / areas.sum(axis=0)).T
        hit = np.flatnonzero((weights >= -1e-9).all(axis=1))
        depth = (weights[hit] * corners[triangle[hit], :, 2]).sum(axis=1)
        order = np.argsort(-depth)
        pixel, first = np.unique((row * len(x) + column)[hit[order]], return_index=True)
        size, best = len(x) * len(y), order[first]
        found, shares, depths = np.full(size, -1), np.zeros((size, 3)), np.full(size, -np.inf)
        found[pixel], shares[pixel] = triangle[hit[best]], weights[hit[best]]
        depths[pixel] = depth[best]
        return found, shares, depths

    @cached_property
    def _depths(self) -> Array:
        x, y = (np.linspace(low, high, _DEPTH_PIXELS) for low, high in self.bounds)
        return self._front(x, y)[2].reshape(len(y), len(x))

    def drawn(self, points: Array) -> Array:
        seen = points @ self.axes.T
        share = np.nan_to_num((seen[..., :2] - self.bounds[:, 0]) / np.ptp(self.bounds, axis=1))
        pixel = np.rint(share.clip(0, 1) * (_DEPTH_PIXELS - 1)).astype(int)
        front = self._depths[pixel[..., 1], pixel[..., 0]] - _DEPTH_SLACK * self._size
        return np.where((seen[..., 2] >= front)[..., None], seen[..., :2], np.nan)

    def directions(self, drawn: Array, vectors: Array) -> Array:
        return np.asarray(vectors @ self.axes[:2].T)

    def along(self, facets: Array) -> Array:
        return self.drawn(facet_curves(self._mesh, facets, _WALL_POINTS))

    def brightness(self, cells: Array, reference: Array) -> Array:
        facing = unit_normals(self._mesh.map_each(reference, cells)[1]) @ self.axes[2]
        return np.asarray(AMBIENT + (1 - AMBIENT) * abs(facing))


def default_viewpoint(mesh: MeshData) -> Array:
    """Return an azimuth and an elevation from which much of a surface shows."""
    shown = mesh.sizes @ abs(middles(mesh)[1] @ compass(_VIEWPOINTS)[:, 2].T)
    return _VIEWPOINTS[shown.argmax() if shown.max() > _BETTER * shown[0] else 0]
