"""The times of the CF conventions: numbers with a unit, a reference date and a calendar."""

from __future__ import annotations

import datetime
import logging
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.formats.netcdf import text
from femfg.mesh.units import UNITLESS, factor
from femfg.problem.fields.raster import real

logger = logging.getLogger(__name__)
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_DATE = re.compile(
    r"(-?\d+)(?:-(\d+)(?:-(\d+)(?:[T ](\d+)(?::(\d+)(?::(\d+)(?:\.(\d*))?)?)?)?)?)?(?:Z|\+00:00)?"
)
_REFERENCE = re.compile(
    r"""(\w+)\ (?:since|after|from)\ (-?\d+)[-/](\d\d?)(?:[-/](\d\d?)(?!\d)|$)
    (?:[t\ _](\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d*)?))?)?)?
    \ ?(?:z|utc|gmt)?\ ?(?:([+-]?)(\d\d??)(?::?(\d\d))?\b)?(.*)""",
    re.VERBOSE,
)
"""A unit, a date, a time of day, a zone, and whatever follows. cftime reads only some of these
spellings, and drops the rest of any other in silence."""
_CALENDARS = dict.fromkeys(["", "utc", "tai", "none", "gregorian"], "standard") | {
    "gregorian_proleptic": "proleptic_gregorian",
    "360": "360_day",
    **dict.fromkeys(["365", "365_day", "no_leap"], "noleap"),
}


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
        calendar = text(time, "calendar").lower()
        calendar, units = _CALENDARS.get(calendar, calendar), text(time, "units")
        if values.dtype.kind == "m":
            values, units = values / np.timedelta64(1, "s"), "seconds"
        elif units.startswith("day as %Y%m%d") or isinstance(values[0], str | bytes):
            values, units = _from_digits(values, calendar), "seconds since 1970-01-01"
        elif values.dtype.kind in "MO":
            times = xarray.coders.CFDatetimeCoder().encode(xarray.Variable("time", values))
            values, units, calendar = times.values, text(times, "units"), text(times, "calendar")
        if text(time, "standard_name") == "forecast_period" and "since" not in units:
            for key, start in data.variables.items():
                if not start.ndim and text(start, "standard_name") == "forecast_reference_time":
                    origin = cls.of(data, name, key)
                    units, calendar = f"{units} since {origin.first_date}", origin.calendar
        scale, units = _canonical(units)
        numbers = scale * real(values)
        clock = cls(numbers[: time.size], units, calendar)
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

    @property
    def first_date(self) -> str:
        return self.date(self.numbers.min())

    def number(self, date: str) -> float:
        """Return a date in its own count."""
        import cftime

        if date == self.first_date:
            return float(self.numbers.min())
        *parts, fraction = first_moment(date)
        moment = self._dates(fraction, "microseconds since {}-{}-{} {}:{}:{}".format(*parts))
        return float(cftime.date2num(moment, self.units, self.calendar))

    def counted_as(self, other: Clock) -> Clock:
        """Return the same times in the units of another clock."""
        if (self.units, self.calendar) == (other.units, other.calendar):
            return self
        if self.dated != other.dated or len(calendars([self, other])) > 1:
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


def calendars(clocks: list[Clock]) -> list[str]:
    """Return those that differ in modern times."""
    return sorted({clock.calendar.replace("proleptic_gregorian", "standard") for clock in clocks})


def _canonical(units: str) -> tuple[float, str]:
    """Return a factor on the numbers, and their units as cftime reads them rightly."""
    units = " ".join(units.lower().split())
    units = re.sub(r"(?<=since )(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", units)
    if not (match := _REFERENCE.fullmatch(units)):
        if re.search(r" since -?\d+-\d+-\d", units):
            raise InputError(f"the date in {units!r} must be a year, a month and a day, in turn")
        return 1.0, units
    unit, year, month, day, hour, minute, second, sign, hours, minutes, rest = match.groups("")
    if rest := rest.partition("!")[0].strip():
        logger.warning("%r in %r is not understood. A zone must be a number, as +1", rest, units)
    scale = factor(unit, "s") if re.match("ns|nano|week", unit) else None
    moment = f"{year}-{month}-{day or 1} {hour or 0}:{minute or 0}:{second or 0}"
    zone = f" {sign or '+'}{hours:0>2}:{minutes or '00'}" if hours else ""
    return scale or 1.0, f"{'seconds' if scale else unit} since {moment}{zone}"


def _from_digits(values: Array, calendar: str) -> Array:
    """Return the seconds since 1970 of WRF's texts, or of CDO's numbers such as 20200301.5."""
    import cftime

    seconds = []
    for value in values:
        parts: Any
        if isinstance(value, str | bytes):
            parts = first_moment(np.array(value).astype(str).item().replace("_", " "))
            rest = 0
        else:
            day, rest = divmod(round(86400 * float(value)), 86400)
            parts = (day // 10000, day // 100 % 100, day % 100, 0, 0, 0)
        try:
            date = cftime.datetime(*parts, calendar=calendar)  # type: ignore[misc]
        except ValueError as error:
            raise InputError(f"its time {value} cannot be converted ({error})") from None
        seconds.append(cftime.date2num(date, "seconds since 1970-01-01") + rest)
    return np.array(seconds)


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
