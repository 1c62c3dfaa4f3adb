"""The linear solvers as PETSc shows and configures them, and multigrid on hard meshes."""

import re
import weakref
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from problems import small
from runs import tiny
from scipy import sparse
from scipy.sparse.linalg import spsolve

import femfg as fg
from femfg.discretization.fem.solvers.cholesky import Cholesky
from femfg.discretization.fem.solvers.factors import Factors
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.discretization.fem.space import FemSpace
from femfg.problem.settings import Settings

SQUARE = [(0, 4), (0, 3)]
SCRIPT = """
import sys
import femfg as fg
from problems import small
fg.solve(small(fg.Box([(0, 4), (0, 3)], 4)), steps=3, tolerance=0.1, petsc_options=sys.argv[1])
"""


def space(domain=None, **settings):
    return FemSpace(domain or fg.Box(SQUARE, (5, 4)), Settings(**settings), MPI.COMM_WORLD)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def solvers_in(text):
    """Return the type of preconditioner under each of femfg's own prefixes in a view."""
    return dict(re.findall(r"^PC Object: \(femfg_([a-z]+)_\).*\n +type: (\w+)", text, re.M))


@pytest.mark.parametrize("shape", [(), (1, 1), (0,), (3,), (2, 9)])
@pytest.mark.parametrize("kind", ["auto", "direct", "multigrid"])
def test_any_number_of_loads_is_solved(kind, shape):
    made = space(linear_solver=kind)
    wanted = noise(*shape, made.size)
    matrix, solve = (made.mass + 0.3 * made.stiffness).toarray(), made.solver(0.3)
    found = solve(wanted @ matrix)
    solve(np.ones(found.shape))
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "pc", "words"),
    [
        ("auto", "python", "fast diagonalisation"),
        ("direct", "python", "Cholesky"),
        ("multigrid", "mg", "gamg"),
    ],
)
def test_a_view_shows_every_solver_and_changes_no_digit(kind, pc, words, capfd):
    settings = {"steps": 2, "degree": 2, "tolerance": 0.1, "linear_solver": kind}
    plain = fg.solve(small(), **settings).cost.total
    assert not capfd.readouterr().out
    assert fg.solve(small(), petsc_options="-ksp_view", **settings).cost.total == plain
    shown = capfd.readouterr().out
    assert solvers_in(shown) == {"mass": pc, "diffusion": pc, "stream": pc}
    assert words in shown


def test_newton_s_factors_are_shown_and_ignore_the_others_options(capfd):
    text = "-ksp_view -ksp_type cg -pc_type jacobi"
    fg.solve(tiny(), steps=3, method="newton", petsc_options=text)
    shown = solvers_in(capfd.readouterr().out)
    assert (shown["newton"], shown["stream"]) == ("lu", "jacobi")


def test_a_prefix_reaches_one_solver_and_leaves_nothing_behind(capfd, caplog):
    before = PETSc.Options().getAll()
    text = "-ksp_view -femfg_stream_pc_type lu -femfg_stream_ksp_tipe cg"
    fg.solve(small(), steps=2, tolerance=0.1, petsc_options=text)
    shown = solvers_in(capfd.readouterr().out)
    assert shown == {"mass": "python", "diffusion": "python", "stream": "lu"}
    assert re.findall("did not use the option (.*)", caplog.text) == ["-ksp_tipe"]
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("from_environment", [False, True])
def test_two_ranks_show_their_log_and_true_residuals(from_environment, mpirun, monkeypatch):
    text = "-log_view -ksp_monitor_true_residual"
    # The environment's other options are for the user's own solvers.
    monkeypatch.setenv("PETSC_OPTIONS", f"{text} -pc_type absent" if from_environment else "")
    shown = mpirun(2, "-c", SCRIPT, "" if from_environment else text).stdout
    assert set(re.findall(r"for femfg_(\w+)_ solve", shown)) == {"mass", "diffusion", "stream"}
    left = [float(x) for x in re.findall(r"1 KSP .*\|\|b\|\| (\d\S+)", shown)]
    assert left and max(left) < 1e-10
    assert int(re.search(r"^KSPSolve +(\d+)", shown, re.M)[1]) >= len(left)


@pytest.mark.parametrize(
    "text",
    [
        "-pc_gamg_threshold 0.05",
        "-pc_type gamg",
        "-ksp_type gmres",
        "-mg_levels_pc_type sor",
        "-mg_coarse_pc_type cholesky",
    ],
)
def test_options_that_choose_a_solver_are_used_and_keep_the_answer(text, caplog):
    plain, chosen = space(), space(petsc_options=text, tolerance=1e-9)
    load = plain.form(noise(2, plain.size))
    for solve in (lambda s: s.solver(0.0)(load), lambda s: s.stream_solver(None)(load, None)):
        np.testing.assert_allclose(solve(chosen), solve(plain), atol=1e-8)
    assert "did not use" not in caplog.text


@pytest.mark.parametrize("text", ["-pc_type absent", "-log_view :log.xml:ascii_xml"])
def test_options_that_cannot_work_are_refused(text):
    with pytest.raises(fg.InputError, match="petsc_options"):
        space(petsc_options=text).solver(1.0)


def test_an_interrupt_passes_through_petsc_and_the_solver_goes_on():
    made = space(linear_solver="direct")
    solve, wanted = made.solver(0.0), noise(made.size)
    interrupted = mock.patch.object(Cholesky, "__call__", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        solve(wanted)
    np.testing.assert_allclose(solve(made.mass @ wanted), wanted, atol=1e-11)


def test_a_solver_that_is_dropped_frees_its_factors():
    made, factors = space(linear_solver="direct"), weakref.WeakSet()
    original = Cholesky.__init__
    with mock.patch.object(Cholesky, "__init__", lambda *a: factors.add(a[0]) or original(*a)):
        solve = made.solver(1.0)
    assert len(factors) == 1
    del solve
    assert not factors


def test_lu_factors_solve_a_matrix_that_is_not_symmetric():
    matrix = sparse.csr_array(np.triu(noise(9, 9), -1))
    found = Factors(MPI.COMM_WORLD, matrix, 2)(noise(9))
    np.testing.assert_allclose(found, spsolve(matrix, noise(9)), rtol=1e-9)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_multigrid_s_cycles_do_not_grow_with_the_mesh(cell, capfd):
    counts, text = [], "-ksp_converged_reason"
    for cells in (12, 48):
        box = fg.Box([(0, 1), (0, 1)], cells, cell=cell)
        fine = space(box, linear_solver="multigrid", petsc_options=text)
        fine.solver(1.0)(fine.form(noise(fine.size)))
        counts.append(int(capfd.readouterr().out.split()[-1]))
    assert 1 < counts[1] <= counts[0] + 2 < 20


@pytest.mark.parametrize("aspect", [1e2, 1e4])
def test_thin_cells_do_not_stop_multigrid(aspect):
    box = fg.Box([(0, 1), (0, 1 / aspect)], 20, cell="triangle")
    thin = space(box, linear_solver="multigrid")
    wanted = np.cos(np.pi * thin.nodes[:, 0])
    load = (thin.mass + 1e-3 * thin.stiffness) @ wanted
    np.testing.assert_allclose(thin.solver(1e-3)(load), wanted, atol=1e-5)


def test_the_stream_function_s_history_survives_zero_repeated_and_rescaled_loads():
    direct, multigrid = (space(linear_solver=kind) for kind in ("direct", "multigrid"))
    first, second = direct.form(noise(2, direct.size))
    loads = [0 * first, 0 * first, first, first, 1e12 * second, 1e-12 * first, 0 * first, second]
    exact, solve = direct.stream_solver(None), multigrid.stream_solver(None)
    for load in loads:
        wanted = exact(load, None)
        np.testing.assert_allclose(solve(load, None), wanted, 0, 1e-5 * abs(wanted).max())
