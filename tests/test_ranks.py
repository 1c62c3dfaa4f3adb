"""The same answer on any number of ranks, with any linear solver, on other people's meshes."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from problems import ROOT

SCRIPT = Path(__file__).with_name("ranks_script.py")
PUBLIC = ROOT.parent / "shared" / "meshes"


def run(mpirun, ranks, *arguments):
    done = mpirun(ranks, str(SCRIPT), *map(str, arguments), timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def serial(mpirun):
    return run(mpirun, 1, "models")


@pytest.mark.parametrize(("ranks", "group"), [(2, "models"), (3, "tiny")])
def test_costs_and_fields_agree_across_ranks(mpirun, serial, ranks, group):
    for name, numbers in run(mpirun, ranks, group).items():
        np.testing.assert_allclose(numbers, serial[name], rtol=1e-8, atol=1e-10, err_msg=name)


def test_linear_solvers_agree(serial):
    for name in ("multigrid", "options"):
        np.testing.assert_allclose(serial[name], serial["channel"], rtol=1e-7, atol=1e-10)


def test_a_field_that_fails_on_one_rank_raises_on_all(mpirun):
    assert run(mpirun, 2, "failure") == ["initial: the function raised KeyError: 'east'"] * 2


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not beside the project")
def test_public_meshes_solve_on_one_and_two_ranks(mpirun):
    one, two = (run(mpirun, ranks, "meshes", PUBLIC) for ranks in (1, 2))
    assert "not flat" in one.pop("gridap_plane.msh")
    assert len(one) >= 11
    areas = dict(
        re.findall(r"\| `(\S+)` \| \S+ \| ([\d.]+) \|", (PUBLIC / "README.md").read_text())
    )
    for name, (area, cost) in one.items():
        assert two[name] == pytest.approx([area, cost], rel=1e-6)
        assert area == pytest.approx(float(areas.get(name, area)), rel=1e-6)
    assert one["skfem_quadratic_tri.msh"][0] == pytest.approx(np.pi / 4, rel=1e-4)
