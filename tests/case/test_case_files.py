"""Case files: paths, overrides, and the faults that they report."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from runs import CASE

import femfg as fg
from femfg.case.builtin import builtin_cases
from femfg.case.overrides import apply_overrides, parse_override
from femfg.case.reading import read_case
from femfg.problem.checks import Faults
from femfg.problem.tables import to_tables
from femfg.storage.folder_case import is_resolved, write_case

DISC = Path(__file__).parents[2] / "meshes/disc.msh"


def faults(*overrides, case="tiny.toml"):
    with pytest.raises(fg.InputError) as caught:
        read_case(case, overrides)
    return caught.value.problems


@pytest.mark.parametrize("name", builtin_cases())
def test_a_resolved_case_states_the_same_problem(name, tmp_path):
    case, file = read_case(name.upper()), tmp_path / "case.toml"
    write_case(file, to_tables(case.problem, case.settings, embed=True))
    again = read_case(file)
    assert is_resolved(file) and again.settings == case.settings
    for key in (
        "domain",
        "diffusion",
        "horizon",
        "flow",
        "initial",
        "target",
        "running",
        "terminal",
    ):
        assert getattr(again.problem, key) == getattr(case.problem, key)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 1e-3),
        (".5", 0.5),
        ("True", True),
        ("mu-search", "mu-search"),
        ('"1"', "1"),
        ("exp(-x^2) * (x == 1)", "exp(-x^2) * (x == 1)"),
        ("2026-01-02", "2026-01-02"),
        ("1\nother = 2", "1\nother = 2"),
        ("[x, y]", ["x", "y"]),
        ('{kind=kl, on=true, value="a, b]"}', {"kind": "kl", "on": True, "value": "a, b]"}),
    ],
)
def test_a_value_is_toml_or_else_a_string(text, value):
    assert parse_override(f"table.key = {text}") == (["table", "key"], value)


@given(st.recursive(st.integers() | st.booleans() | st.floats(allow_nan=False), st.lists))
def test_toml_values_pass_unchanged(value):
    assert parse_override("a." + tomli_w.dumps({"b": value})) == (["a", "b"], value)


@given(st.lists(st.text('ab0.[]="{}, -', max_size=12), max_size=4))
def test_any_override_is_applied_or_refused(overrides):
    found = Faults()
    apply_overrides({"a": {"b": [1, {"a": 2}], "a": "text"}}, overrides, found)
    assert all(line.startswith("--set ") for line in found.lines)


def test_overrides_reach_nested_keys_and_list_items(workplace):
    overrides = [
        "Model.Initial.CENTER[0]=-2",
        "model.target.center.0=2",
        "cost.terminal.weight=3",
        "cost.terminal[1].kind=Congestion",
        "solver.max-sweeps=1e2",
        "particles.count=10",
    ]
    case = read_case("tiny", overrides)
    assert (case.problem.initial.center, case.problem.target.center) == ((-2,), (2,))
    assert case.problem.terminal == (fg.L2(weight=3), fg.Congestion())
    assert (case.settings.max_sweeps, case.particles.count) == (100, 10)
    assert read_case("flow-1d-l2", ["model.initial.mass=2"]).problem.initial.peak is None


def test_a_mesh_and_a_box_replace_each_other(workplace):
    case = read_case("basin-2d", [f"domain.mesh={DISC}", "model.initial=1", "model.target=1"])
    assert isinstance(case.problem.domain, fg.Mesh)
    write_case(workplace / "disc.toml", to_tables(case.problem, case.settings, embed=True))
    boxed = read_case("disc.toml", ["domain.box=[0, 1]", "domain.cells=5"])
    assert boxed.problem.domain == fg.Box([0, 1], 5)
    assert "one or the other" in faults("domain.cells=4", f"domain.mesh={DISC}")[0]


def test_paths_follow_the_file_or_the_caller(workplace):
    (workplace / "sub").mkdir()
    np.save("sub/q.npy", [1, 1])
    np.save("q.npy", [2, 2])
    Path("sub/a.toml").write_text(CASE + '[cost.running]\nkind="potential"\nvalue=[{File="q.npy"}]')
    problem = read_case("sub/a.toml", ["model.initial={file='q.npy'}"]).problem
    assert (problem.running[0].value.terms[0].array[0], problem.initial.array[0]) == (1, 2)


def test_all_faults_are_listed_under_their_full_keys(workplace):
    lines = faults(
        "model.diffusion=-1",
        "model.horizn=2",
        "model.initial.center=[0, 0]",
        "cost.terminal.kind=l3",
        "solver.steps=5",
        "solver.tolerance=tight",
        "particles.count=2.5",
        "steps=3",
        "model.horizon.x=1",
        "solver.mu",
    )
    assert dict(line.split(": ", 1) for line in lines).keys() == {
        "model.diffusion",
        "model.horizn",
        "model.initial.center",
        "cost.terminal.kind",
        "solver.steps",
        "solver.tolerance",
        "particles.count",
        "--set steps=3",
        "--set model.horizon.x=1",
        "--set solver.mu",
    }
    for hint in ("Did you mean 'horizon'", "the table [discretization]", "discretization.steps"):
        assert hint in "\n".join(lines)


def test_other_formats_and_names_are_refused(workplace):
    assert read_case("tiny.toml", ["format=1"]).name == "tiny"
    assert "has format 2" in faults("format=2")[0]
    assert "Did you mean 'flow-2d-kl'" in faults(case="flow-2dkl")[0]
    assert "nested more than" in faults("model.initial=" + "[" * 50 + "]" * 50)[0]
