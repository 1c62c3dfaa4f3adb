"""Two ways to fill a panel with a 2D field's colours: PyVista, and Matplotlib alone."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from femfg.arrays import Array
from femfg.plotting.lattice import Lattice, in_space
from femfg.plotting.opengl import announce_fallback, load_pyvista, use_pyvista
from femfg.plotting.scale import Scale, magnitude
from femfg.plotting.scenes.raster import Raster
from femfg.plotting.scenes.surface import AMBIENT, MapView, SpaceView
from femfg.plotting.scenes.views import View
from femfg.result.record import Record

OUTSIDE = "#d9d9d9"
SHADED = {"ambient": AMBIENT, "diffuse": 1 - AMBIENT}


class Renderer(Protocol):
    def sample(self, field: str, t: float) -> Array: ...
    def render(self, axes: Axes, values: Array, scale: Scale) -> None: ...
    def close(self) -> None: ...


def choose_renderer(record: Record, view: View, pixels: Array, minus: Record | None) -> Renderer:
    """Return the best renderer that works here, for panels of ``pixels`` = (width, height)."""
    if not isinstance(view, MapView) and use_pyvista():
        try:
            return PyVistaRenderer(record, view, pixels, minus)
        except ImportError as error:
            announce_fallback(f"PyVista does not load ({error})")
    return RasterRenderer(record, view, pixels, minus)


class RasterRenderer:
    """Evaluates the field at each pixel."""

    def __init__(self, record: Record, view: View, pixels: Array, minus: Record | None) -> None:
        pixels = pixels * min(1.0, (300_000 / pixels.prod()) ** 0.5)
        # Only a flat domain has an exterior that covers the padding.
        self._raster = Raster(record, view, pixels, minus, padding=3 * bool(view.exterior))
        self._extent, self._light = tuple(view.bounds.ravel()), None
        if isinstance(view, SpaceView):
            self._light = np.nan_to_num(self._raster.image(view.brightness(*self._raster.where)))

    def sample(self, field: str, t: float) -> Array:
        return magnitude(self._raster(field, t))

    def render(self, axes: Axes, values: Array, scale: Scale) -> None:
        colours = scale.cmap(scale.norm(self._raster.image(values)), bytes=True)
        if self._light is not None:
            colours[..., :3] = colours[..., :3] * self._light[..., None]
        _place(axes, colours[::-1], self._extent)

    def close(self) -> None:
        """There is nothing to release."""


class PyVistaRenderer:
    """Renders the finely divided mesh off screen."""

    def __init__(self, record: Record, view: View, pixels: Array, minus: Record | None) -> None:
        pyvista = load_pyvista()
        self._lattice, self._extent = Lattice.smooth(record, minus), tuple(view.bounds.ravel())
        width, height = np.maximum(pixels * min(1.0, 4096 / pixels.max()), 2).astype(int).tolist()
        # OpenGL works in single precision, so it is given pixels in place of coordinates.
        points, solid = in_space(self._lattice.points), isinstance(view, SpaceView)
        points = points @ view.axes.T if isinstance(view, SpaceView) else points
        factors = [width, height] / np.ptp(view.bounds, axis=1)
        points = (points - [*view.bounds.mean(axis=1), points[:, 2].max()]) * factors[[0, 1, 1]]
        self._surface = pyvista.PolyData.from_regular_faces(points, self._lattice.pieces)
        self._shading = SHADED if solid else {"lighting": False}
        # With no screen, VTK warns before it turns to EGL. The user's own theme is left out.
        with pyvista.vtk_verbosity("off"):
            self._plotter: Any = pyvista.Plotter(
                off_screen=True,
                notebook=False,
                window_size=[width, height],
                theme=pyvista.themes.Theme(),
                lighting="none",
            )
        self._plotter.add_light(pyvista.Light(light_type="headlight"))
        self._plotter.disable_anti_aliasing()
        self._plotter.set_background("white" if solid else OUTSIDE)
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [(0, 0, height), (0, 0, 0), (0, 1, 0)]
        self._plotter.camera.parallel_scale = height / 2
        self._scale: Scale | None = None

    def sample(self, field: str, t: float) -> Array:
        return magnitude(self._lattice(field, t))

    def render(self, axes: Axes, values: Array, scale: Scale) -> None:
        self._surface["level"] = (values - scale.low) / (scale.high - scale.low)
        if scale is not self._scale:
            self._scale = scale
            self._plotter.add_mesh(
                self._surface,
                name="field",
                scalars="level",
                cmap=scale.cmap,
                n_colors=scale.cmap.N,
                clim=(0, 1),
                show_scalar_bar=False,
                reset_camera=False,
                **self._shading,
            )
            self._plotter.reset_camera_clipping_range()
        self._plotter.render()
        _place(axes, np.array(self._plotter.screenshot(return_img=True)), self._extent)

    def close(self) -> None:
        self._plotter.close()


def _place(axes: Axes, colours: Array, extent: Any) -> None:
    axes.imshow(colours, extent=extent, origin="upper", aspect="auto", interpolation="bilinear")
