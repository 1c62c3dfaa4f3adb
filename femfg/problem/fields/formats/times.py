"""The times of the CF conventions: numbers with a unit, a reference date and a calendar."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem.fields.raster import real

SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_DATE = re.compile(
    r"(-?\d+)(?:-(\d+)(?:-(\d+)(?:[T ](\d+)(?::(\d+)(?::(\d+)(?:\.0*)?)?)?)?)?)?(?:Z|\+00:00)?"
)


class Clock:
    """The times of an xarray coordinate, whether or not xarray has decoded them."""

    def __init__(self, coordinate: Any) -> None:
        import xarray

        times: Any = xarray.Variable("time", np.ravel(coordinate.values), dict(coordinate.attrs))
        if times.dtype.kind in "mMO":
            coder = xarray.coders.CFDatetimeCoder()
            times = coder.encode(xarray.Variable("time", times.values))
            if times.dtype.kind == "m":
                seconds = times.values / np.timedelta64(1, "s")
                times = xarray.Variable("time", seconds, {"units": "seconds"})
        self.numbers, self.units = real(times.values), str(times.attrs.get("units", "")).strip()
        self.calendar = str(times.attrs.get("calendar", "standard")).lower()
        self.dated = " since " in self.units.lower()

    def model_times(self, unit: str | None, epoch: str | None) -> Array:
        """Return t in a ``unit``, from the ``epoch`` or else from the first date."""
        import netCDF4

        if (epoch and not self.dated) or (unit and not self.has_unit):
            key = "epoch" if epoch else "time_unit"
            raise InputError(f"its times have the units {self.units!r}, so {key} does not apply")
        if not self.has_unit:
            return self.numbers
        step = self.units.lower().partition(" since ")[0]
        zero, one = self._dates([0, 1], f"{step} since 2000-01-01")
        origin = self.numbers.min() if self.dated else 0.0
        if epoch:
            parts = _parts(epoch)
            day = "{}-{}-{} {}:{}:{}".format(*parts, *(1, 1, 1, 0, 0, 0)[len(parts) :])
            date = self._dates(0, f"seconds since {day}")
            origin = netCDF4.date2num(date, self.units, self.calendar)
        return (self.numbers - origin) * (one - zero).total_seconds() / SECONDS[unit or "seconds"]

    @property
    def has_unit(self) -> bool:
        return self.units.lower() not in ("", "1", "none", "nondimensional", "dimensionless")

    def position(self, date: str) -> int:
        """Return the position of the one time that lies in a year, a month, a day or so on."""
        parts = _parts(date)
        # Half a second makes up for times that are rounded down in the file.
        half = np.timedelta64(500, "ms").item()
        dates = [found + half for found in self._dates(self.numbers, self.units)]
        within = [n for n, found in enumerate(dates) if found.timetuple()[: len(parts)] == parts]
        if len(within) != 1:
            first, last = (found.strftime("%Y-%m-%d %H:%M:%S") for found in (dates[0], dates[-1]))
            raise InputError(
                f"{len(within)} of its times lie in {date}, but one must. They run from {first} "
                f"to {last}"
            )
        return within[0]

    def _dates(self, numbers: Any, units: str) -> Any:
        import netCDF4

        try:
            return netCDF4.num2date(numbers, units, self.calendar)
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"its times, in {self.units!r} of the calendar {self.calendar!r}, cannot be "
                f"converted ({error}). Give them as t, or pick one with index"
            ) from None


def _parts(date: str) -> tuple[int, ...]:
    if not (match := _DATE.fullmatch(date.strip())):
        raise InputError(f'{date!r} is no date in UTC such as "1970-01" or "1970-01-31 12:00"')
    return tuple(int(part) for part in match.groups() if part is not None)
