"""Check this installation against exact solutions, orders of convergence and a second solver."""

from __future__ import annotations

import argparse
import time


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checks",
        nargs="*",
        metavar="CHECK",
        help='a check, or the start of some names such as "order" (default: all)',
    )
    parser.add_argument("--list", action="store_true", help="name the checks and run none")


def run(arguments: argparse.Namespace) -> int:
    """Print each check's table as it ends. Return 1 if any failed. Collective."""
    from mpi4py import MPI

    from femfg.verification.suite import CHECKS, run_check, select

    names = select(arguments.checks)
    if arguments.list:
        print("\n".join(f"{name:17} {CHECKS[name].title}" for name in names))
        return 0
    began, failed = time.perf_counter(), []
    for name in names:
        print(f"{name}: {CHECKS[name].title}")
        report = run_check(name)
        print(f"{report}\n")
        if not MPI.COMM_WORLD.bcast(report.passed):
            failed.append(name)
    passed = f"{len(names) - len(failed)} of {len(names)} checks passed"
    print(f"{passed} in {time.perf_counter() - began:.0f} s.")
    if failed:
        print(f"FAILED: {', '.join(failed)}")
    return 1 if failed else 0
