"""Imported by test_surface_games.py, and run under mpirun with a folder to write in."""

import json
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from driver.ranks_script import fewer_points
from surfaces import patch, write, zone

import femfg as fg
from femfg.driver import views

SETTINGS = {"degree": 2, "steps": 3, "max_sweeps": 3, "strict": False}
"""Each iterate is the same on any number of ranks, so none need go on to the optimum."""


def vortex():
    problem = fg.Problem(
        fg.Sphere(1.5, 4),
        diffusion=0.2,
        horizon=0.4,
        flow=fg.Rotating(rotation=0.3),
        initial=[0.1, fg.Gaussian((20, 50), std=0.9)],
        target=fg.Gaussian((0, 0, 1), std=0.9),
        terminal=fg.L2(),
    )
    return fg.solve(problem, **SETTINGS)


def bowl(folder):
    if MPI.COMM_WORLD.rank == 0:
        points, faces = patch(zone(0, 90), (10, 3))
        write(folder / "bowl.ply", points * [1.5, 1.6, 1.4], faces)
    problem = fg.Problem(
        fg.Mesh(folder / "bowl.ply", boundaries={"door": "x > 0.5"}),
        diffusion=0.3,
        horizon=0.4,
        initial=fg.Gaussian((0, 0, 1.4), std=1),
        running=fg.Congestion(),
        boundaries={"door": "exit"},
    )
    return fg.solve(problem, **SETTINGS)


def numbers(solution):
    point = (0.5, 0.4, 1.3)
    return [solution.cost.total, *solution.velocity(point, 0.2), *solution.control(point, 0.2)]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with fewer_points(), mock.patch.object(views, "_overview", lambda _, to: None):
        (first := vortex()).save(folder / "run")
        found = numbers(first) + numbers(bowl(folder))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
