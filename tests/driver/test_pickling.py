"""Problems, solutions and errors pass through pickle, deepcopy and multiprocessing."""

import copy
import multiprocessing
import pickle
from functools import partial

import numpy as np
import pytest
from problems import GAMES, MESHES, case, game_case, on_a_line

import femfg as fg

COPIERS = [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]


@pytest.mark.parametrize("copier", COPIERS)
def test_a_used_problem_and_its_solution_are_copied(copier):
    red = {"running": fg.Price("smooth(blue, 0.1)"), "boundaries": {"right": fg.Exit()}}
    problem = on_a_line(populations={"red": red, "blue": {"control": {"mobility": "1/(1 + q)"}}})
    run = fg.solve(problem, steps=6, particles=20)
    function = run.to_dolfinx("density", 0.5)
    assert fg.solve(copier(problem), steps=6).cost == run.cost
    twin = copier(run)
    assert twin.summary == run.summary and twin.particles.cost == run.particles.cost
    assert twin.evaluate("control_red", [0.3], 0.5) == run.evaluate("control_red", [0.3], 0.5)
    np.testing.assert_array_equal(twin.to_dolfinx("density", 0.5).x.array, function.x.array)
    assert fg.solve(twin.problem, steps=6, start=twin).sweeps < run.sweeps


@pytest.mark.parametrize("copier", COPIERS)
def test_every_kind_of_problem_is_copied(copier, monkeypatch):
    monkeypatch.chdir(MESHES)
    problems = [case("flow-2d-kl")[0]]
    problems += [game_case(p.stem)[0] for p in GAMES.glob("*.toml") if p.stem != "expected"]
    for problem in problems:
        assert repr(copier(problem)) == repr(problem)


@pytest.mark.parametrize("copier", COPIERS)
def test_errors_are_copied(copier, tmp_path):
    for fail in (partial(on_a_line, diffusion=-1, horizon=-1), partial(fg.load, tmp_path)):
        with pytest.raises(fg.InputError) as caught:
            fail()
        twin, error = copier(caught.value), caught.value
        assert (type(twin), str(twin), twin.problems) == (type(error), str(error), error.problems)


def test_a_worker_takes_a_problem_and_returns_a_solution_or_an_error():
    problem = on_a_line(running=fg.Congestion())
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        run = pool.apply_async(fg.solve, [problem], {"steps": 10}).get(120)
        with pytest.raises(fg.NotConverged, match="max-sweeps") as caught:
            pool.apply_async(fg.solve, [problem], {"steps": 10, "max_sweeps": 1}).get(120)
    assert run.cost.total == pytest.approx(fg.solve(problem, steps=10).cost.total)
    assert caught.value.solution.density([0.0], 0) == pytest.approx(1.5, abs=1e-4)
