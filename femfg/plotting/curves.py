"""Numbers over time: the mass, the cost so far, and the outflow through each exit."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.plotting.layout import LEFT, TOP, Layout, label_axis
from femfg.plotting.scale import extremes
from femfg.result.names import conditions, is_signed, named_populations
from femfg.result.result import Result

type Curves = dict[str, tuple[Array, Array]]
"""The times and the values of each curve, by its label."""

_COLOURS = ("#2a4d9b", "#d95f02", "#1b9e77", "#e7298a", "#7570b3", "#a6761d", "#66a61e")
_BEYOND = 0.02
"""The axis passes the horizon by this share, or its frame would hide a jump there."""
_DASHES = ("-", (0, (4, 1.5)), (0, (5, 1, 1, 1)))


def draw_curve(layout: Layout, solution: Result, name: str, width: float, height: float) -> None:
    """Draw one of `CURVES` in axes of so many inches."""
    if len(solution.times) == 1:
        raise InputError(f"field: a steady state has no {name} over time; see its summary")
    label, curves = {"mass": _mass, "cost": _cost, "outflow": _outflow}[name](solution)
    axes = layout.axes(LEFT, TOP, width, height)
    for n, (words, (times, values)) in enumerate(curves.items()):
        colour = "black" if words == "total" else _COLOURS[n % len(_COLOURS)]
        dashes = "-" if words == "total" else _DASHES[n % len(_DASHES)]
        axes.plot(times, values, color=colour, ls=dashes, lw=1.4, label=words)
    # From zero, so that a conserved number does not show its rounding errors.
    low, high = extremes([np.zeros(1), *(values for _, values in curves.values())])
    margin, (start, end) = 0.05 * (high - low) or 1.0, solution.times[[0, -1]]
    axes.set(xlim=(start, end + _BEYOND * (end - start)), ylim=(low - margin, high + margin))
    label_axis(axes.xaxis, "$t$", start, end, width)
    label_axis(axes.yaxis, label, low - margin, high + margin, height)
    layout.curve_legend(axes, axes.get_legend_handles_labels()[0])


def _mass(solution: Result) -> tuple[str, Curves]:
    names = [name for name, _ in solution.record.populations if name]
    curves = {name: (solution.times, solution.integrate(f"density_{name}")) for name in names}
    label = r"circulation $\int q\,dx$" if is_signed(solution) else r"mass $\int q\,dx$"
    return label, curves or {"": (solution.times, solution.integrate("q"))}


def _cost(solution: Result) -> tuple[str, Curves]:
    if "spending" not in solution.summary:
        raise InputError(
            "field: this result has no cost over time, as it is unfinished or from an earlier "
            "release. Solve it again, with this run as the start"
        )
    # The terminal cost is paid at the horizon, so the curves end with a jump.
    times = np.append(solution.times, solution.times[-1])
    parts = {
        name: np.cumsum(np.array([0, *steps], dtype=float))
        for name, steps in solution.summary["spending"].items()
    }
    paid = {name: values for name, values in parts.items() if values.any()}
    curves = {"total": np.sum(list(parts.values()), axis=0)} | paid
    return "cost so far", {name: (times, values) for name, values in curves.items()}


def _outflow(solution: Result) -> tuple[str, Curves]:
    curves = {
        f"{population}, {exit}" if population else exit: solution.outflow(exit, population or None)
        for population in named_populations(solution) or [""]
        for kinds in conditions(solution, f"density_{population}")
        for exit, kind in kinds.items()
        if kind in ("exit", "free-slip")
    }
    if not curves:
        others = ", ".join([*solution.fields, "mass", "cost"])
        raise InputError(f"field: this result has no exits. Choose from: {others}")
    return "outflow per unit time", curves
