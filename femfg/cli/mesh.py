"""``femfg mesh``."""

from __future__ import annotations

import argparse

from mpi4py import MPI

from femfg.parallel import on_root


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a Gmsh, XDMF or VTU mesh")


def run(arguments: argparse.Namespace) -> int:
    from femfg.mesh import describe, read_mesh

    print(on_root(MPI.COMM_WORLD, lambda: describe(read_mesh(arguments.file))))
    return 0
