"""What was written for release 459904b, or stored by it, still works.

The folders in data/runs-459904b were written by that commit, less their pictures and ParaView
series. Never write them again.
"""

import json
import re
import runpy
import shutil

import numpy as np
import pytest
from problems import ROOT
from runs import summary_of

import femfg as fg

STORED = ROOT / "tests/data/runs-459904b"
RELEASED = json.loads((STORED / "released.json").read_text())
"""The public names, and values that the release itself read from its runs or solved for."""
PROGRAM = ROOT / "tests/released/program_459904b.py"


def test_a_program_with_every_released_name_runs(workplace, caplog):
    # The program silences the logger, and this puts its level back afterwards.
    caplog.set_level("WARNING", "femfg")
    assert set(RELEASED["names"]) <= set(re.findall(r"fg\.(\w+)", PROGRAM.read_text()))
    assert runpy.run_path(str(PROGRAM))["cost"].total == pytest.approx(
        RELEASED["program"], rel=1e-7
    )


@pytest.mark.parametrize("name", ["mesh", "signed", "killed"])
def test_released_runs_open_whole_and_resume(workplace, name):
    shutil.copytree(STORED / name, name)
    old, known = fg.load(name), RELEASED[name]
    assert old.status == known["status"] and old.fields == list(known["fields"])
    for field, values in known["fields"].items():
        np.testing.assert_allclose(old.evaluate(field, known["points"], 0.3), values, atol=1e-12)
    if name == "mesh":
        np.testing.assert_array_equal(old.particles.final, known["particles"])
    again = fg.resume(name, tolerance=1e-5)
    assert again.cost.total == pytest.approx(known["optimum"], rel=1e-7)
    assert again.history[: old.sweeps] == old.history
    assert summary_of(workplace / name)["status"] == "converged"
    assert (again.particles is not None) == (name == "mesh")


def test_a_released_case_and_its_data_solve_again(command):
    assert (
        command("solve -o again", str(STORED / "mesh/case.toml"), "--set", "solver.tolerance=1e-5")[
            0
        ]
        == 0
    )
    assert fg.load("again").cost.total == pytest.approx(RELEASED["mesh"]["optimum"], rel=1e-7)
