"""An interactive window with a time slider."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from femfg.errors import InputError
from femfg.mesh.chart import Chart
from femfg.mesh.projection import compass
from femfg.plotting.lattice import Lattice, in_space
from femfg.plotting.opengl import has_screen, load_pyvista
from femfg.plotting.options import Options, even_times, read_field, read_options, read_times
from femfg.plotting.scenes.surface import default_viewpoint
from femfg.result.result import Result

_KEYWORDS = ("target", "particles", "cmap", "limits", "power")


def show(solution: Result, field: str, t: Any, keywords: Mapping[str, Any]) -> None:
    """Check the arguments of `Solution.show`, and show a serial solution until it is closed."""
    name = read_field(solution, field)
    options = read_options(solution, name, keywords)
    (start,) = read_times(solution, solution.times[0] if t is None else t, 1)
    if unused := [key for key in keywords if key not in _KEYWORDS]:
        known = ", ".join(_KEYWORDS)
        raise InputError(*(f"{key}: the window takes only {known}" for key in unused))
    if not has_screen():
        raise InputError(
            "show: there is no screen with OpenGL to open a window on. Set DISPLAY (ssh -X does), "
            "write a picture or a film instead, or open fields.pvd in ParaView"
        )
    make_window(solution, name, options, start).show()


def make_window(solution: Result, field: str, options: Options, start: float) -> Any:
    """Return a PyVista plotter that is ready to show."""
    pyvista = load_pyvista()
    with pyvista.vtk_verbosity("off"):
        theme = pyvista.themes.DocumentTheme()
        plotter: Any = pyvista.Plotter(title=f"femfg: {field}", notebook=False, theme=theme)
    lattice = Lattice.smooth(solution.record)
    build = _curve if solution.record.basis.mesh.dim == 1 else _surface
    move = build(plotter, solution, lattice, field, options)
    if len(solution.times) == 1:
        move(start)
    else:
        plotter.add_slider_widget(
            move,
            solution.times[[0, -1]].tolist(),
            value=start,
            title="t",
            fmt="%.4g",
            pointa=(0.25, 0.1),
            pointb=(0.75, 0.1),
            style="modern",
            interaction_event="always",
        )
    if not solution.converged:
        plotter.add_text(f"Not converged: {solution.status}", color="red", font_size=10)
    return plotter


def _surface(
    plotter: Any, solution: Result, lattice: Lattice, field: str, options: Options
) -> Callable[[float], None]:
    import pyvista

    from femfg.plotting.scale import Scale, magnitude
    from femfg.plotting.scenes.overlays import outline_levels, particles_at, target_colour
    from femfg.plotting.scenes.renderers import SHADED

    samples = (magnitude(lattice(field, t)) for t in even_times(solution, 41))
    scale = Scale.fit(solution, field, samples, options)
    # OpenGL works in single precision, which a far origin would use up.
    low, high = lattice.points.min(axis=0), lattice.points.max(axis=0)
    mesh = solution.record.basis.mesh
    chart = Chart(mesh)
    stretch = chart.stretch
    centre, size = (low + high) / 2, ((high - low) * stretch).max() / stretch
    points = in_space((lattice.points - centre) / size)
    surface = pyvista.PolyData.from_regular_faces(points, lattice.pieces)
    surface[field] = np.zeros(len(points))
    bar = {"vertical": True, "position_x": 0.88, "position_y": 0.25, "height": 0.6, "fmt": "%.3g"}
    colours = {"cmap": scale.cmap, "clim": (scale.low, scale.high), "scalar_bar_args": bar}
    shading = SHADED if mesh.is_surface else {"lighting": False}
    plotter.add_mesh(surface, scalars=field, n_colors=scale.cmap.N, **shading, **colours)
    plotter.enable_parallel_projection()
    if mesh.is_surface:
        _, up, eye = compass(default_viewpoint(mesh))
        plotter.camera_position = [2 * eye - 0.1 * up, -0.1 * up, up]
    else:
        plotter.enable_image_style()
        plotter.camera_position = [(0, -0.1, 2), (0, -0.1, 0), (0, 1, 0)]
    plotter.camera.parallel_scale = 0.8 if mesh.is_surface else 0.66

    def overlay(name: str, shape: Any, **style: Any) -> None:
        plotter.remove_actor(name, reset_camera=False, render=False)
        if shape.n_points:
            raised = shape.translate((0, 0, 0 if mesh.is_surface else 1e-3))
            plotter.add_mesh(raised, name=name, lighting=False, reset_camera=False, **style)

    def move(t: float) -> None:
        surface[field][:] = magnitude(lattice(field, t))
        if options.target and (levels := outline_levels(target := lattice("target", t))):
            outline = surface.copy().contour(levels, scalars=target)
            overlay("target", outline, color=target_colour(scale), line_width=2, render=False)
        if options.particles:
            dots = pyvista.PolyData(in_space((chart(particles_at(solution, t)) - centre) / size))
            overlay("particles", dots, color=scale.line_colour, point_size=3, render=False)

    return move


def _curve(
    plotter: Any, solution: Result, lattice: Lattice, field: str, options: Options
) -> Callable[[float], None]:
    import pyvista

    from femfg.plotting.scale import extremes, is_constant, magnitude

    order = np.argsort(lattice.points[:, 0])
    x, names = lattice.points[order, 0], [field, "target"] if options.target else [field]
    low, high = extremes(lattice(name, t) for name in names for t in even_times(solution, 41))
    margin = (abs(high) / 2 or 1.0) if is_constant(low, high) else 0.05 * (high - low)
    chart = pyvista.Chart2D(size=(0.94, 0.76), loc=(0.03, 0.2), x_label="x", y_label=field)
    chart.x_range, chart.y_range = x[[0, -1]], options.limits or (low - margin, high + margin)
    curves = [
        chart.line(x, 0 * x, color=colour, width=2, style=style, label=name)
        for name, colour, style in zip(names, ("#2a4d9b", "black"), ("-", "--"), strict=False)
    ]
    plotter.add_chart(chart)

    def move(t: float) -> None:
        for name, curve in zip(names, curves, strict=True):
            curve.update(x, magnitude(lattice(name, t))[order])

    return move
