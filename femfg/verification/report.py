"""What a check measured, and how it is printed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from femfg.arrays import Array

ORDER_BAND = 0.15


@dataclass(frozen=True)
class Criterion:
    """It is met if ``measured`` is within ``limit`` of ``expected``. NaN never is."""

    name: str
    measured: float
    limit: float
    expected: float = 0.0

    @property
    def met(self) -> bool:
        return bool(abs(self.measured - self.expected) <= self.limit)

    def cells(self) -> list[str]:
        verdict = "ok" if self.met else "FAILED"
        if self.expected:
            wanted = f"{self.expected:.8g} +- {self.limit:.2g}"
            digits = max(3, 2 - int(np.floor(np.log10(self.limit / abs(self.expected)))))
            return [self.name, f"{self.measured:#.{digits}g}", wanted, verdict]
        return [self.name, f"{self.measured:.1e}", f"<= {self.limit:.0e}", verdict]


def close(name: str, measured: float, exact: float, relative: float) -> Criterion:
    """Ask for a number to within a relative error."""
    return Criterion(name, float(measured), relative * abs(exact), exact)


@dataclass(frozen=True)
class Report:
    """A check's criteria, after an optional ``table`` whose first row holds the headings."""

    criteria: list[Criterion]
    table: list[list[str]] = field(default_factory=list)
    failure: str = ""
    """Why the check could not be carried out."""

    @property
    def passed(self) -> bool:
        return bool(self.criteria) and all(criterion.met for criterion in self.criteria)

    def __str__(self) -> str:
        if self.failure:
            return f"  FAILED: {self.failure}"
        blocks = (self.table, [criterion.cells() for criterion in self.criteria])
        return "\n".join(line for block in blocks for line in _aligned(block))


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def relative_error(found: Array, exact: Array) -> float:
    """Return the relative L2 error, from values at points that are spread evenly."""
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def convergence(
    heading: str, levels: Sequence[int], errors: dict[str, list[float]], order: float
) -> Report:
    """Tabulate errors against a count of cells or steps. Every rate must be near ``order``."""
    columns, criteria = [[heading, *map(str, levels)]], []
    for name, values in errors.items():
        rates = -np.diff(np.log(values)) / np.diff(np.log(levels))
        columns.append([name, *(f"{value:.2e}" for value in values)])
        columns.append(["order", "", *(f"{rate:.2f}" for rate in rates)])
        worst = float(rates[np.argmax(abs(rates - order))])
        criteria.append(Criterion(f"{name}, worst order", worst, ORDER_BAND, order))
    return Report(criteria, [list(row) for row in zip(*columns, strict=True)])
