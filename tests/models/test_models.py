"""Users' costs, signed vorticity, fields from data, and simulations."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from problems import MESHES, game, small

import femfg as fg

pytestmark = pytest.mark.usefixtures("no_second_look")

TIGHT = {"degree": 2, "steps": 12, "tolerance": 1e-7}


def test_l2_in_ufl_gives_the_built_in_result():
    own = fg.Functional(lambda q, target: (q - target) ** 2 / 2 * ufl.dx, weight=1.7)
    costs = [
        fg.solve(small(running=term, terminal=term), degree=2, steps=12, tolerance=1e-9).cost
        for term in (fg.L2(weight=1.7), own)
    ]
    np.testing.assert_allclose(*costs, rtol=1e-8)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda q: q**2, "scalar functional"),
        (lambda q, dx: ufl.grad(q) * dx, "scalar"),
        (lambda q, dx: q * ufl.TestFunction(q.function_space) * dx, "no test or trial"),
        (lambda rho, dx: rho * dx, "asks for 'rho'"),
        (lambda q, dx: q * dx(1), "tagged"),
    ],
)
def test_a_bad_ufl_cost_is_named(form, cause):
    with pytest.raises(fg.InputError, match=f"running: .*{cause}"):
        fg.solve(small(running=form), degree=2)


def test_swapping_signs_and_mirroring_keeps_the_cost():
    def dipole(sign):
        def pair(*centers):
            bumps = [fg.Gaussian((x, sign * y), std=0.6, mass=m) for x, y, m in centers]
            return fg.Parts(*bumps[::sign])

        box = fg.Box([(0, 4), (-2, 2)], 6, periodic="x")
        initial, target = pair((1, 0.7, 3), (1.3, -0.5, 2)), pair((2, 0.2, 3), (3, -0.4, 2))
        return fg.solve(small(box, diffusion=0.3, initial=initial, target=target), **TIGHT)

    first, second = dipole(1), dipole(-1)
    np.testing.assert_allclose(first.cost, second.cost, rtol=1e-6)
    assert first.density([(2, 0.5)], 0.4) == pytest.approx(
        -second.density([(2, -0.5)], 0.4), rel=1e-5
    )


def test_an_empty_negative_population_changes_nothing():
    plain = small()
    signed = plain.replace(initial=fg.Parts(plain.initial, 0))
    np.testing.assert_allclose(
        fg.solve(signed, **TIGHT).cost, fg.solve(plain, **TIGHT).cost, rtol=1e-6
    )


def test_replaying_the_control_gives_its_cost_and_beats_doing_nothing():
    solution = fg.solve(small(), baseline=True, **TIGHT)
    replay = fg.simulate(small(), solution, degree=2, steps=12)
    np.testing.assert_allclose(replay.cost, solution.cost, rtol=1e-5)
    idle = fg.simulate(small(), degree=2, steps=12)
    assert idle.cost.control < 1e-20
    assert solution.summary["baseline"]["saved"] == pytest.approx(
        idle.cost.total - solution.cost.total
    )
    assert solution.summary["baseline"]["saved"] > 0


def test_a_uniform_control_translates_and_its_forcing_is_minus_the_divergence():
    circle = fg.Torus([(0, 2 * np.pi)], 16)
    problem = fg.Problem(circle, diffusion=0.3, horizon=1.5, initial="2 + cos(x)", flow="none")
    run, x = fg.simulate(problem, ["0.8*t"], steps=200), np.linspace(0, 6, 9)
    wave = np.exp(-0.45) * np.exp(1j * (x - 0.9))
    np.testing.assert_allclose(run.density(x, 1.5), 2 + wave.real, atol=1e-4)
    np.testing.assert_allclose(run.evaluate("forcing", x, 1.5), 1.2 * wave.imag, atol=1e-3)
    assert run.cost.control == pytest.approx(4 * np.pi * 0.32 * 1.5**3 / 3, rel=1e-4)


def test_tracers_in_an_earlier_runs_flow_follow_its_vorticity():
    vortex = fg.simulate(small(diffusion=0.2), steps=12)
    flow = fg.GivenFlow(vorticity=fg.History(vortex))
    tracers, points = fg.simulate(small(diffusion=0.2, flow=flow), steps=12), [(1, 1), (2.2, 1.7)]
    np.testing.assert_allclose(tracers.density(points, 0.8), vortex.density(points, 0.8), rtol=1e-6)
    with pytest.raises(fg.InputError, match="outside the horizon"):
        small(flow=flow, horizon=2)
    with pytest.raises(fg.InputError, match="does not cover"):
        small(fg.Box([(0, 9), (0, 3)], 4), flow=fg.GivenFlow(vorticity=fg.History(walled())))


def walled():
    return fg.simulate(small(fg.Box([(0, 4), (0, 3)], 4)), steps=8)


def dolfinx_function(width):
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (width, 3)], (3, 2))
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    return function


def test_every_way_to_state_a_field_gives_the_same_values(tmp_path):
    x, y = np.linspace(0, 4, 5), np.linspace(3, 0, 4)
    np.savez(tmp_path / "a.npz", values=1 + np.outer(x, y), x=x, y=y)
    np.save(tmp_path / "a.npy", 1 + np.outer(x, y[::-1]))
    box = fg.Box([(0, 4), (0, 3)], 4)
    for field in (
        "1 + x*y",
        [1, "x*y"],
        lambda x, y: 1 + x * y,
        lambda x: 1 + x[0] * x[1],
        lambda x, y, t: 1 + x * y + t,
        {"file": tmp_path / "a.npz"},
        fg.GridData(tmp_path / "a.npy"),
        fg.GridData([1 + np.outer(x, y)] * 2, y=y, t=[0, 1]),
        dolfinx_function(4),
    ):
        played = game(small(box, initial=field), degree=2)
        np.testing.assert_allclose(
            played.initial[0], 1 + played.space.nodes.prod(axis=1), atol=1e-10
        )


def test_periodic_data_wrap_round():
    field = fg.GridData(2 + np.sin(np.arange(400) * np.pi / 200))
    played = game(small(fg.Torus([(0, 2 * np.pi)], 16), initial=field))
    np.testing.assert_allclose(played.initial[0], 2 + np.sin(played.space.nodes[:, 0]), atol=1e-4)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda: fg.GridData(np.ones((3, 3)), x=[0, 1, 2]), "do not cover the domain"),
        (lambda: fg.GridData(np.ones(3)), "shape"),
        (lambda: fg.GridData(np.ones((3, 3)), x=[0, 4]), "shape"),
        (lambda: fg.GridData("missing.npy"), "cannot read"),
        (lambda: dolfinx_function(2), "does not cover"),
        (lambda: lambda x: x, "one real number per point"),
        (lambda: fg.Region("land"), "no region 'land'"),
        (lambda: fg.PointData("q"), "no point data"),
    ],
)
def test_bad_data_are_named(field, cause):
    with pytest.raises(fg.InputError, match=cause):
        small(fg.Box([(0, 4), (0, 3)], 4), initial=field())


def test_a_region_holds_its_mass():
    islands = fg.Mesh(MESHES / "islands.msh")
    played = game(small(islands, initial=fg.Region("harbour", mass=2.5)), degree=1)
    assert played.mass == pytest.approx(2.5)
    inside = np.isin(played.grid.cells, islands.data.regions["harbour"])
    values = played.problem.initial.sample(played.grid, 0).reshape(len(inside), -1)
    assert (values[inside] > 0).all() and not values[~inside].any()


def test_a_dolfinx_mesh_is_a_domain():
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (4, 3)], (6, 5), dolfinx.mesh.CellType.quadrilateral
    )
    own = fg.solve(small(fg.Mesh(mesh, periodic=("x", "y"))), **TIGHT)
    np.testing.assert_allclose(own.cost, fg.solve(small(), **TIGHT).cost, rtol=1e-6)
