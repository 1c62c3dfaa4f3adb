"""What a picture is to show, checked against the solution."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from femfg.errors import InputError, suggestion
from femfg.problem import checks
from femfg.problem.checks import Checked, checked
from femfg.result.names import named_populations
from femfg.result.probe import field_name, is_vector
from femfg.result.record import Record
from femfg.result.result import Result

CURVES = ("mass", "cost", "outflow")
CHARTS = (*CURVES, "convergence", "overview")


def _limits(value: Any) -> tuple[float, ...]:
    limits = checks.each(checks.number)(value)
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise checks.wrong("two numbers, the lower one first", value)
    return limits


def _colour_map(value: Any) -> Any:
    from matplotlib import colormaps, colors

    if isinstance(value, colors.Colormap) or (isinstance(value, str) and value in colormaps):
        return value
    common = ["viridis", "magma", "inferno", "plasma", "cividis", "Blues", "RdBu_r", "coolwarm"]
    raise InputError(f"Matplotlib has no colour map {value!r}. {suggestion(value, common)}, ...")


def _other_run(value: Any) -> Record:
    if not isinstance(value, Result | Record):
        raise checks.wrong("another Solution", value)
    return value if isinstance(value, Record) else value.record


def _view(value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str):
        return checks.choice(["surface", "map"])(value)
    eye = checks.each(checks.number)(value)
    if len(eye) != 2 or abs(eye[1]) > 90:
        raise checks.wrong('"surface", "map", or an azimuth and an elevation in degrees', value)
    return eye


class Options(Checked, kw_only=True):
    """The keywords of `Solution.plot`. `read_options` settles those that depend on the field."""

    arrows: Any = None
    streamlines: Any = False
    target: bool | None = checked(checks.flag, default=None)
    particles: bool | None = checked(checks.flag, default=None)
    cmap: Any = checked(_colour_map, default=None)
    limits: tuple[float, float] | None = checked(_limits, default=None)
    power: float | None = checked(checks.positive, default=None)
    minus: Record | None = checked(_other_run, default=None)
    view: str | tuple[float, ...] | None = checked(_view, default=None)
    dpi: int = checked(checks.count(30, 1200), default=200)


def read_options(solution: Result, field: str, given: Mapping[str, Any]) -> Options:
    """Return options in which ``arrows`` and ``streamlines`` are each a field's name or None."""
    options, faults = checks.from_table(Options, given), checks.Faults()
    vectors = [name for name in solution.fields if is_vector(name)]
    flow = re.sub("^[a-z]+", "velocity", field)

    def vector(key: str, choice: Any, usual: str) -> str | None:
        if choice is None or choice is False:
            return None
        if solution.record.basis.mesh.dim == 1:
            faults.add(key, "this result is 1D; plot the field 'control' or 'velocity' instead")
        elif choice is True:
            if fitting := [name for name in (field, usual, flow, "velocity") if name in vectors]:
                return fitting[0]
            faults.add(key, f"each population has its own. {suggestion('', vectors)}")
        elif not isinstance(choice, str) or choice not in vectors:
            faults.add(key, f"{choice!r} is not a vector field. {suggestion(choice, vectors)}")
        return str(choice)

    streamlines = vector("streamlines", options.streamlines, flow)
    arrows = vector("arrows", options.arrows, re.sub("^(density|value)", "control", field))
    if options.arrows is None and is_vector(field) and not streamlines:
        arrows = field
    target, particles = "target" in solution.fields, solution.particles is not None
    if options.target and not target:
        faults.add("target", "this result has no target")
    if options.target and options.minus is not None and solution.record.basis.mesh.dim == 1:
        faults.add("target", "its profile has no place beside a difference")
    if options.particles and not particles:
        faults.add("particles", "this result has none; run them first")
    if options.view is not None and not solution.record.basis.mesh.is_surface:
        faults.add("view", "is for a surface in 3D, but this domain is flat")
    elif options.view == "map" and not solution.record.basis.mesh.radius:
        faults.add("view", "only a sphere about the origin has a map")
    faults.raise_any()
    usual = field == "density" and options.minus is None
    return dataclasses.replace(
        options,
        arrows=arrows,
        streamlines=streamlines,
        target=target and usual if options.target is None else options.target,
        particles=particles and usual if options.particles is None else options.particles,
    )


def read_field(solution: Result, field: object, charts: tuple[str, ...] = ()) -> str:
    """Return the field, or the one of ``charts``, that ``field`` means."""
    if (word := str(field).strip().lower()) in charts:
        return word
    try:
        return field_name(solution.record, field)
    except InputError:
        choices = suggestion(field, [*solution.fields, *charts])
        raise InputError(f"field: this result has no field {field!r}. {choices}") from None


def read_fields(solution: Result, field: object, charts: tuple[str, ...] = ()) -> list[str]:
    """Read one field or a list of them. None means the density of each population."""
    if field is None:
        return [f"density_{name}" for name in named_populations(solution)] or ["density"]
    words = list(field) if isinstance(field, list | tuple) and field else [field]
    return [read_field(solution, word, charts if len(words) == 1 else ()) for word in words]


def read_times(solution: Result, t: Any, most: int) -> list[float]:
    times = solution.checked_times(t).ravel()
    if len(times) > most:
        allowed = "one time" if most == 1 else f"at most {most} times, or make a film"
        raise InputError(f"t: {len(times)} times are too many; give {allowed}")
    return list(times.tolist())


def even_times(solution: Result, count: int) -> list[float]:
    return list(np.linspace(solution.times[0], solution.times[-1], count).tolist())


def is_steady(solution: Result, field: str) -> bool:
    """Tell whether a field is stored once for all times."""
    if len(solution.times) == 1:
        return True
    sources = ("stream", "drift") if field.startswith("velocity") else (field,)
    stored = [solution.record.series[name] for name in sources if name in solution.record.series]
    return bool(stored) and all(len(series.times) == 1 for series in stored)


def is_static(solution: Result, field: str, options: Options) -> bool:
    """Tell whether nothing in a picture changes with time."""
    shown = (field, options.arrows, options.streamlines, options.target and "target")
    if len(solution.times) > 1 and (options.particles or options.minus is not None):
        return False
    return all(is_steady(solution, name) for name in shown if name)
