"""What femfg understands of a data file, in words."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.formats import netcdf
from femfg.mesh.raw import Fault
from femfg.mesh.units import UNITLESS, factor, reference_system
from femfg.problem.fields.formats import variables
from femfg.problem.fields.formats.dimensions import NeedsPick
from femfg.problem.fields.formats.netcdf import Choice, field_names, from_datasets
from femfg.problem.fields.formats.read import DATASETS, datasets_in, matching, read, reading
from femfg.problem.fields.source import Source


def describe(files: tuple[Path, ...], variable: str | None) -> str:
    """Return a paragraph for each field of some files, or for one."""
    with reading(first := matching(files[0])[0]) as form:
        plain = form not in DATASETS and len(files) == 1
    if plain:
        return _paragraph(read(first, Choice(variable, {}, {}), {}), {})
    paragraphs, others = [], []
    with datasets_in(files) as datasets:
        for name in [variable] if variable else field_names(netcdf.decoded(datasets[0])):
            try:
                paragraphs.append(_of_variable(datasets, name, {}))
            except (InputError, Fault):
                if variable:
                    raise
                others.append(name)
    if others:
        paragraphs.append(f"No fields (--variable says why): {', '.join(others)}")
    return "\n\n".join(paragraphs) or "It has no fields."


def _of_variable(datasets: list[Any], name: str, index: dict[str, int]) -> str:
    try:
        source = from_datasets(datasets, Choice(name, {}, index), {})
    except NeedsPick as error:
        return _of_variable(datasets, name, index | {error.dim: 0})
    return _paragraph(source, {dim: datasets[0].sizes[dim] for dim in index})


def _paragraph(source: Source, picked: dict[str, int]) -> str:
    raster, clock = source.raster, source.clock
    shape = raster.shape[int("t" in raster.axes) :]
    layout = "rectilinear" if source.nodes is None else "curvilinear"
    layout += f", {' × '.join(map(str, shape))} points"
    if source.cells is not None:
        layout = f"{shape[0]} {'nodes' if source.columns is source.cells else 'faces'} of a mesh"
    names = ("longitude", "latitude") if raster.degrees else "xy"
    axes = source.nodes or [raster.axes.get(name) for name in "xy"[: len(shape)]]
    places = [_range(n, a, source.length) for n, a in zip(names, axes, strict=False)]
    places += map(_range, ("longitude", "latitude"), source.lonlat or ())
    rows = {"variable": source.name, "grid": layout, "axes": ", ".join(places)}
    rows["projection"] = _projection(source)
    speed = source.units.lower() not in UNITLESS and factor(source.units, "m/s")
    rows["units"] = source.units or "none stated"
    if speed:
        rows["units"] += f", which is {speed:g} m/s" * (speed != 1)
        rows["components"] = source.components or "not stated, so along the grid"
    if (times := raster.axes.get("t")) is not None:
        rows["times"] = f"{len(times)}, {_range('t', times, clock.units if clock else None)}"
        if clock and clock.dated:
            ends = " to ".join(clock.date(t) for t in (times.min(), times.max()))
            rows["times"] = f"{len(times)}, from {ends} UTC, calendar {clock.calendar}"
    if picked:
        dims = ", ".join(f"{dim} ({size})" for dim, size in picked.items())
        rows["pick"] = f"{dims}, with select or index; here the first"
    # A huge grid is sampled in its middle.
    side = int(variables.BLOCK_SIZE ** (1 / len(shape)))
    index = [np.arange(min(size, side)) + max(size - side, 0) // 2 for size in shape]
    values = raster.read(*[np.zeros(1, dtype=int)] * (times is not None), *index)
    known = values[np.isfinite(values)]
    span = f"{known.min():.6g} to {known.max():.6g}, " if len(known) else ""
    when = " at the first time" * (times is not None)
    rows["values"] = f"{span}{values.size - len(known)} of {values.size} missing{when}"
    return "\n".join(f"{label:<12}{entry}" for label, entry in rows.items())


def _range(name: str, along: Array | None, unit: str | None = None) -> str:
    if along is None:
        return f"{name} spans the domain"
    return f"{name} from {np.nanmin(along):.8g} to {np.nanmax(along):.8g} {unit or ''}".strip()


def _projection(source: Source) -> str:
    if source.mapping is None:
        return "none"
    try:
        with warnings.catch_warnings(action="ignore"):
            return str(reference_system(source.mapping).to_proj4())
    except InputError as error:
        return str(error)
