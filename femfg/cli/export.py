"""`femfg export`: the fields of a run as NetCDF."""

from __future__ import annotations

import argparse
from pathlib import Path

from mpi4py import MPI

from femfg.atomic import replacing
from femfg.cli import options
from femfg.cli.console import print_error
from femfg.parallel import on_root

_FLAGS = {"t": "--time", "path": "--output", "field": "--field"}
_FLAGS |= {"shape": "--shape", "ugrid": "--ugrid"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run folder")
    add("-o", "--output", metavar="FILE", help="a name that ends in .nc. Default: DIR/fields.nc")
    add("-f", "--field", nargs="+", action="extend", metavar="FIELD", help="default: all")
    add("-t", "--time", nargs="+", action="extend", metavar="T", help="default: every time level")
    add("--shape", nargs="+", type=int, metavar="N", help="the grid's points along x, and along y")
    add("--ugrid", action="store_true", help="write the mesh's own nodes, by the UGRID conventions")


def run(arguments: argparse.Namespace) -> int:
    """Write the file, and print its path. Collective."""
    with options.in_flags(_FLAGS):
        print(on_root(MPI.COMM_WORLD, lambda: _write(arguments)))
    return 0


def _write(arguments: argparse.Namespace) -> Path:
    from femfg.driver.solution import load
    from femfg.plotting.files import output_path

    times, output = options.read_times(arguments.time), arguments.output
    solution = load(arguments.folder, MPI.COMM_SELF)
    file = output_path(output or options.in_run_folder(arguments.folder, "fields.nc"), (".nc",))
    dataset = solution.to_xarray(
        arguments.field, times, shape=arguments.shape, ugrid=arguments.ugrid
    )
    with replacing(file, locked=False) as draft:
        try:
            dataset.to_netcdf(draft, engine="netcdf4")
        except RuntimeError as error:  # This is how the NetCDF library reports a full disk.
            raise OSError(str(error)) from error
    if not solution.converged:
        print_error(f"warning: this run has not converged: {solution.status}")
    return file
