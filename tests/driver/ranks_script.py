"""Imported by test_ranks.py, and run under mpirun: rank 0 prints the named groups as JSON."""

import json
import math
import sys
from unittest import mock

from mpi4py import MPI

import ufl
from problems import FEWER_POINTS, MESHES, ROOT, small

import femfg as fg
from femfg.discretization import densities

COMM = MPI.COMM_WORLD
PUBLIC = ROOT.parent / "shared" / "meshes"
# Each iterate is the same on any number of ranks, so some models need not go on to the optimum.
BRIEFLY = {"max_sweeps": 4, "strict": False}
UNEQUAL = {"populations": {"b": {}, "a": {"initial": "1e-6*(2 + sin(pi*x/2))", "target": 2e-6}}}
GATHERING = {"horizon": math.inf, "flow": "none", "running": fg.Price("-4*q"), "terminal": []}


def fewer_points():
    return mock.patch.object(densities, "_MOST_POINTS", FEWER_POINTS)


def numbers(problem, **settings):
    solution = fg.solve(problem, **{"degree": 2, "steps": 4, "tolerance": 1e-9} | settings)
    point = problem.domain.probe.bounds @ [0.85, 0.15]
    t = 0 if problem.steady else 0.3
    velocity = "control_a" if problem.populations else "velocity"
    fields = [solution.evaluate(name, point, t).sum() for name in ("density", velocity)]
    return [*solution.cost, *fields, solution.summary["mass_drift"]]


@mock.patch("femfg.discretization.fem.solvers.factory.INEXACT_NODES", 0)
def in_single_precision(problem, **settings):
    return numbers(problem, **settings)


def tiny():
    return {
        "torus": numbers(small(fg.Torus([(0, 4), (0, 3)], (4, 3)), terminal=fg.KL(weight=0.5))),
        "triangles": numbers(small(fg.Torus([(0, 4), (0, 3)], 3, cell="triangle")), **BRIEFLY),
        "two cells": numbers(
            small(fg.Box([(0, 1), (0, 1)], 1, cell="triangle")), degree=4, **BRIEFLY
        ),
    }


def models():
    channel = small(fg.Mesh(MESHES / "channel.msh"), circulation={"cylinder": 0.7})
    dipole = fg.Parts(fg.Gaussian((1, 1), std=0.7), fg.Gaussian((1, 2), std=0.7))
    own = fg.Functional(lambda q, u, dx: q**2 * ufl.inner(u, u) * dx)
    leaving = {
        "a": {"boundaries": {"left": "exit"}, "diffusion": "0.1 + x/40"},
        "b": {"decay": "y/3", "control": {"exponent": 1.5}},
    }
    return tiny() | {
        "channel": numbers(channel, degree=1),
        "single": in_single_precision(channel, degree=1),
        "multigrid": numbers(channel, degree=1, linear_solver="multigrid"),
        "options": numbers(
            channel, degree=1, linear_solver="direct", petsc_options="-ksp_max_it 9"
        ),
        "degrees": numbers(small(), linear_solver="multigrid"),
        "signed": numbers(small(initial=dipole, running=own), **BRIEFLY),
        "line": numbers(small(fg.Torus([(0, 3)], 9))),
        "convex": numbers(
            small(flow="none", cap="1.4 + x/9", diffusion=0.02), steps=4, tolerance=0.1
        ),
        "convex exits": numbers(
            small(fg.Box([(0, 4), (0, 3)], 3), flow="none", populations=leaving),
            **BRIEFLY | {"method": "convex", "max_sweeps": 1},
        ),
        "convex steady": numbers(
            small(flow="none", horizon="inf", terminal=None, cap=9), **BRIEFLY | {"max_sweeps": 1}
        ),
        "best iterate": numbers(small(**UNEQUAL), method="newton", max_sweeps=2, strict=False),
        "steady guess": numbers(small(fg.Box([(0, 4)], 12), **GATHERING), tolerance=1e-3),
        "fixed mu": numbers(small(), method="mu-search", mu=0.4, **BRIEFLY),
        "spectral": numbers(small(), backend="spectral", modes=12, **BRIEFLY),
    }


def failure():
    def field(x, y):
        if x.min() > 1.9:
            raise KeyError("east")
        return 1 + 0 * x

    try:
        fg.solve(small(initial=field))
    except fg.InputError as error:
        return COMM.allgather(str(error))


def meshes():
    results = {}
    for path in sorted(path for path in PUBLIC.glob("*.*") if path.suffix != ".md"):
        try:
            solution = fg.solve(small(fg.Mesh(path), initial=1), degree=2, steps=4, tolerance=1e-4)
            results[path.name] = [solution.summary["measure"], solution.cost.total]
        except fg.InputError as error:
            results[path.name] = str(error)
    return results


if __name__ == "__main__":
    with fewer_points():
        result = {group: globals()[group]() for group in sys.argv[1:]}
    if COMM.rank == 0:
        print(json.dumps(result))
