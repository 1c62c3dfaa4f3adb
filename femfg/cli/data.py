"""``femfg data``."""

from __future__ import annotations

import argparse
from pathlib import Path

from mpi4py import MPI

from femfg.parallel import on_root


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="FILE", nargs="+", help="a data file, or several that follow each other"
    )
    parser.add_argument("--variable", help="describe only this variable")


def run(arguments: argparse.Namespace) -> int:
    from femfg.problem.fields.describe import describe

    files = tuple(map(Path, arguments.files))
    print(on_root(MPI.COMM_WORLD, lambda: describe(files, arguments.variable)))
    return 0
