"""Drawing into the axes of a user's own figure."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from femfg.arrays import Array
from femfg.plotting.layout import FONT, WARNING, Layout, label_axis
from femfg.plotting.scale import Scale
from femfg.problem import checks


def read_axes(ax: object) -> list[Axes]:
    """Convert one of Matplotlib's axes, or a list or an array of them."""
    given = np.asarray(ax, dtype=object).ravel().tolist()
    if not given or not all(isinstance(each, Axes) for each in given):
        raise checks.wrong("Matplotlib's axes, or a list of them", ax)
    if len({each.figure for each in given}) > 1:
        raise checks.wrong("axes of one figure", ax)
    return list(given)


class UserAxes(Layout):
    """A layout that returns the given axes in turn, whatever positions are asked for."""

    in_user_axes = True

    def __init__(self, given: list[Axes]) -> None:
        self._given, self._unused = given, iter(given)
        self.figure: Any = given[0].figure

    @property
    def axes_size(self) -> Array:
        """The width and the height of the first axes, in inches."""
        return np.asarray(self._given[0].bbox.size) / self.figure.dpi

    def shifted(self, left: float, top: float) -> Layout:
        return self

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        return next(self._unused)

    def colour_bar(self, left: float, top: float, height: float, scale: Scale, name: str) -> None:
        # An inset is as tall as the panel, whatever shape that takes.
        inset = self._given[-1].inset_axes((1.04, 0, 0.045, 1))
        self.figure.colorbar(ScalarMappable(scale.norm, scale.cmap), inset, extend=scale.extend)
        label_axis(inset.yaxis, name, scale.low, scale.high, height)

    def legend(self, middle: float, top: float, handles: list[Any], columns: int) -> None:
        if handles:
            below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
            style: dict[str, Any] = {"frameon": False, "fontsize": FONT - 2, "borderaxespad": 4}
            self._given[-1].legend(handles=handles, **below, **style)

    def heading(self, text: str, colour: str = WARNING) -> None:
        first, box = self._given[0], {"facecolor": "white", "edgecolor": "none", "pad": 1}
        first.text(0.02, 0.97, text, transform=first.transAxes, va="top", color=colour, bbox=box)
