"""The time to move 100,000 particles through flow-2d-kl, beside the time to solve it.

Run time: 30 s.   ./run python benchmarks/particle_speed.py
"""

import time

from mpi4py import MPI

import femfg as fg
from femfg.case.reading import read_case


def fastest(work):
    """Return the least processor time of three calls, and the result. The first may compile."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        result = work()
        seconds.append(MPI.COMM_WORLD.allreduce(time.process_time() - began, MPI.MAX))
    return min(seconds), result


def main():
    case = read_case("flow-2d-kl")
    solving, solution = fastest(lambda: fg.solve(case.problem, **vars(case.settings)))
    moving, ensemble = fastest(lambda: solution.run_particles(100_000))
    if MPI.COMM_WORLD.rank == 0:
        print(f"solving            {solving:5.2f} s   {solution.sweeps} sweeps")
        print(f"100,000 particles  {moving:5.2f} s   {ensemble.summary['steps']} steps each")
        print(f"ratio              {moving / solving:5.2f}")


if __name__ == "__main__":
    main()
