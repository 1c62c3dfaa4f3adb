"""The options that several commands share."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from femfg.errors import InputError

if TYPE_CHECKING:
    from femfg.case.reading import Case
    from femfg.driver.extras import Extras
    from femfg.storage.folder import RunFolder


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a TOML file, or a name from femfg cases")
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help="the run's folder (default: a new one, named for CASE)",
    )
    add_set(parser, "override keys of the case; a value is TOML, or else a bare string")
    parser.add_argument("--overwrite", action="store_true", help="replace the run that is in DIR")


def add_set(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument(
        "--set",
        dest="overrides",
        metavar="TABLE.KEY=VALUE",
        nargs="+",
        action="extend",
        default=[],
        help=purpose,
    )


def add_extras(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--estimate-error", action="store_true", help="estimate the cost's error in space and time"
    )
    parser.add_argument(
        "--accuracy", type=float, metavar="ERROR", help="refine until this relative error is met"
    )
    parser.add_argument("--baseline", action="store_true", help="add the cost of doing nothing")
    parser.add_argument(
        "--price-of-anarchy", action="store_true", help="solve for selfish players and a planner"
    )


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def extras(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the extras that were asked for."""
    keys = ("estimate_error", "accuracy", "baseline", "price_of_anarchy")
    values = {key: getattr(arguments, key) for key in keys}
    return {key: value for key, value in values.items() if value is not None and value is not False}


def read_job(arguments: argparse.Namespace) -> tuple[Case, Extras]:
    """Return the case and the extras, or raise with the faults of both. Collective."""
    from femfg.case.reading import read_case
    from femfg.driver.extras import Extras

    faults, particles = [], None
    try:
        case = read_case(arguments.case, arguments.overrides)
        particles = case.particles
    except InputError as error:
        faults += error.problems
    try:
        chosen = Extras(**extras(arguments), particles=particles)
    except InputError as error:
        faults += [f"--{line}" for line in error.problems]
    if faults:
        raise InputError(*faults)
    return case, chosen


def output_folder(arguments: argparse.Namespace, name: str) -> AbstractContextManager[RunFolder]:
    """Open the folder that was asked for, or else a new one. Collective."""
    from femfg.storage.folder import open_folder

    unnamed = arguments.output is None
    path = name if unnamed else arguments.output
    return open_folder(path, MPI.COMM_WORLD, numbered=unnamed and not arguments.overwrite)


def in_run_folder(run: str, name: str) -> Path:
    """Return the path of a file in a run's folder, which may be given by its solution.npz."""
    path = Path(run).expanduser()
    return (path if path.is_dir() else path.parent) / name


def read_times(words: list[str] | None) -> Any:
    if words is None:
        return None
    try:
        return [float(word) for word in " ".join(words).replace(",", " ").split()]
    except ValueError:
        found = " ".join(words)
        raise InputError(f"--time: must be numbers, not '{found}'. Names go before it") from None


@contextmanager
def in_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Name the flag in place of the keyword that a fault's line starts with."""
    try:
        yield
    except InputError as error:
        parts = (line.partition(": ") for line in error.problems)
        lines = (flags.get(key, key) + colon + rest for key, colon, rest in parts)
        raise InputError(*lines) from None
