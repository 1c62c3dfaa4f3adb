"""``femfg resume``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from femfg.cli import options
from femfg.cli.process import loading


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the folder of a run")
    options.add_set(parser, "change a solver or particles key, as in solver.max_sweeps=500")
    options.add_extras(parser)
    options.add_quiet(parser)


def run(arguments: argparse.Namespace) -> int:
    with loading():
        from femfg.cli import report
        from femfg.driver.resuming import resume

    changes = _changes(arguments.overrides) | options.extras(arguments)
    with report.deferring_signals():
        solution = resume(arguments.folder, strict=False, progress=not arguments.quiet, **changes)
        return report.print_outcome(solution, Path(arguments.folder))


def _changes(overrides: list[str]) -> dict[str, Any]:
    from femfg.case.overrides import apply_overrides, spelling
    from femfg.problem import checks
    from femfg.problem.tables import KEYS, table_entries

    faults = checks.Faults()
    changes: dict[str, Any] = {}
    tables: dict[str, Any] = {}
    apply_overrides(tables, overrides, faults)
    for table, entries in table_entries(tables, [*KEYS, "particles"], faults).items():
        with faults.at(table):
            if not isinstance(entries, dict):
                raise checks.wrong("a table", entries)
            inner = checks.Faults()
            if table == "solver":
                changes |= table_entries(entries, KEYS[table], inner)
            elif table == "particles":
                changes[table] = {spelling(key): value for key, value in entries.items()}
            else:
                for key in entries:
                    inner.add(key, "a resumed run keeps this. Begin a new one with solve --start")
            inner.raise_any()
    faults.raise_any()
    return changes
