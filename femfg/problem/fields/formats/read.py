"""Telling what holds some gridded data, by its content and never by its name."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem.fields.formats import arrays
from femfg.problem.fields.formats.classic import require_whole
from femfg.problem.fields.formats.netcdf import Choice, from_xarray, read_netcdf
from femfg.problem.fields.formats.png import read_png
from femfg.problem.fields.plain import is_xarray
from femfg.problem.fields.raster import Raster

_READ = {
    b"CDF": "classic NetCDF",
    b"\x89HDF": "NetCDF-4",
    b"\x89PNG": "PNG",
    b"\x93NUMPY": ".npy",
    b"PK": ".npz",
}
_OTHERS = {
    (b"GRIB",): "a GRIB file; convert it to NetCDF",
    (b"II*\0", b"MM\0*", b"II+\0"): "a TIFF image; convert it to NetCDF or PNG",
    (b"\xff\xd8\xff",): "a JPEG image; save it as PNG",
    (b"GIF8",): "a GIF image; save it as PNG",
    (b"\x0e\x03\x13\x01",): "an HDF4 file; convert it to NetCDF",
    (b"MATLAB",): "a MATLAB file; save the data as NetCDF",
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ"): "compressed; unpack it",
    (b"version https://git-lfs",): "a Git LFS pointer; fetch the file with git lfs pull",
    (b"<",): "HTML or XML text, as from a failed download",
}


def read(source: Any, choice: Choice, given: dict[str, Array]) -> Raster:
    """Return the raster of a file, an xarray object, an array or a table of arrays."""
    if isinstance(source, Path):
        try:
            return _read_file(source, choice, given)
        except InputError as error:
            raise InputError(*(f"{source}: {line}" for line in error.problems)) from None
    if is_xarray(source) and not _is_bare(source):
        return from_xarray(source, choice, given)
    _require_plain(choice)
    named = source if isinstance(source, Mapping) else {"values": source}
    return arrays.from_arrays(named, choice.variable, given)


def _is_bare(source: Any) -> bool:
    """Tell whether an xarray object says no more than its array."""
    unnamed = all(str(dim).startswith("dim_") for dim in source.dims)
    return hasattr(source, "dtype") and unnamed and not getattr(source, "coords", None)


def _require_plain(choice: Choice) -> None:
    if keys := [key for key, value in vars(choice).items() if value and key != "variable"]:
        raise InputError(f"only NetCDF and xarray data take {' and '.join(keys)}")


def _read_file(path: Path, choice: Choice, given: dict[str, Array]) -> Raster:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError("cannot read it, as it is not a file")
    try:
        with open(path, "rb") as file:
            head = file.read(64)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it ({getattr(error, 'strerror', error)})") from None
    what = next((name for magic, name in _READ.items() if head.startswith(magic)), None)
    if what is None:
        text = "text" if head.isascii() and b"\0" not in head else "of an unknown format"
        found = next((name for magic, name in _OTHERS.items() if head.startswith(magic)), text)
        raise InputError(
            f"it is {found if head else 'empty'}. Fields are read from NetCDF, PNG, .npy and .npz"
        )
    try:
        if head.startswith(b"CDF"):
            require_whole(path)
        if "NetCDF" in what:
            return read_netcdf(path, choice, given)
        _require_plain(choice)
        if what == "PNG":
            return read_png(path, choice.variable, given)
        named = arrays.load(path)
        if others := [key for key, value in named.items() if isinstance(value, bytes)]:
            raise InputError(f"it is a ZIP archive that holds {others[0]}; unpack it")
        return arrays.from_arrays(named, choice.variable, given)
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"cannot read this {what} file, which may be damaged or incomplete ({cause})"
        ) from error
