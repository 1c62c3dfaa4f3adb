"""A tiny problem for the tests of storage, run folders and the command line."""

import json

import numpy as np

import femfg as fg

CASE = """\
[domain]
box = [[-5, 5]]
cells = [16]
periodic = ["x"]

[model]
diffusion = 0.5
horizon = 1
initial = { shape = "sech2", center = [-1] }
target = { shape = "sech2", center = [1] }

[cost]
terminal = { kind = "l2" }

[discretization]
steps = 10
"""
POINTS = np.linspace(-5, 5, 23)


def tiny(**changes):
    """Return the problem of CASE, which is solved with ``steps=10``."""
    stated = {"initial": fg.Sech2([-1]), "target": fg.Sech2([1]), "terminal": fg.L2()}
    stated |= {"domain": fg.Torus([(-5, 5)], 16), "diffusion": 0.5, "horizon": 1}
    return fg.Problem(**stated | changes)


def summary_of(path):
    def refuse(token):
        raise AssertionError(f"{token} is not JSON")

    return json.loads((path / "summary.json").read_text(), parse_constant=refuse)


def contents(path):
    return {str(f.relative_to(path)): f.is_file() and f.read_bytes() for f in path.rglob("*")}
