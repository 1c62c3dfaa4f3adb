"""Whole figures of a serial solution: fields, curves, the convergence, or an overview."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femfg.errors import InputError
from femfg.plotting import convergence
from femfg.plotting.curves import draw_curve
from femfg.plotting.layout import LEFT, TOP, WARNING, Layout
from femfg.plotting.options import (
    CHARTS,
    CURVES,
    Options,
    even_times,
    is_static,
    read_fields,
    read_options,
    read_times,
)
from femfg.plotting.scenes.panels import default_count
from femfg.plotting.stack import Stack, stacked
from femfg.plotting.user_axes import UserAxes, read_axes
from femfg.problem import checks
from femfg.result.result import Result

MOST_PANELS = 25
_CURVE = (4.6, 2.6)
"""The inches of a chart over time."""


def make_figure(
    solution: Result, field: object, t: Any, ax: object, keywords: Mapping[str, Any]
) -> Figure:
    """Check the arguments of `Solution.plot`, and draw."""
    names, faults = read_fields(solution, field, CHARTS), checks.Faults()
    with faults.at("ax"):
        given = None if ax is None else read_axes(ax)
    with faults.at(""):
        times = None if t is None else read_times(solution, t, MOST_PANELS)
    faults.raise_any()
    if names[0] in ("convergence", *CURVES):
        if unused := [*(["t"] if times else []), *(key for key in keywords if key != "dpi")]:
            raise InputError(*(f"{key}: the {names[0]} chart has no use for it" for key in unused))
        layout = _chart(solution, names[0], given, checks.from_table(Options, keywords).dpi)
    elif given is not None:
        if names == ["overview"] or len(names) > 1:
            choices = ", ".join(solution.fields)
            raise InputError(f"ax: it takes one field at a time. Choose from: {choices}")
        options = read_options(solution, names[0], keywords)
        layout = _into_axes(solution, names[0], options, times, given)
    else:
        overview = names == ["overview"]
        names = read_fields(solution, None) if overview else names
        fields = {name: read_options(solution, name, keywords) for name in names}
        layout = _fields(solution, fields, times, overview)
        if overview:
            layout.heading(_status_line(solution), "black" if solution.converged else WARNING)
            return layout.figure
    layout.warn_unless_converged(solution)
    return layout.figure


def _fields(
    solution: Result, fields: dict[str, Options], times: list[float] | None, overview: bool
) -> Layout:
    mesh = solution.record.basis.mesh
    static = all(is_static(solution, *each) for each in fields.items())
    chosen = times or even_times(solution, 1 if static else default_count(mesh))
    how = {"mapped": overview or times is None} if mesh.dim == 1 else {"no_opengl": overview}
    with stacked(solution, fields, chosen, **how) as stack:
        charts = overview and bool(solution.history)
        width = max(stack.width, 7.5) if overview else stack.width
        height = stack.height + charts * (convergence.HEIGHT + 0.8)
        layout = Layout(width, height, next(iter(fields.values())).dpi)
        _fill(layout, stack, chosen)
    if charts:
        convergence.draw_convergence(layout, solution, stack.height + 0.25, width - LEFT - 1.15)
    return layout


def _fill(layout: Layout, stack: Stack, times: list[float]) -> None:
    for scene, panels in stack.frame(layout):
        # A map over space and time may have no profiles beside it.
        for axes, time in zip(panels, times, strict=False):
            scene.draw(axes, time)


def _into_axes(
    solution: Result, field: str, options: Options, times: list[float] | None, given: list[Axes]
) -> Layout:
    layout = UserAxes(given)
    how: dict[str, Any] = {"axes_size": layout.axes_size}
    if solution.record.basis.mesh.dim == 1:
        _require_count(given, 1, "a 1D field")
        how["mapped"] = times is None
    elif times is not None:
        _require_count(given, len(times), "a snapshot at each time")
    end = [float(solution.times[-1])]
    chosen = times or (end if len(given) == 1 else even_times(solution, len(given)))
    with stacked(solution, {field: options}, chosen, **how) as stack:
        _fill(layout, stack, chosen)
    return layout


def _require_count(given: list[Axes], count: int, what: str) -> None:
    if len(given) != count:
        raise InputError(f"ax: {what} takes {count} of Matplotlib's axes, not {len(given)}")


def _chart(solution: Result, name: str, given: list[Axes] | None, dpi: int) -> Layout:
    width, height = _CURVE if name in CURVES else (7.0, convergence.HEIGHT)
    if given is not None:
        _require_count(given, 1 if name in CURVES else 2, f"the {name} chart")
    margin = 1.8 if name in CURVES else 0.2
    layout = UserAxes(given) if given else Layout(LEFT + width + margin, TOP + height + 0.6, dpi)
    if name in CURVES:
        draw_curve(layout, solution, name, width, height)
    elif solution.history:
        convergence.draw_convergence(layout, solution, TOP, width)
    else:
        fields = ", ".join([*solution.fields, "overview"])
        raise InputError(f"field: a simulation has no convergence history. Choose from: {fields}")
    return layout


def _status_line(solution: Result) -> str:
    cost = f"cost {solution.cost.total:.6g}"
    sweeps = f"{solution.sweeps} sweep{'s' * (solution.sweeps != 1)}"
    if not solution.converged:
        return f"Not converged ({solution.status}{f', {sweeps}' * bool(solution.sweeps)}): {cost}"
    warnings = len(solution.warnings)
    note = f"; {warnings} warning{'s' * (warnings != 1)} in the summary" if warnings else ""
    return f"{f'Converged in {sweeps}' if solution.history else 'Simulation'}: {cost}{note}"
