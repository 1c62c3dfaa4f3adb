"""Solve a built-in case, and print its times and peak memory as JSON. speed.py calls it.

python one_run.py CASE [table.key=value ...]
"""

from __future__ import annotations

import json
import resource
import sys
import time

from mpi4py import MPI

import femfg as fg
from femfg.case.reading import read_case

if __name__ == "__main__":
    case, stamps = read_case(sys.argv[1], sys.argv[2:]), []
    began = time.perf_counter()
    solution = fg.solve(
        case.problem,
        strict=False,
        progress=lambda *_: stamps.append(time.perf_counter()),
        **vars(case.settings),
    )
    seconds = time.perf_counter() - began
    memory = MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if MPI.COMM_WORLD.rank == 0:
        # The first sweep includes the factorisations.
        per_sweep = (stamps[-1] - stamps[0]) / max(len(stamps) - 1, 1)
        numbers = {"seconds": seconds, "per_sweep": per_sweep, "memory": memory}
        print(json.dumps(solution.summary | numbers))
