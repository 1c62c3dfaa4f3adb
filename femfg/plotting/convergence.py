"""The residual and the cost, sweep by sweep."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from femfg.arrays import Array
from femfg.plotting.layout import FONT, LEFT, WARNING, Layout, label_axis
from femfg.plotting.scale import extremes, is_constant
from femfg.result.result import Result

HEIGHT = 1.9
_BETWEEN = 0.95
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FAILED = 1e100
"""A sweep that failed has a number above this, or none."""


def draw_convergence(layout: Layout, solution: Result, top: float, width: float) -> None:
    """Draw both charts side by side, ``width`` inches across in all."""
    history, each = solution.history, (width - _BETWEEN) / 2
    left, right = (layout.axes(LEFT + n * (each + _BETWEEN), top, each, HEIGHT) for n in (0, 1))
    residuals, costs = (_column(history, key) for key in ("residual", "cost"))
    rejected = np.array([bool(entry.get("rejected")) for entry in history])
    continued = np.array(["stage" in entry for entry in history]) & ~rejected

    residuals[residuals <= 0] = np.nan
    tolerance = solution.settings.tolerance
    _logarithmic(left, "residual", *extremes([residuals, np.array([tolerance])]))
    left.axhline(tolerance, color="#555555", ls=(0, (3, 2)), lw=0.8, label="tolerance")
    # A rejected sweep's cost can be so large that it would flatten the rest.
    low, high = extremes([costs if rejected.all() else costs[~rejected]])
    if low > 0 and high > 20 * low:
        _logarithmic(right, "cost $J$", low, high)
    else:
        margin = (abs(high) / 10 or 1.0) if is_constant(low, high) else 0.08 * (high - low)
        right.set_ylim(low - margin, high + margin)
        label_axis(right.yaxis, "cost $J$", low - margin, high + margin, HEIGHT)

    sweeps, size = np.arange(1, len(history) + 1), 3.5 if len(history) < 80 else 2
    for axes, values in ((left, residuals), (right, costs)):
        axes.plot(sweeps[~rejected], values[~rejected], "o-", color="#2a4d9b", lw=1, ms=size)
        if continued.any():
            hollow: dict[str, Any] = {"color": "#2a4d9b", "mfc": "white", "mew": 0.7, "ms": size}
            axes.plot(sweeps[continued], values[continued], "o", label="easier problem", **hollow)
        if rejected.any():
            axes.plot(sweeps[rejected], values[rejected], "x", c=WARNING, ms=4, label="rejected")
        axes.set_xlim(0, len(history) * 1.02 + 1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.set_xlabel("sweep", fontsize=FONT, labelpad=3)
    # Above the axes it can cover no data.
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    left.legend(frameon=False, fontsize=FONT - 1, ncols=3, columnspacing=1, **place)


def _column(history: list[dict[str, Any]], key: str) -> Array:
    values = np.array([entry.get(key) for entry in history], dtype=float)
    return np.where(abs(values) < _FAILED, values, np.nan)


def _logarithmic(axes: Axes, name: str, low: float, high: float) -> None:
    first, last = math.floor(math.log10(low) - 0.1), math.ceil(math.log10(high) + 0.1)
    axes.set(yscale="log", ylim=(10.0**first, 10.0**last))
    powers = range(first, last + 1, math.ceil((last - first) / 6))
    labels = ["10" + str(power).translate(_SUPERSCRIPTS) for power in powers]
    axes.set_yticks([10.0**power for power in powers], labels)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel(name, fontsize=FONT, labelpad=3)
