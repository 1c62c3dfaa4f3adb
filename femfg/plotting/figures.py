"""Whole figures of a serial solution: a field, the convergence, or an overview of both."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from typing import Any

from matplotlib.figure import Figure

from femfg.errors import InputError
from femfg.plotting import convergence
from femfg.plotting.options import (
    CHARTS,
    Options,
    even_times,
    is_still,
    read_field,
    read_options,
    read_times,
)
from femfg.plotting.scenes.line import Line
from femfg.plotting.scenes.plane import Plane, usual_count
from femfg.plotting.sheet import LEFT, TOP, WARNING, Sheet
from femfg.result.result import Result

MOST_PANELS = 25


def make_figure(solution: Result, field: object, t: Any, keywords: Mapping[str, Any]) -> Figure:
    """Check the arguments of `Solution.plot`, and draw."""
    name = read_field(solution, field, CHARTS)
    shown = "density" if name in CHARTS else name
    options = read_options(solution, shown, keywords)
    times = None if t is None else read_times(solution, t, MOST_PANELS)
    if name == "convergence":
        if unused := [*(["t"] if times else []), *(key for key in keywords if key != "dpi")]:
            raise InputError(*(f"{key}: the convergence chart has no use for it" for key in unused))
        return _convergence(solution, options)

    overview = name == "overview"
    chosen = times or _usual_times(solution, shown, options)
    scene: Line | Plane
    if solution.record.basis.mesh.dim == 1:
        scene = Line(solution, shown, options, chosen, mapped=overview or times is None)
    else:
        scene = Plane(solution, shown, options, chosen, len(chosen), quick=overview)
    with closing(scene):
        charts = overview and bool(solution.history)
        width = max(scene.width, 7.5) if overview else scene.width
        sheet = Sheet(width, scene.height + charts * (convergence.HEIGHT + 0.8), options.dpi)
        for axes, time in zip(scene.frame(sheet), chosen, strict=True):
            scene.draw(axes, time)
    if charts:
        convergence.draw_convergence(sheet, solution, scene.height + 0.25, width - LEFT - 1.15)
    if overview:
        sheet.heading(_verdict(solution), "black" if solution.converged else WARNING)
    else:
        sheet.warn_unless_converged(solution)
    return sheet.figure


def _usual_times(solution: Result, field: str, options: Options) -> list[float]:
    mesh = solution.record.basis.mesh
    if is_still(solution, field, options):
        return even_times(solution, 1)
    return even_times(solution, 5 if mesh.dim == 1 else usual_count(mesh))


def _convergence(solution: Result, options: Options) -> Figure:
    if not solution.history:
        fields = ", ".join([*solution.fields, "overview"])
        raise InputError(f"field: a simulation has no convergence history. Choose from: {fields}")
    sheet = Sheet(LEFT + 7.2, TOP + convergence.HEIGHT + 0.6, options.dpi)
    convergence.draw_convergence(sheet, solution, TOP, 7.0)
    sheet.warn_unless_converged(solution)
    return sheet.figure


def _verdict(solution: Result) -> str:
    cost = f"cost {solution.cost.total:.6g}"
    sweeps = f"{solution.sweeps} sweep{'s' * (solution.sweeps != 1)}"
    if not solution.converged:
        return f"Not converged ({solution.status}{f', {sweeps}' * bool(solution.sweeps)}): {cost}"
    warnings = len(solution.warnings)
    note = f"; {warnings} warning{'s' * (warnings != 1)} in the summary" if warnings else ""
    return f"{f'Converged in {sweeps}' if solution.history else 'Simulation'}: {cost}{note}"
