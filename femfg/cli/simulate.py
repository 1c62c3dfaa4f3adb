"""``femfg simulate``."""

from __future__ import annotations

import argparse

from femfg.cli import options
from femfg.cli.process import loading


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    options.add_quiet(parser)


def run(arguments: argparse.Namespace) -> int:
    with loading():
        from femfg.case.reading import read_case
        from femfg.cli import report
        from femfg.cli.console import print_error
        from femfg.driver.simulation import simulate
        from femfg.driver.solving import verdict
        from femfg.driver.views import views

    case = read_case(arguments.case, arguments.overrides)
    if case.particles is not None:
        print_error("warning: particles run only after a solve, so this simulation has none")
    with report.in_users_terms():
        with options.output_folder(arguments, f"{case.name}-uncontrolled") as folder:
            folder.reserve(case.problem, case.settings, arguments.overwrite)
            if not arguments.quiet:
                print(report.header(case, folder.path))
            solution = simulate(case.problem, strict=False, **vars(case.settings))
            folder.finish(solution, views(solution))
        return report.print_outcome(verdict(solution, strict=False), folder.path)
