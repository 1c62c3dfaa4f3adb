"""The first line that a run prints, and its outcome."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femfg.case.reading import Case
from femfg.driver.signals import deferred
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.problem.tables import in_case_terms


@contextmanager
def in_users_terms() -> Iterator[None]:
    """Name the keys in input errors as a case file or the command line names them."""
    try:
        yield
    except InputError as error:
        lines = (re.sub("^(?=start:|accuracy:)", "--", line) for line in error.problems)
        raise InputError(*map(in_case_terms, lines)) from None


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Defer signals until the outcome is printed, and name errors in the user's terms."""
    with in_users_terms(), deferred() as signals:
        yield
        # The command has finished, so a late signal needs no further action.
        signals.answered = True


def header(case: Case, folder: Path) -> str:
    settings, domain = case.settings, case.problem.domain
    space = f"{_count(domain.cell_count, 'cell')} of degree {settings.degree}"
    space = f"{_count(domain.cell_count, 'cell')}, monotone" if settings.monotone else space
    steps = "steady" if case.problem.steady else _count(settings.steps, "step")
    steps += " or more" * (settings.follow_data and not case.problem.steady)
    return (
        f"{case.name}: {space if settings.backend == 'fem' else settings.backend}, "
        f"{steps}, {_count(MPI.COMM_WORLD.size, 'rank')}, "
        f"into {_shown(folder)}"
    )


def print_outcome(solution: Solution, folder: Path) -> int:
    """Print the outcome, and return the exit status."""
    summary = solution.summary
    work = f"{_count(solution.sweeps, 'sweep')} and " if solution.sweeps else ""
    work += f"{summary['seconds']:.1f} s"
    if solution.converged:
        print(f"{'Converged' if solution.sweeps else 'Simulated'} in {work}.")
    else:
        print(f"NOT CONVERGED ({solution.status}) after {work}. {summary['reason']}")
    rows = _rows(solution) | {"folder": _shown(folder)}
    if solution.status in ("interrupted", "max-sweeps"):
        rows["to go on"] = f"femfg resume {shlex.quote(_shown(folder))}"
    for name, text in rows.items():
        print(f"  {name:10} {text}")
    return 0 if solution.converged else 3


def _rows(solution: Solution) -> dict[str, str]:
    summary, cost = solution.summary, solution.cost
    parts = ", ".join(f"{name} {value:.7g}" for name, value in cost._asdict().items())
    rows = {"cost": f"{cost.total:.8g} ({parts})"}
    if error := summary.get("error"):
        parts = ", ".join(f"{k} {error[k]:.1e}" for k in ("space", "time", "smoothing") if error[k])
        rows["error"] = f"{error['total']:.1e} ({parts}), relative {error['relative']:.1e}"
    elif solution.converged and solution.sweeps:
        rows["error"] = "not estimated (--estimate-error does that)"
    if "optimum" in summary:
        rows["optimum"] = summary["optimum"]
    if baseline := summary.get("baseline"):
        rows["no control"] = "misses the exact target"
        if (saved := baseline["saved"]) is not None:
            rows["no control"] = f"{baseline['cost']['total']:.7g}, so control saves {saved:.7g}"
    rows |= _game_rows(summary)
    if (ensemble := solution.particles) is not None:
        rows["particles"] = (
            f"cost {ensemble.cost:.6g}, standard error {ensemble.standard_error:.2g}"
        )
    return rows


def _game_rows(summary: dict[str, Any]) -> dict[str, str]:
    rows = {}
    if "mass_balance" in summary:
        left = ", ".join(f"{name} {mass:.5g}" for name, mass in summary["outflow"].items())
        rows["mass"] = f"{summary['final_mass']:.6g} is inside" + f"; outflow {left}" * bool(left)
    if constants := [f"{v:.8g}" for k, v in summary.items() if k.startswith("ergodic_constant")]:
        rows["ergodic"] = f"constant {', '.join(constants)}"
    if "exploitability" in summary:
        rows["deviating"] = f"gains an agent {summary['exploitability']:.1e}"
    if players := summary.get("players"):
        ratio = summary["price_of_anarchy"]
        totals = ", ".join(f"{name} {players[name]['total']:.7g}" for name in sorted(players))
        rows["anarchy"] = totals if ratio is None else f"price {ratio:.6g} ({totals})"
    return rows


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _shown(folder: Path) -> str:
    relative = os.path.relpath(folder)
    return str(folder) if relative.startswith("..") else relative
