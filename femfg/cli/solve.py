"""``femfg solve``."""

from __future__ import annotations

import argparse

from mpi4py import MPI

from femfg.cli import options
from femfg.cli.process import loading


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    options.add_extras(parser)
    parser.add_argument("--start", metavar="DIR", help="start from an earlier run, on any mesh")
    options.add_quiet(parser)


def run(arguments: argparse.Namespace) -> int:
    with loading():
        from femfg.cli import report
        from femfg.driver.extras import require_room
        from femfg.driver.progress import showing
        from femfg.driver.runs import Job, begin
        from femfg.driver.solving import verdict

    case, extras = options.read_job(arguments)
    job = Job(case.problem, case.settings, extras, arguments.start)
    with report.deferring_signals():
        require_room(job.problem, job.settings, extras, MPI.COMM_WORLD)
        with options.output_folder(arguments, case.name) as folder:
            if not arguments.quiet:
                print(report.header(case, folder.path))
            with showing(not arguments.quiet, MPI.COMM_WORLD) as progress:
                solution = begin(job, folder, arguments.overwrite, progress)
        return report.print_outcome(verdict(solution, strict=False), folder.path)
