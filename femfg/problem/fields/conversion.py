"""The conversion of data to a problem's units and clock."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.units import UNITLESS, factor
from femfg.problem.fields.raster import Raster
from femfg.problem.fields.source import Source
from femfg.problem.fields.times import SECONDS

QUANTITIES = {
    "velocity": [(1, -1)],
    "diffusivity": [(2, -1)],
    "rate": [(0, -1)],
    "density": [(-2, 0), (0, -1)],
    "source": [(-2, -1), (0, -2), (0, -1)],
    "flux": [(-1, -1), (0, -1)],
}
"""The powers of length and time that each may have. A density may be a vorticity."""
_CERTAIN = ("velocity", "diffusivity", "rate")
"""The others may count any stuff, such as kilograms or persons, whose unit stays."""
_TIMES = (*SECONDS, "years")


@dataclass(frozen=True)
class Units:
    """A problem's units of length and time, and the date of its t = 0. None is unknown.

    ``axes`` is the unit of its files' axes, which stands in for an unknown ``length``.
    """

    length: str | None = None
    axes: str | None = None
    time: str | None = None
    epoch: str | None = None


def _powers(unit: str, quantity: str) -> tuple[int, int, float | None]:
    """Return the powers of length and time in a quantity's unit, and its size in SI."""
    found = ((a, b, factor(unit, f"m{a} s{b}")) for a, b in QUANTITIES[quantity])
    return next((powers for powers in found if powers[2]), (0, 0, None))


def _without_stuff(unit: str, quantity: str) -> str:
    """Return the part of a unit that is per area, per length or per time, if it counts stuff."""
    if quantity in _CERTAIN or _powers(unit, quantity)[2]:
        return unit
    plain = re.sub(r"square (\w+)", r"\g<1>2", re.sub(r"[{}^]|\*\*", "", unit))
    per = re.sub(r"^.*?(?=/| per |[ .*]\w+-\d)", "1", plain, count=1)
    if _powers(per, quantity)[0]:
        return per
    time = re.search(r"(?:/|per )\s*(\w+)$|(\w+)-1$", plain)
    return f"1/{time[1] or time[2]}" if time and quantity != "density" else unit


def may_convert(unit: str, quantity: str) -> bool:
    """Tell whether a quantity in some unit may have to be converted, or refused."""
    if unit.lower() in UNITLESS:
        return False
    return quantity in _CERTAIN or bool(_powers(_without_stuff(unit, quantity), quantity)[2])


def value_factor(source: Source, quantity: str | None, units: Units) -> tuple[float, str]:
    """Return the factor that converts a source's values, and their unit after that, if known."""
    given, name = source.units, repr(source.name)
    if quantity is None or not may_convert(given, quantity):
        return 1.0, ""
    length = units.length or source.length or units.axes
    bare = _without_stuff(given, quantity)
    a, b, si = _powers(bare, quantity)
    if si is None:
        cause = f"{name} is in {given!r}, which is no unit of a {quantity}"
        if length:
            raise InputError(f'{cause}. Give its unit as the key units, or units = "1" for none')
        source.warn(f"{cause}; it is taken as it stands")
        return 1.0, ""
    # With no other word on time, t counts in the data's own unit.
    own = (unit for unit in _TIMES if abs(math.remainder(_digits(si, unit, b), 1)) < 1e-9)
    time = units.time or next(own, "seconds")
    wanted = " ".join(
        f"({unit}){power}" for unit, power in ((length or "m", a), (time, b)) if power
    )
    scale = factor(bare, wanted) or 1.0
    if a and not length and (source.raster.degrees or 1 not in (si, scale)):
        axes = "its axes are in degrees" if source.raster.degrees else "the domain states no unit"
        source.warn(
            f"{name} is in {given}, but {axes}, so it is taken as it stands. To have it "
            'converted, set domain.coordinates to "lonlat" or to a unit of length'
        )
        return 1.0, ""
    if scale != 1 and ((a and not units.length) or (b and not units.time)):
        source.warn(
            f"{name} is in {given}, but is converted for a domain in {length or 'm'} and t in "
            f"{time}. State these as domain.coordinates and time_unit"
        )
    if source.derived and si != 1 and scale != 1:
        source.warn(
            f"{name} is converted from {given}. If that is done already, give the key units"
        )
    return scale, wanted


def _digits(si: float, unit: str, power: int) -> float:
    return math.log10(si / (factor(unit, "s") or 1.0) ** power)


def converted(source: Source, quantity: str | None, units: Units) -> Raster:
    """Return a source's raster with its values converted, its gaps filled and its times as t."""
    raster, clock, levels = source.raster, source.clock, None
    scale, unit = value_factor(source, quantity, units)
    about: dict[str, Any] = {
        "units": unit,
        "length": (source.length and units.length) or source.length,
    }
    if clock is not None:
        numbers = clock.numbers
        if clock.bounds is not None:
            # The first and the last mean hold to the ends of their periods.
            ends = {clock.bounds.min(): numbers.argmin(), clock.bounds.max(): numbers.argmax()}
            knots = ends | {number: level for level, number in enumerate(numbers)}
            numbers, levels = map(np.array, zip(*sorted(knots.items()), strict=True))
        if clock.has_unit and units.time:
            origin = clock.number(units.epoch) if units.epoch and clock.dated else 0.0
            numbers = (numbers - origin) * clock.step / SECONDS[units.time]
            since = f" since {clock.date(origin)}" if clock.dated else ""
            about["clock"] = [units.time + since, clock.calendar]
        shape = (len(numbers), *raster.shape[1:])
        raster = replace(raster, shape=shape, axes=raster.axes | {"t": numbers})
    return replace(
        raster, read=partial(_read, raster.read, scale, source.fill, levels), about=about
    )


def _read(
    read: Callable[..., Array],
    scale: float,
    fill: float | None,
    levels: Array | None,
    *index: Array,
) -> Array:
    values = read(*index) if levels is None else read(levels[index[0]], *index[1:])
    return scale * (values if fill is None else np.where(np.isnan(values), fill, values))
