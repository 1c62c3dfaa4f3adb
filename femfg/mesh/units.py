"""Units by UDUNITS, and coordinate reference systems by PROJ. Each is loaded when it is needed."""

from __future__ import annotations

import functools
import json
import re
import unicodedata
from typing import Any

from femfg.errors import InputError

UNITLESS = ("", "1", "-", "none", "nondimensional", "dimensionless")
_SPEEDS = {"kn": "knot", "mph": "mile/hour", "kph": "km/hour"}


@functools.cache
def factor(given: str, wanted: str) -> float | None:
    """Return how many of the ``wanted`` unit make the ``given`` one, if they convert."""
    import cf_units

    text = unicodedata.normalize("NFKC", given).replace("−", "-")
    # Files write M/S, m s^{-1}, and ms-1, which by the rules is "per millisecond".
    plain = re.sub(r"ms(\^|\*\*)?-1", "m s-1", re.sub(r"[][{}]", "", text.lower()))
    for spelling in (text, text.lower(), _SPEEDS.get(plain, re.sub("^(/|per )", "1/", plain))):
        try:
            unit = cf_units.Unit(spelling)
            # UDUNITS would also convert a unit to its reciprocal.
            if (unit / cf_units.Unit(wanted)).is_dimensionless():
                return float(f"{unit.convert(1.0, wanted):.15g}")
        except ValueError:
            continue
    return None


def reference_system(statement: str | dict[str, Any]) -> Any:
    """Return pyproj's horizontal CRS, from any of its texts or from a CF grid mapping."""
    return _parsed(json.dumps(statement, default=lambda numbers: numbers.tolist()))


@functools.cache
def _parsed(text: str) -> Any:
    """PROJ may search its database for a good part of a second."""
    import pyproj

    statement = json.loads(text)
    readings: list[tuple[Any, Any]] = [(pyproj.CRS, statement)]
    if isinstance(statement, dict):
        # Beside CF's own attributes, models write a text for PROJ or ESRI, or an EPSG number.
        others = (v for k, v in statement.items() if re.match("(?i)proj(4|_?str)|epsg|esri_pe", k))
        readings = [(pyproj.CRS.from_cf, statement), *((pyproj.CRS, said) for said in others)]
    causes = []
    for read, said in readings:
        try:
            return pyproj.CRS(read(said).srs).to_2d()
        except (pyproj.exceptions.CRSError, LookupError, ValueError, TypeError) as error:
            causes.append(error)
    raise InputError(f"the projection cannot be read ({causes[0]!r:.200})")


def is_lonlat(crs: Any) -> bool:
    """Tell whether a CRS has true longitudes and latitudes, and not those of a rotated pole."""
    return bool(crs.is_geographic and not crs.is_derived)


def coordinates_of(statement: str | dict[str, Any]) -> str | None:
    """Return the value of ``domain.coordinates`` that a CRS stands for, if there is one."""
    try:
        crs = reference_system(statement)
    except InputError:
        return None
    return "lonlat" if is_lonlat(crs) else crs.to_string() if crs.is_projected else None


def plane_of(coordinates: str | None) -> tuple[str | None, Any]:
    """Return the unit of length and the CRS that a value of ``domain.coordinates`` states."""
    if coordinates in (None, "plane", "lonlat"):
        return "m" if coordinates == "lonlat" else None, None
    if factor(str(coordinates), "m"):
        return coordinates, None
    crs = reference_system(str(coordinates))
    metres = crs.axis_info[0].unit_conversion_factor
    return "m" if metres == 1 else f"{metres!r} m", crs
