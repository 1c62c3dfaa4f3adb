"""From arguments to a command, and from its outcome to an exit status."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from mpi4py import MPI

from femfg.cli.console import console, print_error
from femfg.cli.process import as_program
from femfg.errors import FemfgError, NotConverged, exit_status
from femfg.parallel import all_or_none
from femfg.version import __version__

COMMANDS = {
    "solve": "find the control of least cost, and write a run folder",
    "simulate": "run a case with no control, and write a run folder",
    "resume": "continue a run from its last checkpoint",
    "plot": "draw pictures and films of a run",
    "export": "write the fields of a run as NetCDF",
    "cases": "list the built-in cases, or copy one out to edit",
    "mesh": "describe a mesh file",
    "data": "describe a data file: its axes, units, dates, projection and missing values",
    "verify": "check this installation against exact solutions",
}
_STATUSES = "Exit status: 0 converged, 2 bad input, 3 not converged or interrupted, 1 otherwise."


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Collective.

    With no ``argv`` this is the program itself, and exits with that status.
    """
    if argv is None:
        as_program(lambda: main(sys.argv[1:]))
    # BLAS reads these when NumPy loads. Its threads would only compete with the ranks.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    with console():
        try:
            with all_or_none(MPI.COMM_WORLD):
                arguments = _parse(list(argv))
                return int(arguments.run(arguments))
        except SystemExit as done:
            return done.code if isinstance(done.code, int) else int(done.code is not None)
        except BaseException as error:
            print_error(_describe(error))
            return exit_status(error)


def _describe(error: BaseException) -> str:
    match error:
        case NotConverged():
            return f"not converged: {error}"
        case FemfgError():
            return f"error: {error}"
        case KeyboardInterrupt():
            return "interrupted"
        case MemoryError():
            return "error: out of memory. Lower the resolution"
    return "".join(traceback.format_exception(error)).rstrip()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        print_error(f"{self.format_usage()}error: {message}")
        raise SystemExit(2)


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="femfg", description="Mean field games with finite elements.", epilog=_STATUSES
    )
    parser.add_argument("--version", action="version", version=f"femfg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=description)
        if name in words[:1]:
            module = importlib.import_module(f"femfg.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    if not words:
        print_error(parser.format_help().rstrip())
        raise SystemExit(2)
    return parser.parse_args(words)
