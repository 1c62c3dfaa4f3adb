"""The stored solution: what comes back, and what damage does."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import POINTS, tiny

import femfg as fg
from femfg.storage import archive as storage_archive
from femfg.storage import files as storage

pytestmark = pytest.mark.usefixtures("no_second_look")

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    solution, file = fg.solve(tiny(), steps=10), tmp_path_factory.mktemp("run") / "solution.npz"
    storage.write(solution, file)
    return solution, file


def assert_same(first, second, points=POINTS):
    assert first.fields == second.fields
    assert json.dumps(first.summary) == json.dumps(second.summary)
    times = first.times[-1] * np.array([0, 0.37, 1])
    for field in first.fields:
        np.testing.assert_array_equal(*(s.evaluate(field, points, times) for s in (first, second)))


def test_a_solution_comes_back_whole_however_it_is_cut_into_pieces(stored, monkeypatch):
    solution, file = stored
    monkeypatch.setattr(storage_archive, "_CHUNK_BYTES", 1200)
    assert_same(solution, fg.load(file))
    assert_same(solution, fg.load(file.parent))
    assert fg.solve(fg.load(file).problem, steps=10).cost == solution.cost


def test_numpy_alone_reads_the_file(stored):
    with np.load(stored[1], allow_pickle=False) as archive:
        assert json.loads(archive["header.json"])["format"] == 1
        assert archive["series/density"].shape == (11, 1, 48)
        np.testing.assert_array_equal(archive["times/density"], stored[0].times)


def test_a_run_needs_neither_its_mesh_nor_its_data(command, workplace):
    shutil.copy(ROOT / "meshes/disc.msh", "disc.msh")
    np.save("data.npy", 1 + np.outer(np.linspace(0, 1, 5), np.linspace(0, 1, 4)))
    problem = tiny(domain=fg.Mesh("disc.msh"), initial=fg.GridData("data.npy"), target=1.2)
    solution = fg.solve(problem, degree=1, steps=4, output="run")
    Path("disc.msh").unlink()
    Path("data.npy").unlink()
    moved = Path("run").rename("moved")
    assert_same(solution, fg.load(moved), [[0.1, 0.2], [-0.3, 0]])
    assert fg.load(moved).problem.domain.cell_count == problem.domain.cell_count
    assert command("solve moved/case.toml -o again")[0] == 0
    assert fg.load("again").cost.total == pytest.approx(solution.cost.total, rel=1e-12)


def test_python_code_is_left_out_and_the_fields_still_work(workplace):
    solution = fg.solve(tiny(initial=lambda x: 1 + 0.1 * np.cos(np.pi * x[0] / 5)), steps=10)
    solution.save("run")
    assert fg.load("run").problem is None
    assert_same(solution, fg.load("run"))


def test_an_earlier_run_that_has_gone_or_changed_leaves_no_problem(stored, workplace):
    stored[0].save("first")
    problem = tiny(flow=fg.GivenFlow(vorticity=fg.History("first")))
    solution = fg.solve(problem, steps=10, output="second")
    assert fg.load("second").problem is not None
    with pytest.raises(fg.InputError, match="the problem reads this run"):
        fg.solve(problem, steps=10, output="first", overwrite=True)
    fg.solve(tiny(diffusion=0.6), steps=10, output="first", overwrite=True)
    assert fg.load("second").problem is None
    shutil.rmtree("first")
    assert_same(solution, fg.load("second"))
    with pytest.raises(fg.InputError, match="is gone or has changed"):
        fg.resume("second", tolerance=1e-5)


@given(place=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_damage_is_refused_or_harmless(stored, place, flip):
    solution, file = stored
    data = bytearray(file.read_bytes())
    data[int(place * len(data))] ^= flip
    damaged = file.with_name("damaged.npz")
    damaged.write_bytes(data if flip % 4 else data[: int(place * len(data))])
    try:
        loaded = fg.load(damaged)
    except fg.StorageError as error:
        assert isinstance(error, fg.InputError) and "damaged.npz" in str(error)
    else:
        assert_same(solution, loaded)


def test_a_newer_format_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "solution.npz", "w") as archive:
        archive.writestr("header.json", '{"format": 2}')
    with pytest.raises(fg.StorageError, match="has format 2, but this femfg reads format 1"):
        fg.load(tmp_path)


def test_what_is_not_a_run_lists_what_is_there(stored, workplace):
    with pytest.raises(fg.InputError, match="not a run.*It holds: tiny.toml"):
        fg.load(".")
    stored[0].save("good")
    with pytest.raises(fg.InputError, match="no such run. The runs beside it are: good"):
        fg.load("goof")


def test_a_run_of_format_1_opens_and_resumes(workplace):
    """Never write this file again. It is the heat equation from 1 + ½ cos x, with no costs."""
    shutil.copytree(ROOT / "tests/data/run-format-1", "old")
    old, x = fg.load("old"), np.linspace(0, 6, 9)
    exact = 1 + 0.5 * np.exp(-0.3 * 0.8) * np.cos(x)
    np.testing.assert_allclose(old.density(x, 0.8), exact, atol=2e-4)
    assert old.converged and old.problem.diffusion == 0.3
    assert old.particles.final.shape == (20, 1)
    assert old.particles.weights.sum() == pytest.approx(2 * np.pi)
    again = fg.resume("old", tolerance=1e-5, particles=None)
    np.testing.assert_allclose(again.density(x, 0.8), exact, atol=2e-4)
