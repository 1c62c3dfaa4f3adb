"""The fast kernels and the time steps, held to the UFL forms as DOLFINx assembles them."""

import dolfinx
import numpy as np
import pytest
import ufl
import weak_forms as forms
from problems import MESHES, game, small

import femfg as fg
from femfg.discretization.fem.compile import compile_form
from femfg.discretization.residual import assess

DOMAINS = {
    "circle": (lambda: fg.Torus([(0, 3)], 7), 4),
    "quadrilaterals": (lambda: fg.Box([(0, 4), (0, 3)], (5, 4), periodic="x"), 3),
    "triangles": (lambda: fg.Torus([(0, 4), (0, 3)], (5, 4), cell="triangle"), 1),
    "curved": (lambda: fg.Mesh(MESHES / "annulus.msh"), 2),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("step", [0, 2], ids=["implicit Euler", "midpoint"])
def test_a_sweep_solves_the_ufl_forms(name, step):
    make, degree = DOMAINS[name]
    played = game(small(make()), degree=degree, steps=6, damped_steps=1)
    space = played.space
    frozen = played.at_rest()
    price = played.project(np.cos(played.grid.points[0]))
    frozen.running[:] = space.load(space.values(price)) / played.lumped
    response = played.sweep(frozen, 1e-11)

    def function(coefficients):
        result = dolfinx.fem.Function(space.functions)
        result.x.array[:] = coefficients
        return result

    time, v = played.time, ufl.TestFunction(space.functions)
    h, d = (
        dolfinx.fem.Constant(space.dolfinx_mesh, value)
        for value in (time.widths[step] * (0.5 if step else 1), played.diffusion)
    )
    phi = function(time.value(response.value)[0, step])
    q = function(time.density(response.density)[0, step])
    u = forms.velocity(function(frozen.flow[step]))
    later, earlier = function(response.value[0, step + 1]), function(response.density[0, step])
    for form in (
        forms.backward(phi, later, u, function(price), h, d, v, space.dx),
        forms.forward(q, earlier, u + ufl.grad(phi), h, d, v, space.dx),
    ):
        residual = dolfinx.fem.assemble_vector(compile_form(form, played.comm)).array
        assert abs(residual).max() < 1e-10 * space.lumped.max()


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_periodic_spaces_have_no_seam(cell, degree):
    space = game(small(fg.Torus([(0, 4), (0, 3)], (4, 3), cell=cell)), degree=degree).space
    assert space.dofs == 12 * degree**2
    topology = space.dolfinx_mesh.topology
    topology.create_connectivity(1, 2)
    assert len(dolfinx.mesh.exterior_facet_indices(topology)) == 0
    assert space.mass.sum() == pytest.approx(12)


def test_no_matrix_is_factored_in_the_time_loop(monkeypatch):
    played = game(small(), steps=30, linear_solver="direct")
    response = played.uncontrolled(1e-3)
    monkeypatch.setattr(played.space, "factorise", None)
    again = played.sweep(played.at_rest(), 1e-6, response)
    assert assess(played, again).residual > 0


def test_newton_solves_the_same_backward_step(monkeypatch):
    played = game(small(), steps=8)
    plain = played.sweep(played.at_rest(), 1e-9)
    monkeypatch.setattr("femfg.discretization.stepping.midpoint._PLAIN_CAP", 0)
    np.testing.assert_allclose(played.sweep(played.at_rest(), 1e-9).value, plain.value, atol=1e-8)


@pytest.mark.parametrize("periodic", [(), "x", "y", ("x", "y")])
def test_tensor_solves_are_those_of_the_sparse_factors(periodic):
    problem = small(fg.Box([(1, 4), (-2, 3)], (3, 5), periodic=periodic))
    fast, sparse = (game(problem, linear_solver=kind).space for kind in ("auto", "direct"))
    load = np.random.default_rng(1).normal(size=(2, fast.size))
    np.testing.assert_allclose(fast.solver(0.3)(load), sparse.solver(0.3)(load), atol=1e-11)
    for radius in (None, 0.8):
        streams = (space.stream_solver(radius)(load, None) for space in (fast, sparse))
        np.testing.assert_allclose(*streams, atol=1e-11)
