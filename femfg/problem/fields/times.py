"""The times of the CF conventions: numbers with a unit, a reference date and a calendar."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.formats.netcdf import text
from femfg.mesh.units import UNITLESS
from femfg.problem.fields.raster import real

SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_DATE = re.compile(
    r"(-?\d+)(?:-(\d+)(?:-(\d+)(?:[T ](\d+)(?::(\d+)(?::(\d+)(?:\.(\d*))?)?)?)?)?)?(?:Z|\+00:00)?"
)
_ZONE = re.compile(r"(:[\d.]+) ?([+-])(\d\d??)(?::?(\d\d))?$")
_SAME_DAYS = {"utc": "standard", "tai": "standard", "none": "standard", "gregorian": "standard"}


@dataclass(frozen=True, eq=False)
class Clock:
    """Times as a file counts them. Means over periods have the ``bounds`` of these, as rows."""

    numbers: Array
    units: str = ""
    calendar: str = "standard"
    bounds: Array | None = None

    @classmethod
    def of(cls, data: Any, name: str, dim: str) -> Clock:
        """Return the times of a variable, whether or not xarray has decoded them."""
        import xarray

        time, bounds = data[dim], text(data[dim], "bounds")
        methods = re.findall(r"(\w+):\s+(?:\w+:\s+)*(?!point)\w", text(data[name], "cell_methods"))
        periods = bounds in data.variables and bool({dim, "time"} & set(methods))
        values = np.concatenate([time, *([data[bounds]] if periods else [])], axis=None)
        times: Any = xarray.Variable(
            "time", values, {} if values.dtype.kind in "MO" else time.attrs
        )
        if values.dtype.kind == "m":
            times = xarray.Variable("time", values / np.timedelta64(1, "s"), {"units": "seconds"})
        times = xarray.coders.CFDatetimeCoder().encode(times)
        numbers, units = real(times.values), " ".join(text(times, "units").split())
        # cftime would drop an hour that has no minutes, and some versions a zone such as -6:00.
        units = re.sub(r"(since -?\d+-\d+-\d+[T ]\d\d?)(?![\d:])", r"\1:00", units)
        units = _ZONE.sub(lambda z: f"{z[1]} {z[2]}{z[3]:0>2}:{z[4] or '00'}", units)
        calendar = text(times, "calendar").lower() or "standard"
        clock = cls(numbers[: time.size], units, _SAME_DAYS.get(calendar, calendar))
        if dim == "time" and {"Itime", "Itime2"} <= set(data.variables) and clock.dated:
            # FVCOM's time is in single precision, and so off by minutes.
            return replace(clock, numbers=np.ravel(data["Itime"] + data["Itime2"] / 864e5))
        if not periods:
            return clock
        ends = numbers[time.size :].reshape(-1, 2)
        return replace(clock, numbers=ends.mean(axis=1), bounds=ends)

    @property
    def dated(self) -> bool:
        return " since " in self.units.lower()

    @property
    def has_unit(self) -> bool:
        return self.units.lower() not in UNITLESS

    @property
    def step(self) -> float:
        """The seconds in its unit."""
        unit = self.units.lower().partition(" since ")[0]
        zero, one = self._dates([0, 1], f"{unit} since 2000-01-01")
        return float((one - zero).total_seconds())

    def require_readable(self) -> None:
        if self.has_unit:
            self._dates(0, self.units if self.dated else f"{self.units} since 2000-01-01")

    def date(self, number: float) -> str:
        return str(self._dates(number, self.units).isoformat(" "))

    def number(self, date: str) -> float:
        """Return a date in its own count."""
        import cftime

        if date == self.date(self.numbers.min()):
            return float(self.numbers.min())
        *parts, fraction = first_moment(date)
        moment = self._dates(fraction, "microseconds since {}-{}-{} {}:{}:{}".format(*parts))
        return float(cftime.date2num(moment, self.units, self.calendar))

    def counted_as(self, other: Clock) -> Clock:
        """Return the same times in the units of another clock."""
        if (self.units, self.calendar) == (other.units, other.calendar):
            return self
        calendars = {c.calendar.replace("proleptic_gregorian", "standard") for c in (self, other)}
        if self.dated != other.dated or len(calendars) > 1:
            raise InputError(
                f"times in {self.units!r} ({self.calendar}) cannot be joined to those in "
                f"{other.units!r} ({other.calendar})"
            )
        first = self.numbers.min() if self.dated else 0.0
        origin = other.number(self.date(first)) if self.dated else 0.0
        ratio = self.step / other.step
        bounds = None if self.bounds is None else origin + (self.bounds - first) * ratio
        return replace(other, numbers=origin + (self.numbers - first) * ratio, bounds=bounds)

    def position(self, date: str) -> int:
        """Return the position of the one time that lies in a year, a month, a day or so on."""
        parts = date_parts(date)[:6]
        # Half a second makes up for times that are rounded down in the file.
        dates = self._dates(self.numbers, self.units) + datetime.timedelta(seconds=0.5)
        within = [n for n, found in enumerate(dates) if found.timetuple()[: len(parts)] == parts]
        if not within and self.bounds is not None and len(parts) > 2:
            early, late = np.sort(self.bounds).T - self.number(date)
            within = np.flatnonzero((early <= 0) & (late > 0)).tolist()
        if len(within) != 1:
            first, last = (found.strftime("%Y-%m-%d %H:%M:%S") for found in (dates[0], dates[-1]))
            raise InputError(
                f"{len(within)} of its times lie in {date}, but one must. They run from {first} "
                f"to {last}"
            )
        return within[0]

    def _dates(self, numbers: Any, units: str) -> Any:
        import cftime

        try:
            return cftime.num2date(numbers, units, self.calendar)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"its times, in {self.units!r} of the calendar {self.calendar!r}, cannot be "
                f"converted ({error}). Give them as t, or pick one with index"
            ) from None


def date_parts(date: str) -> tuple[int, ...]:
    """Return the year, the month and so on to the microseconds, as far as a date gives them."""
    if not (match := _DATE.fullmatch(date.strip())):
        raise InputError(f'{date!r} is no date in UTC such as "1970-01" or "1970-01-31 12:00"')
    *parts, fraction = match.groups()
    parts += [fraction.ljust(6, "0")[:6]] if fraction else []
    return tuple(int(part) for part in parts if part is not None)


def first_moment(date: str) -> tuple[int, ...]:
    """Return all the parts of the moment at which a year, a month or so on begins."""
    parts = date_parts(date)
    return (*parts, *(1, 1, 1, 0, 0, 0, 0)[len(parts) :])
