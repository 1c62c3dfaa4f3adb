"""Laying out a Matplotlib figure in inches, with no use of pyplot or its global state."""

from __future__ import annotations

import copy
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

from femfg.plotting.scale import Scale
from femfg.result.names import title
from femfg.result.result import Result

FONT = 10
WARNING = "#b2182b"
LEFT, TOP = 0.85, 0.55
"""The margins before the first panel."""

_SYMBOLS = {
    "density": "q",
    "value": r"\varphi",
    "control": r"\alpha",
    "velocity": "u",
    "stream": r"\psi",
    "forcing": r"-\nabla\!\cdot(\alpha q)",
    "target": "Q",
    "error": r"\eta",
}
_FLUX_SYMBOLS = {"control": "w", "forcing": r"-\nabla\!\cdot w"}
_SIGNS = {"positive": "_+", "negative": "_-"}


def field_label(solution: Result, field: str, length: bool = False, minus: bool = False) -> str:
    """Return a field's name and symbol: of its ``length``, or of its difference from another."""
    name, _, part = field.partition("_")
    words, symbol = title(solution, field), _SYMBOLS[name] + _SIGNS.get(part, "")
    if solution.summary.get("control") == "flux":
        symbol = _FLUX_SYMBOLS.get(name, symbol)
    if part and part not in _SIGNS:
        words = f"{part}: {words}"
    if minus:
        return f"{words}, {'size of the ' * length}difference"
    return f"{words} $|{symbol}|$" if length else f"{words} ${symbol}$"


def time_label(solution: Result, t: float, fixed: bool = False) -> str:
    """Return "t = ...", to a thousandth of the duration. ``fixed`` keeps the width constant."""
    if len(solution.times) == 1:
        return "steady state"
    places = 3 - math.floor(math.log10(solution.times[-1] - solution.times[0]) + 1e-9)
    if fixed and -3 <= places <= 7:
        return f"$t$ = {t:.{max(places - 1, 0)}f}"
    return f"$t$ = {round(t, places + 1):.9g}"


class Layout:
    """A figure on which places are given in inches from the top left corner."""

    in_user_axes = False
    """Whether the axes are the user's, whose positions femfg does not choose."""
    _left = _top = 0.0

    def __init__(self, width: float, height: float, dpi: int) -> None:
        self.width, self.height = width, height
        self.figure = Figure((width, height), dpi=dpi, facecolor="white")
        self.figure.set_layout_engine("none")
        self.canvas = FigureCanvasAgg(self.figure)

    def shifted(self, left: float, top: float) -> Layout:
        """Return the same layout, with its places counted from another corner."""
        other = copy.copy(self)
        other._left, other._top = left, top
        return other

    def _fractions(self, left: float, top: float) -> tuple[float, float]:
        return (self._left + left) / self.width, 1 - (self._top + top) / self.height

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        x, y = self._fractions(left, top + height)
        axes = self.figure.add_axes((x, y, width / self.width, height / self.height))
        axes.tick_params(labelsize=FONT - 1, length=3, pad=2)
        axes.tick_params(axis="x", pad=4)  # This keeps the two labels at the corner apart.
        axes.grid(False)
        return axes

    def colour_bar(self, left: float, top: float, height: float, scale: Scale, name: str) -> None:
        axes = self.axes(left, top, 0.13, height)
        self.figure.colorbar(ScalarMappable(scale.norm, scale.cmap), axes, extend=scale.extend)
        label_axis(axes.yaxis, name, scale.low, scale.high, height)

    def legend(self, middle: float, top: float, handles: list[Any], columns: int) -> None:
        if handles:
            self.figure.legend(
                handles=handles,
                loc="upper center",
                bbox_to_anchor=self._fractions(middle, top),
                ncols=columns,
                frameon=False,
                fontsize=FONT - 1,
                borderaxespad=0,
                columnspacing=1.5,
            )

    def curve_legend(self, axes: Axes, handles: list[Any]) -> None:
        """Name the curves of some axes, on their right where there is room."""
        if handles:
            beside: dict[str, Any] = {"loc": 2, "bbox_to_anchor": (1, 1.02), "frameon": False}
            style: dict[str, Any] = {"fontsize": FONT - 1, "handlelength": 1.6}
            style |= {} if self.in_user_axes else beside
            axes.legend(handles=handles, ncols=1 + len(handles) // 15, **style)

    def heading(self, text: str, colour: str = "black") -> None:
        x, y = self._fractions(LEFT, 0.08)
        self.figure.text(x, y, text, va="top", color=colour, fontsize=FONT)

    def warn_unless_converged(self, solution: Result) -> None:
        if not solution.converged:
            self.heading(f"Not converged: {solution.status}", WARNING)


class _Shifted(Formatter):
    """Writes (value − origin) / unit, with the same number of decimals at every tick."""

    def __init__(self, origin: float, unit: float) -> None:
        self._origin, self._unit, self._places = origin, unit, 0

    def set_locs(self, locs: Any) -> None:
        step = abs(locs[1] - locs[0]) / self._unit if len(locs) > 1 else 1.0
        exact = (n for n in range(12) if abs(round(step, n) - step) < 1e-3 * step)
        self._places = next(exact, 12)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{(x - self._origin) / self._unit:z.{self._places}f}".replace("-", "−")


def label_axis(
    axis: Any, name: str, low: float, high: float, inches: float, plain: bool = False
) -> None:
    """Give an axis short tick labels. Unless ``plain``, a far origin or a power of ten is named."""
    origin, span = 0.0, high - low
    if max(abs(low), abs(high)) > 100 * span and not plain:
        step = 10.0 ** math.ceil(math.log10(span))
        origin = round(low / step) * step
        name += f" {'−' if origin > 0 else '+'} {abs(origin):.12g}"
    power = math.floor(math.log10(max(abs(low - origin), abs(high - origin))))
    if -1 <= power <= 2 or plain:
        power = 0
    else:
        name = f"{f'({name})' if origin else name} / $10^{{{power}}}$"
    width = 0.3 if axis.axis_name == "y" else 0.36 if span >= 2 * 10.0**power else 0.5
    if plain and axis.axis_name == "x":
        width = 0.5 + 0.09 * max(1 - math.floor(math.log10(span)), 0)
    bins = min(max(int(inches / width), 1), 7)
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], min_n_ticks=min(bins, 2)))
    axis.set_major_formatter(_Shifted(origin, 10.0**power))
    axis.set_label_text(name, fontsize=FONT)
    axis.labelpad = 3
