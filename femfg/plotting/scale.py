"""The range and the colours of a field."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from femfg.arrays import Array
from femfg.plotting.options import Options
from femfg.result.names import is_vorticity
from femfg.result.probe import CellProbe, is_vector
from femfg.result.record import Record
from femfg.result.result import Result

_SPIKE = 3


def magnitude(values: Array) -> Array:
    """Return a scalar or a 1D vector with its sign, and the length of any other."""
    if values.ndim == 1:
        return values
    return values[:, 0] if values.shape[1] == 1 else np.hypot.reduce(values, axis=1)


def extremes(samples: Iterable[Array]) -> tuple[float, float]:
    """Return the least and the greatest finite value."""
    finite = (values[np.isfinite(values)] for values in samples)
    ends = [end for values in finite if values.size for end in (values.min(), values.max())]
    return float(min(ends, default=0)), float(max(ends, default=0))


def bulk_of(record: Record, field: str, times: Iterable[float]) -> float:
    """Return the value that all but a hundredth of a density's mass stays under, at any time.

    Only linear elements hold the spikes that it leaves out, such as that at the corner of a door.
    """
    basis, tops = record.basis, [0.0]
    if basis.degree > 1 or not field.startswith("density"):
        return np.inf
    probe = CellProbe(record, np.arange(len(basis.mesh.cells)), basis.element.points)
    for t in times:
        order = np.argsort(values := probe(field, t))
        masses = np.cumsum((abs(values) * basis.mesh.sizes.repeat(basis.element.dim))[order])
        tops.append(values[order[np.searchsorted(masses, 0.99 * masses[-1])]])
    return max(tops)


def is_constant(low: float, high: float) -> bool:
    """Tell whether a range is so narrow that it would show only the solver's noise."""
    return high - low <= max(1e-7 * max(abs(low), abs(high)), 1e-250)


def _rounded(top: float) -> float:
    """Round up to two digits, so that a peak of 0.9999 still gets its tick at 1."""
    unit = 10.0 ** (np.floor(np.log10(top)) - 1)
    return float(unit * np.ceil(top / unit - 0.01))


def _power_law(cmap: Colormap, power: float, signed: bool) -> Colormap:
    """Apply a power to the colours, not the values, so that the colour bar's axis stays linear."""
    level = np.linspace(-1 if signed else 0, 1, 2048)
    # The shift keeps the slope at zero finite, or the first step of colour would show as an edge.
    bent = (abs(level) + 0.005) ** power - 0.005**power
    level = np.sign(level) * bent / bent[-1]
    return ListedColormap(cmap((level + 1) / 2 if signed else level))


@dataclass(frozen=True)
class Scale:
    """One colour scale for all times. ``extend`` names the ends that values pass."""

    low: float
    high: float
    cmap: Colormap
    extend: str

    @classmethod
    def fit(
        cls,
        solution: Result,
        field: str,
        samples: Iterable[Array],
        options: Options,
        bulk: float = np.inf,
    ) -> Scale:
        """The colours end at ``bulk`` if the samples have a spike far above that."""
        low, high = least, greatest = extremes(samples)
        high = bulk if high > _SPIKE * bulk > 0 else high
        size = max(-low, high)
        # The sign of φ means nothing.
        near_zero = low < 0.2 * size and high > -0.2 * size and not field.startswith("value")
        if options.minus is not None or is_vorticity(solution, field):
            signed = size > 0 and not (is_vector(field) and solution.record.basis.mesh.dim > 1)
        else:
            # A density's undershoot does not make it signed.
            signed = near_zero and low < -0.02 * size and not field.startswith("density")
        if options.limits is not None:
            low, high = options.limits
            signed = signed and low == -high
        elif signed:
            low, high = -_rounded(size), _rounded(size)
        elif is_constant(low, high):
            low, high = (low - size / 2, high + size / 2) if size > 1e-250 else (0.0, 1.0)
        elif near_zero and high > 0:
            low, high = 0.0, _rounded(high)
        slack = 1e-3 * (high - low)
        passed = int(least < low - slack) + 2 * int(greatest > high + slack)
        cmap = colormaps.get_cmap(options.cmap or ("RdBu_r" if signed else "viridis"))
        # Diffusion soon lowers a density's peak, so a linear colour map would show only t = 0.
        spreading = field.startswith("density") and low == 0
        if (power := options.power or (0.5 if spreading else 1)) != 1:
            cmap = _power_law(cmap, power, signed)
        return cls(low, high, cmap, ("neither", "min", "max", "both")[passed])

    @property
    def norm(self) -> Normalize:
        return Normalize(self.low, self.high)

    @property
    def dark(self) -> bool:
        """Whether the colour of the background, the value nearest zero, is dark."""
        red, green, blue, _ = self.cmap(float(np.clip(-self.low / (self.high - self.low), 0, 1)))
        return bool(0.3 * red + 0.6 * green + 0.1 * blue < 0.5)

    @property
    def line_colour(self) -> str:
        """A colour for lines that stands out from the background."""
        return "white" if self.dark else "#222222"
