"""`femfg plot`: pictures, films and a window, from a run folder."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from femfg.cli.options import in_flags, in_run_folder, read_times
from femfg.errors import InputError

_OPTIONS = (
    "arrows",
    "streamlines",
    "target",
    "particles",
    "cmap",
    "limits",
    "power",
    "dpi",
    "view",
)
_FLAGS = {key: f"--{key}" for key in (*_OPTIONS, "frames", "fps", "show", "minus")}
_FLAGS |= {"t": "--time", "path": "--output"}


def configure(parser: argparse.ArgumentParser) -> None:
    add, either = parser.add_argument, argparse.BooleanOptionalAction
    add("folder", metavar="DIR", help="a run folder")
    add(
        "name",
        nargs="?",
        metavar="FIELD",
        help="density (default), value, control, velocity, stream, forcing, target, error, "
        "mass, cost, outflow, convergence or overview",
    )
    add("-f", "--field", help="the same as FIELD")
    add("-t", "--time", nargs="+", action="extend", metavar="T", help="default: a few, end to end")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=".png, .pdf, .svg, .jpg or .tif; .gif or .mp4 for a film. Default: DIR/FIELD.png",
    )
    add("--film", action="store_true", help="make a film, by default DIR/FIELD.gif")
    add("--frames", type=int, metavar="N", help="frames in a film (default 51)")
    add("--fps", type=int, metavar="N", help="frames a second (default 10)")
    add("--show", action="store_true", help="open a window with a time slider")
    vector: dict[str, Any] = {"nargs": "?", "const": True, "metavar": "VECTOR"}
    add("--arrows", help="arrows, by default of the control", **vector)
    add("--no-arrows", dest="arrows", action="store_const", const=False, help="none on a vector")
    add("--streamlines", help="streamlines, by default of the velocity", **vector)
    add("--target", action=either, help="the target's outline; by default on the density")
    add("--particles", action=either, help="the run's particles; by default on the density")
    add("--minus", metavar="DIR", help="draw the difference from another run")
    add("--view", type=_view, help="of a surface: surface, map, or AZIMUTH,ELEVATION in degrees")
    add("--cmap", metavar="NAME", help="a Matplotlib colour map")
    add("--limits", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the range of the colours")
    add("--power", type=float, metavar="P", help="below 1, more colours go to small values")
    add("--dpi", type=int, metavar="N", help="dots per inch (default 200; 130 in a film)")


def _view(text: str) -> str | list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        return text


def run(arguments: argparse.Namespace) -> int:
    """Draw what is asked for, and print the file's path. Collective."""
    with in_flags(_FLAGS):
        _draw(arguments)
    return 0


def _draw(arguments: argparse.Namespace) -> None:
    from femfg.driver.solution import load
    from femfg.plotting.files import FILMS
    from femfg.plotting.options import CHARTS, read_field

    options, timing = _given(arguments, _OPTIONS), _given(arguments, ("frames", "fps"))
    times, output = read_times(arguments.time), arguments.output
    film = arguments.film or (output is not None and Path(output).suffix.lower() in FILMS)
    _refuse_conflicts(arguments, film, timing)
    solution = load(arguments.folder)
    charts = () if film or arguments.show else CHARTS
    word = arguments.name or arguments.field
    field = read_field(solution, word, charts) if word else None
    if arguments.minus is not None:
        options["minus"] = load(arguments.minus)
    if arguments.show:
        solution.show(field or "density", times, **options)
        return

    if output is None:
        when = "-t" + "_".join(f"{t:g}" for t in times) if times else ""
        what = (field or "density") + "-difference" * ("minus" in options)
        name = f"{what}{when[:100]}.{'gif' if film else 'png'}"
        output = in_run_folder(arguments.folder, name)
    if film:
        solution.film(output, field, **timing, **options)
    else:
        solution.plot(field, times, output, **options)
    print(output)


def _given(arguments: argparse.Namespace, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(arguments, key)) is not None}


def _refuse_conflicts(arguments: argparse.Namespace, film: bool, timing: dict[str, Any]) -> None:
    problems = []
    if arguments.name and arguments.field and arguments.name != arguments.field:
        problems.append(f"--field: give one field, not '{arguments.name}' and '{arguments.field}'")
    if arguments.show and (film or arguments.output is not None):
        problems.append("--show: a window writes no file; drop --output and --film")
    if film and arguments.time:
        problems.append("--time: a film runs over the whole horizon; set --frames instead")
    if not film:
        problems += [f"--{key}: belongs to a film; add --film" for key in timing]
    if problems:
        raise InputError(*problems)
