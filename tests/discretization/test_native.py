"""The kernels and solvers in C, held to NumPy's, and the way round them when none compile."""

from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import MESHES, small
from scipy import sparse

import femfg as fg
from femfg import native
from femfg.discretization.fem.compiled import CompiledKernels
from femfg.discretization.fem.solvers.cholesky import LANES, Cholesky, Supernodes
from femfg.discretization.fem.space import FemSpace
from femfg.problem.settings import Settings

DOMAINS = {
    "line": (lambda: fg.Box([(0, 3)], 7), 3),
    "quadrilaterals": (lambda: fg.Box([(0, 4), (0, 3)], (5, 4), periodic="x"), 3),
    "one cell": (lambda: fg.Box([(0, 4), (0, 3)], 1), 4),
    "triangles": (lambda: fg.Torus([(0, 4), (0, 3)], (5, 4), cell="triangle"), 1),
    "curved": (lambda: fg.Mesh(MESHES / "annulus.msh"), 2),
    "sphere": (lambda: fg.Sphere(radius=1, cells=2), 3),
}


def space(domain, **settings):
    return FemSpace(domain, Settings(**settings), MPI.COMM_WORLD)


@pytest.mark.parametrize("name", DOMAINS)
def test_compiled_kernels_are_numpy_s(name):
    make, degree = DOMAINS[name]
    fast = space(make(), degree=degree)
    with mock.patch.object(native, "tuned", return_value=None):
        plain = space(make(), degree=degree)
    assert isinstance(fast.load.__self__, CompiledKernels)
    assert not isinstance(plain.load.__self__, CompiledKernels)
    normal, (dim, count) = np.random.default_rng(0).normal, fast.grid.points.shape
    x, scalar = normal(size=(2, 3, fast.size)), normal(size=(2, 3, count))
    vectors = [
        normal(size=(dim, 2, 3, count)),
        normal(size=(dim, 2, 6, count))[::-1, :, ::2],
        normal(size=(count, dim, 2, 3)).transpose(1, 2, 3, 0),
    ]
    calls = [("values", x), ("gradients", x[:, ::2]), ("load", scalar)]
    calls += [("form", x, *parts) for parts in ((1.0, 0.0), (0.0, 0.3), (-2.0, 0.7))]
    calls += [("load", given, vector) for vector in vectors for given in (None, scalar)]
    for method, *arguments in calls:
        wanted = getattr(plain, method)(*arguments)
        found = getattr(fast, method)(*arguments)
        np.testing.assert_allclose(found, wanted, 0, 1e-12 * abs(wanted).max(), err_msg=method)


@given(
    size=st.integers(1, 70),
    density=st.floats(0, 0.5),
    last=st.floats(0, 1),
    loads=st.integers(1, LANES),
    seed=st.integers(0, 2**32),
)
def test_any_positive_matrix_is_solved_in_any_order(size, density, last, loads, seed):
    random = np.random.default_rng(seed)
    part = sparse.random_array((size, size), density=density, rng=random)
    matrix = sparse.csr_array(part @ part.T + sparse.eye_array(size))
    order, inner, dense = random.permutation(size), round(last * size), matrix.toarray()
    factor = Cholesky(Supernodes(matrix, order, inner), matrix)
    load, solved = random.normal(size=(2, loads, size))
    factor.forward(load)
    factor.backward(solved)
    np.testing.assert_allclose(solved @ dense, load, atol=1e-11)
    trailing = np.linalg.cholesky(dense[np.ix_(order, order)])[inner:, inner:]
    np.testing.assert_allclose(factor.trailing(), trailing, atol=1e-11)


@pytest.mark.parametrize(
    "changes", [{}, {"diffusion": "0.5 + x/9"}], ids=["plain", "a field of diffusion"]
)
def test_factors_in_single_precision_keep_the_answer_and_the_mass(changes, monkeypatch):
    problem, options = small(**changes), {"steps": 6, "tolerance": 1e-9, "linear_solver": "direct"}
    wanted = fg.solve(problem, **options).cost
    monkeypatch.setattr("femfg.discretization.fem.solvers.factory.INEXACT_NODES", 0)
    with mock.patch.object(
        Cholesky, "__init__", autospec=True, side_effect=Cholesky.__init__
    ) as made:
        found = fg.solve(problem, **options)
    assert any(call.args[0].entries.dtype == np.float32 for call in made.call_args_list)
    np.testing.assert_allclose(found.cost, wanted, 1e-8)
    assert found.summary["mass_drift"] < 1e-13


def test_a_stiff_matrix_is_factored_in_double_precision():
    line = space(fg.Box([(0, 1)], 300))
    x = np.cos(np.pi * line.nodes[:, 0])
    np.testing.assert_allclose(line.solver(1e3, inexact=True)(line.form(x, 1, 1e3)), x, atol=1e-3)


@pytest.mark.parametrize("entry", [0.5, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_is_refused(entry):
    matrix = sparse.csr_array([[1.0, 1.0], [1.0, entry]])
    with pytest.raises(fg.FemfgError, match="not positive definite"):
        Cholesky(Supernodes(matrix, np.arange(2), 2), matrix)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_run_whose_kernels_do_not_compile_warns_and_agrees(solver, monkeypatch, caplog):
    problem, options = small(), {"degree": 2, "steps": 4, "tolerance": 1e-7}
    wanted = fg.solve(problem, **options).cost
    monkeypatch.setattr(native, "_library", mock.Mock(side_effect=fg.FemfgError(f"no {solver}")))
    monkeypatch.setattr(native, "load", native.load.__wrapped__)
    np.testing.assert_allclose(
        fg.solve(problem, linear_solver=solver, **options).cost, wanted, 1e-6
    )
    assert caplog.text.count("slower path") == 1


@pytest.mark.parametrize("name", DOMAINS)
def test_multigrid_solves_as_the_factors_do(name):
    make, degree = DOMAINS[name]
    spaces = [
        space(make(), degree=degree, linear_solver=kind, tolerance=1e-9)
        for kind in ("direct", "multigrid")
    ]
    loads = spaces[0].form(np.random.default_rng(1).normal(size=(3, spaces[0].size)))
    for make_solver in (
        lambda s: s.solver(0.0),
        lambda s: s.solver(2.0),
        lambda s: lambda load: s.stream_solver(None)(load, None),
    ):
        wanted, found = (make_solver(each)(loads) for each in spaces)
        np.testing.assert_allclose(found, wanted, 0, 1e-9 * abs(wanted).max())


def test_stream_functions_stay_right_as_their_history_fills_and_is_cut():
    domain = fg.Box([(0, 4), (0, 3)], (6, 5))
    direct, multigrid = (space(domain, linear_solver=kind) for kind in ("direct", "multigrid"))
    loads = direct.form(np.random.default_rng(2).normal(size=(120, direct.size)).cumsum(axis=0))
    wanted, found = (each.stream_solver(None)(loads, None) for each in (direct, multigrid))
    np.testing.assert_allclose(found, wanted, 0, 1e-5 * abs(wanted).max())
