"""``femfg mesh``."""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from functools import partial

from mpi4py import MPI

from femfg.parallel import on_root


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a mesh, or polygons")
    parser.add_argument(
        "--coordinates", choices=["plane", "lonlat"], help="whether x and y are lengths or degrees"
    )
    parser.add_argument(
        "--size", type=_length, help="the length of the edges to mesh polygons with"
    )
    parser.add_argument("--flatten", action="store_true", help="keep z as point data")


def _length(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def run(arguments: argparse.Namespace) -> int:
    print(on_root(MPI.COMM_WORLD, lambda: _describe(arguments)))
    return 0


def _describe(arguments: argparse.Namespace) -> str:
    from femfg.mesh import describe
    from femfg.mesh.read import NeedsSize, read_mesh

    read = partial(
        read_mesh, arguments.file, coordinates=arguments.coordinates, flatten=arguments.flatten
    )
    try:
        return describe(read(size=arguments.size))
    except NeedsSize:
        note = "polygons    in as few cells as their shape allows; a run needs domain.size (--size)"
        return f"{note}\n{describe(read(size=math.inf))}"
