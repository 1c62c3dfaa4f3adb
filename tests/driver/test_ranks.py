"""The same answer on any number of ranks, with any linear solver, on other people's meshes."""

import json
import re

import numpy as np
import pytest
import ranks_script
from ranks_script import PUBLIC


def run(mpirun, ranks, *groups):
    done = mpirun(ranks, ranks_script.__file__, *groups, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def serial():
    with ranks_script.fewer_points():
        return ranks_script.models()


@pytest.fixture(scope="module")
def two_ranks(mpirun):
    return run(mpirun, 2, "models", "failure")


def assert_agree(found, serial):
    for name, numbers in found.items():
        np.testing.assert_allclose(numbers, serial[name], rtol=1e-8, atol=1e-10, err_msg=name)


def test_costs_and_fields_agree_on_two_ranks(two_ranks, serial):
    assert_agree(two_ranks["models"], serial)


def test_costs_and_fields_agree_on_three_ranks(mpirun, serial):
    assert_agree(run(mpirun, 3, "tiny")["tiny"], serial)


def test_linear_solvers_agree(serial):
    for name in ("single", "multigrid", "options"):
        np.testing.assert_allclose(serial[name], serial["channel"], rtol=1e-7, atol=1e-10)


def test_a_field_that_fails_on_one_rank_raises_on_all(two_ranks):
    assert two_ranks["failure"] == ["initial: the function raised KeyError: 'east'"] * 2


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public meshes are not beside the project")
def test_public_meshes_solve_on_one_and_two_ranks(fewer_points, mpirun):
    one, two = ranks_script.meshes(), run(mpirun, 2, "meshes")["meshes"]
    assert len(one) >= 12
    areas = dict(
        re.findall(r"\| `(\S+)` \| \S+ \| ([\d.]+) \|", (PUBLIC / "README.md").read_text())
    )
    for name, (area, cost) in one.items():
        assert two[name] == pytest.approx([area, cost], rel=1e-6)
        assert area == pytest.approx(float(areas.get(name, area)), rel=1e-6)
    assert one["skfem_quadratic_tri.msh"][0] == pytest.approx(np.pi / 4, rel=1e-4)
