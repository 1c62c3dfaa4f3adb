"""A user's program that uses every public name of release 459904b. Never change it."""

import logging
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import femfg as fg


def raises(kind, call):
    try:
        call()
    except kind as error:
        assert isinstance(error, fg.FemfgError)
        return error
    raise AssertionError(f"no {kind.__name__}")


class Smoothed(fg.VelocityOperator):
    def apply(self, calculus: fg.Calculus, density):
        assert calculus.integrate(np.ones(calculus.points.shape[1])) > 0
        return calculus.velocity(calculus.smooth(density, 0.3), 2.0) + 0.01 * calculus.gradient(
            density
        )

    def transpose(self, calculus, vector):
        own = calculus.smooth(calculus.velocity_transpose(vector, radius=2.0), 0.3)
        return own + 0.01 * calculus.gradient_transpose(vector)


logging.getLogger("femfg").setLevel(logging.ERROR)
line = fg.Problem(
    fg.Torus([(-5, 5)], 8, cell=None, refine=0).refined(times=1),
    diffusion=0.5,
    horizon=1,
    initial=fg.Sech2([-1], sigma=1, peak=1),
    target=fg.Sech2(center=[1], mass=2),
    flow="self",
    running=[fg.Energy(gamma=0.2, weight=0.5), {"kind": "congestion", "weight": 0.1}],
    terminal=fg.L2(),
    on="density",
    circulation=None,
    start=0,
    reference=None,
)
seen = []
solution = fg.solve(
    line,
    steps=12,
    degree=3,
    grading=0.5,
    damped_steps=0,
    smoothing=1e-6,
    backend="fem",
    scheme="midpoint",
    method="anderson",
    tolerance=1e-4,
    max_sweeps=100,
    coarse_start=False,
    linear_solver="direct",
    petsc_options="",
    start=None,
    strict=True,
    estimate_error=True,
    baseline=True,
    particles=50,
    output="run",
    overwrite=True,
    progress=lambda number, entry: seen.append((number, entry["cost"], entry["residual"])),
    comm=MPI.COMM_WORLD,
)
cost = solution.cost
assert isinstance(solution, fg.Solution) and solution.converged and solution.status == "converged"
assert np.isclose(cost.total, cost.control + cost.running + cost.terminal)
assert solution.residual < 1e-4 and solution.sweeps == len(solution.history) == len(seen)
assert solution.warnings == [] and solution.summary["baseline"]["saved"] > 0
assert solution.problem is line and len(solution.times) == 13
assert isinstance(solution.particles, fg.Ensemble) and solution.summary["error"]["relative"] < 0.01
assert solution.fields == ["density", "value", "control", "velocity", "stream", "forcing", "target"]
x = np.linspace(-4, 4, 5)
for name in ("density", "value", "control", "velocity"):
    assert np.array_equal(getattr(solution, name)(x, t=0.5), solution.evaluate(name, x, 0.5))
assert np.ptp(solution.hamiltonian()[1]) < 0.01
assert solution.run_particles(20, seed=1).final.shape == (20, 1)
assert isinstance(solution.plot("density", t=[0, 1], path="line.png", dpi=40), fg.Picture)
assert solution.film("line.gif", frames=2, dpi=40).exists()
assert solution.to_pyvista(0.5).n_points > 0
raises(fg.InputError, lambda: solution.show("no such field"))
solution.save("copy", overwrite=True)
assert fg.load("copy").cost == fg.resume("run").cost == cost


def near(other, tolerance=2e-3):
    assert abs(other - cost.total) < tolerance * cost.total, (other, cost.total)


near(fg.resume("copy", line, tolerance=1e-5).cost.total)
near(fg.solve(line, steps=6, start="run", accuracy=1e-3).cost.total)
near(fg.solve(line, steps=12, method="mu-search", first_guess="mfg-1").cost.total)
near(fg.solve(line, steps=24, backend="spectral", modes=64, scheme="imex").cost.total)
near(fg.value_function(line, 0, steps=12))
near(fg.simulate(line, solution, steps=12).cost.total)
assert fg.simulate(line, control=["0.1*t"], steps=12).cost.total > cost.total
later = line.restarted(0.5, initial=fg.History(solution, field="density", t=0.5))
assert 0 < fg.solve(later, steps=8).cost.total < cost.total
for options in ({"mu": 0.5}, {"mu_grid": 5}):
    assert fg.solve(line, steps=4, method="mu-search", max_sweeps=2, strict=False, **options).sweeps

np.save("grid.npy", 1 + 0.1 * np.cos(np.linspace(0, 2 * np.pi, 8, endpoint=False)))
variants = [
    {"running": [fg.Tracking(fg.History("run")), fg.Potential(fg.GridData("grid.npy"))]},
    {"running": [fg.Congestion(exponent=3), fg.Entropy(weight=0.1)], "flow": "none"},
    {"terminal": fg.KL(gamma=0.1, target=[0.1, lambda x: np.exp(-(x[0] ** 2))], floor=1e-3)},
    {"flow": fg.GivenFlow(vorticity="1 + 0.1*sin(pi*x/5)", velocity=[0.1]), "on": "flow"},
    {"running": fg.Potential(fg.GridData(np.eye(2), x=[-5, 5], t=[0, 1]))},
    {"initial": 1, "target": "1 + 0.3*cos(pi*x/5)", "terminal": fg.Exact(), "flow": "none"},
    {"initial": fg.Signed("sin(pi*x/5)", overlap=0.3)},
    {"initial": fg.Parts(fg.Gaussian([-1], 1, mass=1), fg.Gaussian([1], std=1, peak=0.4))},
]
for changes in variants:
    other = fg.solve(line.replace(**changes), steps=12)
    assert np.isfinite(other.cost.total)
for name in ("density", "value", "control"):
    assert {f"{name}_positive", f"{name}_negative"} <= set(other.fields)

square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
tags = dolfinx.mesh.meshtags(square, 2, np.arange(6, dtype=np.int32), np.full(6, 7, np.int32))
function = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1)))
function.interpolate(lambda x: 1 + x[0])
plane = fg.Problem(
    fg.Mesh(square, periodic=(), refine=0, cell_tags=tags, facet_tags=None, comm=MPI.COMM_WORLD),
    diffusion=0.3,
    horizon=0.2,
    initial=function,
    flow=fg.SelfInduced(Smoothed(), background=["0.1*y", 0]),
    running=[fg.Functional(lambda q, u, dx: q**2 * ufl.inner(u, u) * dx, weight=0.5)],
    terminal=fg.Potential(fg.Region("7", value=lambda x, y, t: x * y * t, mass=0.1)),
)
test = fg.check_gradient(plane, strict=True, degree=1, steps=3)
assert test.passed and abs(test.order - 2) < 0.15 and len(test.sizes) == len(test.remainders)
Path("square.msh").write_text(
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    "$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n$EndElements\n"
    '$NodeData\n1\n"depth"\n1\n0\n3\n0\n1\n4\n1 1\n2 2\n3 2\n4 1\n$EndNodeData\n'
)
ocean = fg.QuasiGeostrophic(deformation_radius=2, beta=0.1, topography="0.1*x", background=[0, 0])
for domain, initial in (
    (fg.Mesh("square.msh").refined(), fg.PointData("depth", component=None)),
    (fg.Box([(0, 1), (0, 1)], (3, 2), periodic=("x",), cell="triangle", refine=0), 1.5),
):
    basin = fg.Problem(domain, diffusion=0.3, horizon=0.2, initial=initial, flow=ocean)
    assert np.isclose(fg.simulate(basin, steps=8).summary["mass"], 1.5)

assert abs(fg.sample("exp(-(x - 1)^2)", 400, seed=1, steps=30).mean() - 1) < 0.15
assert len(raises(fg.InputError, lambda: line.replace(diffusion=-1, horizon="x")).problems) == 2
assert raises(fg.NotConverged, lambda: fg.solve(line, steps=4, max_sweeps=1)).solution.sweeps == 1
raises(fg.StorageError, lambda: fg.load("nowhere"))
