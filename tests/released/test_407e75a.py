"""What was written for release 407e75a, or stored by it, still works.

released.json holds the public names, and the values that the release itself read or solved for.
"""

import json
import re
import runpy
import shutil

import numpy as np
import pytest
from problems import ROOT
from runs import summary_of
from runs_407e75a import PARTICLE_ARRAYS, RUNS, tight

import femfg as fg

STORED = ROOT / "tests/data/runs-407e75a"
RELEASED = json.loads((STORED / "released.json").read_text())
PROGRAM = ROOT / "tests/released/program_407e75a.py"


def agreement(name):
    """Return how closely two solves of a run must agree in the cost."""
    return 1e-3 if name in ("no-diffusion", "killed-convex") else 1e-5


def test_a_program_with_every_released_name_gives_the_released_numbers(workplace, caplog):
    # The program silences the logger, and this puts its level back afterwards.
    caplog.set_level("WARNING", "femfg")
    assert set(RELEASED["names"]) <= set(re.findall(r"fg\.(\w+)", PROGRAM.read_text()))
    numbers = runpy.run_path(str(PROGRAM))["numbers"]
    assert list(numbers) == list(RELEASED["program"])
    for name, expected in RELEASED["program"].items():
        # Ten times the solver's tolerance, since another iteration may stop elsewhere within it.
        allowed = (1e-3 if name in ("convex", "distance") else 1e-4) * np.abs(expected).max()
        np.testing.assert_allclose(numbers[name], expected, rtol=0, atol=allowed, err_msg=name)


@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_opens_whole_and_resumes(workplace, name):
    shutil.copytree(STORED / name, name)
    build, status, options = RUNS[name]
    old, known = fg.load(name), RELEASED[name]
    assert (old.status, old.cost.total, old.sweeps) == (status, known["cost"], known["sweeps"])
    assert old.fields == list(known["fields"])
    for field, values in known["fields"].items():
        found = old.evaluate(field, known["points"], known["t"])
        np.testing.assert_allclose(found, values, rtol=1e-9, atol=1e-12, err_msg=field)
    if status != "running":
        stored = summary_of(STORED / name)
        assert {key: old.summary[key] for key in stored} == stored
    if "particles" in options:
        with np.load(STORED / name / "solution.npz") as archive:
            for key in (key for key in PARTICLE_ARRAYS if f"particles/{key}" in archive):
                np.testing.assert_array_equal(
                    getattr(old.particles, key), archive[f"particles/{key}"]
                )

    given = build() if name.startswith("python") else None
    assert (old.problem is None) == (given is not None)
    again = fg.resume(name, given, tolerance=tight(name), max_sweeps=1000)
    assert again.cost.total == pytest.approx(known["optimum"], rel=agreement(name))
    assert again.history[: old.sweeps] == old.history
    assert summary_of(workplace / name)["status"] == "converged"
    assert (again.particles is not None) == ("particles" in options)
    assert ("error" in again.summary) == ("baseline" in again.summary) == (name == "estimated")


@pytest.mark.parametrize("name", ["python-fluid", "python-crowd"])
def test_a_released_fingerprint_refuses_another_problem(workplace, name):
    shutil.copytree(STORED / name, name)
    with pytest.raises(fg.InputError, match="running cost" if "fluid" in name else "mobility"):
        fg.resume(name, RUNS[name][0](weight=0.21))


@pytest.mark.parametrize("name", ["populations", "steady", "no-diffusion", "lonlat", "exits"])
def test_a_released_case_file_solves_again(command, name):
    case, tolerance = str(STORED / name / "case.toml"), tight(name)
    assert command("solve -o again", case, "--set", f"solver.tolerance={tolerance}")[0] == 0
    expected = RELEASED[name]["optimum"]
    assert fg.load("again").cost.total == pytest.approx(expected, rel=agreement(name))
