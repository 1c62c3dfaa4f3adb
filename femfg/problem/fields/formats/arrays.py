"""NumPy's .npy and .npz files."""

from __future__ import annotations

import dataclasses
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem.checks import Faults
from femfg.problem.fields.raster import ABOUT, FLAGS, FORMAT, Raster, coordinates, real
from femfg.problem.fields.source import Source
from femfg.problem.fields.times import Clock
from femfg.problem.fields.unstructured import ARRAYS, Unstructured

logger = logging.getLogger(__name__)
_AXES = {"x": ("x", "lon", "longitude"), "y": ("y", "lat", "latitude"), "t": ("t", "time")}


def load(path: Path) -> dict[str, Any]:
    with open(path, "rb") as stream:
        loaded = np.load(stream, allow_pickle=False)
        named = {"values": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    if others := [key for key, value in named.items() if isinstance(value, bytes)]:
        raise InputError(f"it is a ZIP archive that holds {others[0]}; unpack it")
    return named


def from_arrays(named: Mapping[str, Any], variable: str | None, given: dict[str, Array]) -> Source:
    """Read some named arrays. The ``given`` coordinates replace theirs."""
    left, axes, faults, degrees = dict(named), dict(given), Faults(), None
    about = json.loads(str(left.pop(ABOUT, "{}")))
    if about.get("format", FORMAT) != FORMAT:
        raise InputError(f"the data have format {about['format']}, but this femfg reads {FORMAT}")
    cells: dict[str, Any] = {
        key: np.asarray(left.pop(key)) for key in ARRAYS if key in left and about
    }
    if variable is None:
        data = [key for key in left if not any(key in names for names in _AXES.values())]
        data = data or [key for key in left if key not in _AXES]
        if "values" not in data and len(data) != 1:
            raise InputError(f"needs an array 'values', or the key variable; it has {list(left)}")
    elif variable not in left:
        raise InputError(f"has no array {variable!r}. {suggestion(variable, left)}")
    values = real(left.pop(variable or ("values" if "values" in data else data[0])))
    for axis, names in _AXES.items():
        key = next((name for name in names if name in left), None)
        # A single time only labels the data.
        if key is not None and (key != "time" or np.size(left[key]) > 1):
            array, longitude = left.pop(key), key.startswith("lon")
            if axis not in axes:
                with faults.at(f"its array {key!r}"):
                    axes[axis] = coordinates(array, longitude)
                degrees = longitude or degrees
    faults.raise_any()
    flags: dict[str, Any] = {
        flag: np.shape(left.get(flag, ())) == () and bool(left.pop(flag)) for flag in FLAGS
    }
    raster = dataclasses.replace(Raster.of(values, axes), degrees=degrees, **flags)
    _refuse_unused(left, raster, chosen=variable is not None)
    if cells:
        cells |= flags | {"axis": about["axis"], "degrees": about["degrees"]}
        raster = Unstructured(raster.shape, raster.read, axes, **cells)
    clock = Clock(axes["t"], *about["clock"]) if "clock" in about and "t" not in given else None
    return Source(raster, units=about.get("units", ""), length=about.get("length"), clock=clock)


def _refuse_unused(unused: Mapping[str, Any], raster: Raster, chosen: bool) -> None:
    """Refuse the arrays that could be coordinates, a mask, or the field that is meant."""
    placed, harmless = all(name in raster.axes for name in raster.names), []
    for key, value in unused.items():
        array = np.asarray(value)
        alike = array.shape in (raster.shape, raster.shape[int("t" in raster.axes) :])
        if array.dtype.kind in "SU" and not array.ndim:
            continue
        if (alike and array.dtype.kind == "b") or "mask" in key.lower() or "fill" in key.lower():
            raise InputError(f"its array {key!r} would be ignored. Put NaN where data are missing")
        if alike and chosen:
            continue
        if alike or not placed:
            raise InputError(
                f"its array {key!r} would be ignored. Name coordinates x, y and t, choose among "
                "fields with the key variable, and leave anything else out"
            )
        harmless.append(key)
    if harmless:
        logger.warning("the arrays %s of a data file are not used", ", ".join(harmless))
