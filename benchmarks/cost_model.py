"""Time and memory of each linear solver, on one rank and on two, beside the memory estimate.

Run time: 2 minutes.   ./run python benchmarks/cost_model.py
"""

from speed import child

from femfg.case.reading import read_case
from femfg.driver.memory import estimate_memory

STEPS = 20
RUNS = [("auto", 34), ("direct", 34), ("direct", 106), ("multigrid", 34), ("multigrid", 106)]

if __name__ == "__main__":
    print(
        "| Solver | Unknowns | Ranks | µs an unknown, step and sweep | Set-up, s | GB | Estimate |"
    )
    print("|---|---|---|---|---|---|---|")
    for solver, cells in RUNS:
        settings = [
            f"solver.linear_solver={solver}",
            f"domain.cells={cells}",
            f"discretization.steps={STEPS}",
            "solver.coarse_start=false",
            "solver.max_sweeps=4",
        ]
        case = read_case("flow-2d-l2", settings)
        for ranks in (1, 2):
            run = child(ranks, "flow-2d-l2", *settings)
            each = 1e6 * run["per_sweep"] / (run["dofs"] * STEPS)
            before = run["seconds"] - run["sweeps"] * run["per_sweep"]
            estimate = ranks * estimate_memory(case.problem, case.settings, ranks)
            print(
                f"| {solver} | {run['dofs']:,} | {ranks} | {each:.2f} | {before:.0f} "
                f"| {run['memory'] / 1e9:.2f} | {estimate / 1e9:.2f} |",
                flush=True,
            )
