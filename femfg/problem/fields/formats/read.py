"""Telling what holds some gridded data, by its content and never by its name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.formats import selafin
from femfg.mesh.formats.netcdf import open_dataset
from femfg.mesh.raw import reported_as
from femfg.problem.fields.formats import arrays
from femfg.problem.fields.formats.netcdf import Choice, from_datasets, from_xarray
from femfg.problem.fields.formats.png import read_png
from femfg.problem.fields.plain import is_xarray
from femfg.problem.fields.source import Source

DATASETS = ("classic NetCDF", "NetCDF-4", "Selafin")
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


def read(source: Any, choice: Choice, given: dict[str, Array]) -> Source:
    """Read a file, a tuple of files, an xarray object, an array or a table of arrays."""
    if isinstance(source, tuple) and source and isinstance(source[0], Path):
        with datasets_in(source) as datasets:
            return from_datasets(datasets, choice, given)
    if isinstance(source, Path):
        (path, *more) = matching(source)
        with reading(path) as what:
            joined = bool(more) or what in DATASETS
        if joined:
            return read((source,), choice, given)
        with reading(path):
            _require_plain(choice)
            if what == "PNG":
                return Source(read_png(path, choice.variable, given))
            return arrays.from_arrays(arrays.load(path), choice.variable, given)
    if is_xarray(source) and not _is_bare(source):
        with reported_as():
            return from_xarray(source, choice, given)
    _require_plain(choice)
    named = source if isinstance(source, Mapping) else {"values": source}
    return arrays.from_arrays(named, choice.variable, given)


@contextmanager
def datasets_in(patterns: tuple[Path, ...]) -> Iterator[list[Any]]:
    """Open NetCDF or Selafin files. xarray opens them again for values that are read later."""
    paths = list(dict.fromkeys(path for pattern in patterns for path in matching(pattern)))
    with ExitStack() as opened:
        datasets = []
        for path in paths:
            with reading(path) as what:
                if what not in DATASETS:
                    raise InputError("only NetCDF and Selafin files can be joined in time")
                datasets.append(opened.enter_context(open_dataset(path)))
        with reading(paths[0], f" and {len(paths) - 1} more" * (len(paths) > 1)):
            yield datasets


def matching(pattern: Path) -> list[Path]:
    """Return the files that a path with wildcards stands for, or else the path."""
    if os.path.lexists(pattern) or not re.search(r"[*?[]", str(pattern)):
        return [pattern]
    folder = next(parent for parent in pattern.parents if os.path.isdir(parent))
    if not (found := sorted(folder.glob(str(pattern.relative_to(folder))))):
        raise InputError(f"{pattern}: no file matches this")
    return found


def _is_bare(source: Any) -> bool:
    """Tell whether an xarray object says no more than its array."""
    unnamed = all(str(dim).startswith("dim_") for dim in source.dims)
    return hasattr(source, "dtype") and unnamed and not getattr(source, "coords", None)


def _require_plain(choice: Choice) -> None:
    if keys := [key for key, value in vars(choice).items() if value and key != "variable"]:
        raise InputError(f"only NetCDF and xarray data take {' and '.join(keys)}")


@contextmanager
def reading(path: Path, others: str = "") -> Iterator[str]:
    """Yield a file's format, and turn whatever goes wrong into an error that names the file."""
    what = "data"
    try:
        with reported_as():
            yield (what := _format(path))
    except InputError as error:
        raise InputError(*(f"{path}{others}: {line}" for line in error.problems)) from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}{others}: cannot read this {what} file, which may be damaged or incomplete "
            f"({cause})"
        ) from error


def _format(path: Path) -> str:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError("cannot read it, as it is not a file")
    try:
        with open(path, "rb") as file:
            head = file.read(128)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read it ({getattr(error, 'strerror', error)})") from None
    if selafin.MAGIC.match(head):
        return "Selafin"
    if what := next((name for magic, name in _READ.items() if head.startswith(magic)), None):
        return what
    text = "text" if head.isascii() and b"\0" not in head else "of an unknown format"
    found = next((name for magic, name in _OTHERS.items() if head.startswith(magic)), text)
    raise InputError(
        f"it is {found if head else 'empty'}. Fields are read from NetCDF, Selafin, PNG, .npy "
        "and .npz"
    )
