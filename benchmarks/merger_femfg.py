"""The uncontrolled merger on a torus. It prints the run's processor time, for merger.py.

python merger_femfg.py [table.key=value ...]
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import femfg as fg
from femfg.case.reading import read_case

CASE = Path(__file__).parent / "cases/merger.toml"


def run(*overrides: str) -> tuple[fg.Solution, float]:
    """Return the simulation on equal steps, and its processor time."""
    case = read_case(CASE, ['domain.periodic=["x", "y"]', "discretization.grading=0", *overrides])
    simulate, began = fg.simulate, time.process_time()
    return simulate(case.problem, strict=False, **vars(case.settings)), time.process_time() - began


if __name__ == "__main__":
    print(run(*sys.argv[1:])[1])
