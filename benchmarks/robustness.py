"""How many of 100 seeded random problems converge with the default solver settings.

Run time: 10 minutes on two cores.   ./run python benchmarks/robustness.py [FIRST [LAST [SEED]]]

A problem starts on a coarse mesh. While its run ends with warnings or with advice to refine, the
cells or the steps are doubled, up to three times in 1D and twice in 2D. It counts if it then
converges and passes the health checks. The defaults were tuned on the seeds 2026, 4111 and 5209.
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

from random_problems import random_case


def attempt(number: int, seed: int) -> dict[str, Any]:
    from mpi4py import MPI

    import femfg as fg
    from femfg.problem.tables import from_tables

    logging.disable(logging.WARNING)
    tables, began = random_case(number, seed), time.perf_counter()
    domain, discretization = tables["domain"], tables["discretization"]
    for remaining in reversed(range(5 - len(domain["cells"]))):
        problem, settings = from_tables(tables, MPI.COMM_SELF)
        solution = fg.solve(problem, strict=False, comm=MPI.COMM_SELF, **vars(settings))
        advice = " ".join([solution.summary["reason"], *solution.warnings])
        if not advice.strip() or not remaining:
            break
        if "steps" in advice:
            discretization["steps"] *= 2
        if "cells" in advice:
            domain["cells"] = [2 * count for count in domain["cells"]]
    return {
        "number": number,
        "passed": solution.converged and not solution.warnings,
        "sweeps": solution.sweeps,
        "refined": tables != random_case(number, seed),
        "line": f"{number:3d}  {solution.status:14} {solution.sweeps:4d} sweeps  "
        f"{solution.summary['method']}  cells {domain['cells']}  steps {discretization['steps']}  "
        f"{time.perf_counter() - began:.0f} s  {advice}".rstrip(),
    }


def main(first: int = 0, last: int = 99, seed: int = 6317) -> int:
    results, context = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), mp_context=context) as pool:
        for done in as_completed([pool.submit(attempt, n, seed) for n in range(first, last + 1)]):
            results.append(done.result())
            print(results[-1]["line"], flush=True)
    sweeps = [result["sweeps"] for result in results if result["passed"]]
    print(f"{len(sweeps)} of {len(results)} converge and pass the health checks")
    print(f"{sum(r['passed'] and r['refined'] for r in results)} of them after refining as advised")
    print(f"sweeps: median {statistics.median(sweeps):.0f}, most {max(sweeps)}")
    return int(len(sweeps) < 0.95 * len(results))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
