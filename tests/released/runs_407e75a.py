"""The runs in data/runs-407e75a, and the script with which release 407e75a wrote them.

`python runs_407e75a.py FOLDER` wrote them and released.json. Never write them again.
"""

import contextlib
import json
import math
import os
import runpy
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it loaded first)

import numpy as np
import ufl

import femfg as fg

PARTICLE_ARRAYS = ("trajectories", "final", "weights", "populations", "entered", "left", "exits")


def line(**changes):
    stated = {"diffusion": 0.2, "horizon": 0.5, "flow": "none", "initial": "1 + 0.5*cos(pi*x)"}
    stated |= {"running": fg.Congestion(weight=0.7), "terminal": fg.Potential("0.6*(x - 0.8)^2")}
    return fg.Problem(fg.Box([(0, 1)], 6), **stated | changes)


def vortex(**changes):
    stated = {"diffusion": 0.5, "horizon": 1, "initial": fg.Sech2([-1]), "target": fg.Sech2([1])}
    stated |= {"running": fg.Energy(gamma=0.2, weight=0.5), "terminal": fg.L2()}
    return fg.Problem(fg.Torus([(-5, 5)], 12), **stated | changes)


def populations():
    red = {"running": fg.Price("0.2*red + 0.5*blue")}
    blue = {"initial": "1 + x", "diffusion": 0.3, "running": fg.Price("0.2*blue - 0.1*red")}
    blue |= {"flow": fg.GivenFlow(velocity=["0.3*x*(1 - x)"]), "boundaries": {"left": "exit"}}
    return line(players="selfish", populations={"red": red, "blue": blue})


def steady(**changes):
    price = fg.Price("0.5*q^2 + 0.3*cos(pi*x)")
    return line(horizon=math.inf, players="selfish", running=price, terminal=(), **changes)


def transport():
    return line(diffusion=0, cap=2, target="1 - 0.3*cos(pi*x)", running=(), terminal=fg.Exact())


def sphere():
    return fg.Problem(
        fg.Sphere(1, 2),
        diffusion=0.3,
        horizon=0.4,
        initial="1 + 0.5*z",
        flow="none",
        running=fg.Congestion(weight=0.5),
        terminal=fg.Potential("0.4*x"),
    )


def lonlat():
    return fg.Problem(
        fg.Box([(10, 14), (40, 43)], 2, coordinates="lonlat"),
        diffusion=5e4,
        horizon=1e5,
        initial="1 + 0.3*cos(pi*(x - 10)/4)",
        flow=fg.GivenFlow(velocity=["0.3*sin(pi*(x - 10)/4)", 0]),
        running=fg.Congestion(weight=0.5),
        terminal=fg.Potential("2e4*cos(pi*(y - 40)/3)"),
    )


def exits():
    return line(
        diffusion="0.2 + 0.1*x",
        source=0.3,
        decay=0.2,
        discount=0.4,
        control=fg.Control(mobility="1 / (1 + q)", exponent=1.8),
        boundaries={"left": fg.Inflow(0.5), "right": fg.Exit(cost=0.05)},
    )


def gyre():
    return fg.Problem(
        fg.Box([(0, 2), (0, 2)], 2),
        diffusion=0.3,
        horizon=0.5,
        initial="sin(pi*x/2) * sin(pi*y)",
        target=0,
        flow=fg.Rotating(beta=1),
        boundaries=dict.fromkeys(("left", "right", "bottom", "top"), "free-slip"),
        control=fg.Control(kind="flux", mobility=0.4),
        running=fg.Energy(),
    )


class Smoothed:
    def apply(self, calculus, density):
        return calculus.velocity(calculus.smooth(density, 0.5))

    def transpose(self, calculus, vector):
        return calculus.smooth(calculus.velocity_transpose(vector), 0.5)


def python_fluid(weight=0.2):
    return vortex(
        initial=lambda x: 0.1 + np.exp(-((x[0] + 1) ** 2) / 2),
        flow=fg.SelfInduced(Smoothed(), background=[lambda x, t: 0.1 * t + 0 * x[0]]),
        running=fg.Functional(lambda q, u, dx: weight * q**2 * (1 + ufl.inner(u, u)) * dx),
    )


def python_crowd(weight=0.2):
    return line(
        source=lambda x, t: 0.3 * t * x[0],
        boundaries={"right": fg.Exit(cost=lambda x, t: 0.1 * t + 0 * x[0])},
        control=fg.Control(mobility=lambda q: 1 / (1 + weight * q), limit=4),
        running=fg.Price(lambda x, q: 0.5 * q + x),
    )


COARSE = {"degree": 2, "steps": 4}
RUNS = {
    "populations": (populations, "converged", {"particles": 40}),
    "steady": (steady, "converged", {}),
    "steady-unconverged": (lambda: steady(discount=0.5), "max-sweeps", {"max_sweeps": 1}),
    "no-diffusion": (transport, "converged", {"degree": 1, "tolerance": 1e-2}),
    "sphere": (sphere, "converged", COARSE | {"particles": 20}),
    "lonlat": (lonlat, "converged", COARSE | {"particles": 20}),
    "exits": (exits, "converged", {"particles": 40}),
    "gyre": (gyre, "max-sweeps", {"steps": 4, "max_sweeps": 1}),
    "estimated": (vortex, "converged", {"estimate_error": True, "baseline": True}),
    "spectral": (vortex, "max-sweeps", {"backend": "spectral", "modes": 32, "max_sweeps": 2}),
    "killed-anderson": (populations, "running", {"method": "anderson"}),
    "killed-descent": (exits, "running", {"method": "descent"}),
    "killed-newton": (vortex, "running", {"method": "newton"}),
    "killed-convex": (transport, "running", {"degree": 1}),
    "killed-mu-search": (vortex, "running", {"method": "mu-search"}),
    "interrupted-descent": (vortex, "interrupted", {"method": "descent"}),
    "python-fluid": (python_fluid, "running", {}),
    "python-crowd": (python_crowd, "max-sweeps", {"max_sweeps": 2}),
}
"""For each folder: its problem, the status in which it was left, and the options of `solve`."""


def tight(name):
    """Return the tolerance to which a run is resumed."""
    if name.startswith("steady"):
        return 5e-4
    return 1e-5 if RUNS[name][0] is populations else 1e-4


def _write(name, folder):
    build, status, options = RUNS[name]
    options = {"steps": 6} | options

    def progress(number, entry):
        # A copy of a folder that is at work is what a kill leaves behind.
        if status == "running" and number == 2:
            shutil.copytree(name, folder)
        if status == "interrupted" and number == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    with contextlib.suppress(SystemExit):
        fg.solve(build(), output=name, progress=progress, strict=False, **options)
    if status != "running":
        shutil.copytree(
            name, folder, ignore=shutil.ignore_patterns("fields*", "particles*", "*.png")
        )
    for hidden in folder.glob(".*"):
        hidden.unlink()

    run = fg.load(folder)
    assert run.status == status, (name, run.summary)
    nodes = run.nodal("density", 0)[0]
    points = 0.97 * nodes[:: len(nodes) // 2 - 1][:3] + 0.03 * nodes.mean(axis=0)
    t = 0.3 * run.times[-1]
    unbroken = options | {"tolerance": tight(name), "max_sweeps": 1000, "particles": None}
    known = {"points": points.tolist(), "t": t, "cost": run.cost.total, "sweeps": run.sweeps}
    known["fields"] = {field: run.evaluate(field, points, t).tolist() for field in run.fields}
    known["optimum"] = fg.solve(build(), **unbroken).cost.total
    return known


if __name__ == "__main__":
    stored = Path(sys.argv[1]).resolve()
    program = Path(__file__).resolve().with_name("program_407e75a.py")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        released = {name: _write(name, stored / name) for name in RUNS}
        released |= {"names": fg.__all__, "program": runpy.run_path(str(program))["numbers"]}
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in released.items())
    (stored / "released.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
