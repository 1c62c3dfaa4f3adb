"""A user's program that uses every name in docs/python.md of release 407e75a. Never change it.

It leaves what it computed in `numbers`, which the test compares with the release's own.
"""

import logging
import math
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
import xarray as xr
from matplotlib.figure import Figure

import femfg as fg

numbers = {}


def raises(kind, call):
    try:
        call()
    except kind as error:
        assert isinstance(error, fg.FemfgError)
        return error
    raise AssertionError(f"no {kind.__name__}")


def solve(name, problem, **options):
    solution = fg.solve(problem, **{"steps": 6, "tolerance": 1e-5} | options)
    numbers[name] = solution.cost.total
    return solution


def simulate(name, problem, **options):
    run = fg.simulate(problem, **{"steps": 4} | options)
    numbers[name] = float(run.integrate("q^2 * (1 + x)", t=run.times[-1]))
    return run


logging.getLogger("femfg").setLevel(logging.ERROR)

# The paper's problem, with every setting and every member of a solution.
line = fg.Problem(
    domain=fg.Torus(box=[(-5, 5)], cells=8, cell=None, refine=0).refined(times=1),
    diffusion=0.5,
    horizon=1,
    start=0,
    initial=fg.Sech2(center=[-1], sigma=1, peak=1),
    target=fg.Sech2([1], mass=2),
    reference=None,
    flow="self",
    circulation=None,
    running=[fg.Energy(gamma=0.2, target=None, weight=0.5), {"kind": "congestion", "weight": 0.1}],
    terminal=fg.L2(gamma=0, target=None, weight=1),
    on="density",
)
seen = []
solution = solve(
    "line",
    line,
    degree=3,
    steps=12,
    follow_data=False,
    times=[0.5],
    grading=0.5,
    damped_steps=0,
    layer=0,
    smoothing=1e-6,
    backend="fem",
    scheme="midpoint",
    method="anderson",
    max_sweeps=100,
    coarse_start=False,
    saddle_test="never",
    linear_solver="direct",
    petsc_options="",
    start=None,
    strict=True,
    estimate_error=True,
    baseline=True,
    particles={"count": 50, "seed": 2, "substeps": 2, "smoothing": 0.5, "keep": 5, "frames": 3},
    output="run",
    overwrite=True,
    progress=lambda number, entry: seen.append((number, entry["cost"], entry["residual"])),
    comm=MPI.COMM_WORLD,
)
cost = solution.cost
numbers["parts"] = [cost.control, cost.running, cost.terminal]
numbers["baseline"] = solution.summary["baseline"]["saved"]
assert isinstance(solution, fg.Solution) and solution.converged and solution.status == "converged"
assert solution.residual < 1e-5 and solution.sweeps == len(solution.history) == len(seen)
assert solution.warnings == [] and solution.problem is line and 0.5 in solution.times
assert isinstance(solution.particles, fg.Ensemble)
assert solution.particles.trajectories.shape == (3, 5, 1)
assert solution.fields == ["density", "value", "control", "velocity", "stream", "forcing", "target"]
x = np.linspace(-4, 4, 5)
for name in solution.fields:
    numbers[name] = solution.evaluate(field=name, points=x, t=0.5).ravel().tolist()
for name in ("density", "value", "control", "velocity"):
    assert np.array_equal(getattr(solution, name)(points=x, t=0.5), solution.evaluate(name, x, 0.5))
assert solution.evaluate("control", x, [0, 1]).shape == (2, 5, 1)
assert np.isfinite(solution.evaluate("error", x, 0)).all()
numbers["hamiltonian"] = solution.hamiltonian()[1].tolist()
nodes, values = solution.nodal(field="density", t=0.5)
assert np.allclose(values, solution.density(nodes, 0.5))
assert isinstance(solution.to_dolfinx(field="control", t=0.5), dolfinx.fem.Function)
assert solution.to_xarray(fields=["density"], t=[0, 1], shape=9, ugrid=False).density.size == 18
assert solution.to_pyvista(0.5, divisions=2).n_points > 0
picture = solution.plot("density", t=[0, 1], path="line.png", dpi=40)
assert isinstance(picture, fg.Picture) and isinstance(picture.figure, Figure)
assert picture.save("line.svg").exists()
solution.plot("cost", ax=Figure().subplots())
assert solution.film("line.gif", "density", frames=2, fps=5, dpi=40).exists()
raises(fg.InputError, lambda: solution.show("no such field"))
solution.save(folder="copy", overwrite=True)
assert fg.load("copy").cost == fg.resume(folder="run").cost == cost
numbers["resumed"] = fg.resume("copy", problem=line, tolerance=1e-6).cost.total
assert solution.run_particles(count=300, seed=1, players=True).summary["status"] == "converged"

# The other methods and functions.
for method in ("auto", "descent", "newton"):
    solve(method, line, method=method, tolerance=1e-4, progress=False)
other = solve("mu-search", line, method="mu-search", first_guess="mfg-1", tolerance=1e-4)
numbers["distance"] = solution.distance(other=other, field="value", t=[0, 1]).tolist()
for options in ({"mu": 0.5}, {"mu_grid": 5}):
    assert fg.solve(line, steps=4, method="mu-search", max_sweeps=2, strict=False, **options).sweeps
solve("spectral", line, steps=24, backend="spectral", modes=64, scheme="imex")
refined = fg.solve(line, steps=6, start="run", accuracy=1e-3)
assert abs(refined.cost.total - cost.total) < 2e-3 * cost.total
numbers["value function"] = fg.value_function(
    problem=line, t=0.5, density=fg.Sech2([0]), steps=6, tolerance=1e-5
)
numbers["replayed"] = fg.simulate(problem=line, control="run", steps=12).cost.total
simulate("steered", line, control=["0.1*t"])
solve("restarted", line.restarted(start=0.5, initial=fg.History(run="run", field="density", t=0.5)))
assert abs(fg.sample(target="exp(-(x - 1)^2)", samples=400, seed=1, steps=30).mean() - 1) < 0.15

# Costs, fields and flows.
np.savez("grid.npz", x=[-5, 0, 5], a=[0, 1, 0], b=[1, 0, 1])
days = np.array(["2020-01-01", "2020-01-03"], dtype="datetime64[ns]")
weather = xr.DataArray(
    np.arange(24.0).reshape(2, 2, 2, 3) ** 2 / 500,
    [("time", days), ("level", [200, 500]), ("member", [1, 2]), ("x", [-5.0, 0, 5])],
)
chosen = {"select": {"level": 500}, "index": {"member": 0}}
variants = {
    "tracking": {"running": fg.Tracking(target=fg.History(solution), weight=2)},
    "congestion": {"running": [fg.Congestion(exponent=3), fg.Entropy(weight=0.1)], "flow": "none"},
    "kl": {"terminal": fg.KL(gamma=0.1, target=[0.1, lambda x: np.exp(-(x[0] ** 2))], floor=1e-3)},
    "mfg-1": {"flow": fg.GivenFlow(vorticity="1 + 0.1*sin(pi*x/5)", velocity=[0.1]), "on": "flow"},
    "file": {"running": fg.Potential(value=fg.GridData(file="grid.npz", variable="a", mass=2))},
    "array": {"running": fg.Potential(fg.GridData(np.eye(2), x=[-5, 5], t=[0, 1]))},
    "dates": {
        "running": fg.Potential(
            fg.GridData(weather, epoch="2020-01-02", time_unit="days", **chosen)
        )
    },
    "xarray": {"terminal": fg.Potential(weather[0, 1, 1].drop_vars(["time", "level", "member"]))},
    "flux": {"initial": "sin(pi*x/5)", "control": fg.Control(kind="flux", mobility=0.5)},
    "signed": {"initial": fg.Signed(signed="sin(pi*x/5)", overlap=0.3)},
    "split": {
        "initial": fg.Parts(
            positive=fg.Gaussian(center=[-1], std=1, mass=1),
            negative=fg.Gaussian([1], 1, peak=0.4),
        )
    },
}
for name, changes in variants.items():
    other = solve(name, line.replace(**changes))
for name in ("density", "value", "control"):
    assert {f"{name}_positive", f"{name}_negative"} <= set(other.fields)
bridge = line.replace(initial=1, target="1 + 0.3*cos(pi*x/5)", terminal=fg.Exact(), flow="none")
solve("exact", bridge)
moved = bridge.replace(diffusion=0, cap=1.5, running=())
solve("convex", moved, method="convex", degree=1, tolerance=1e-4)

# A crowd that comes and goes.
corridor = fg.Problem(
    fg.Box(box=[(0, 1)], cells=8, periodic=(), cell=None, refine=0, boundaries={"door": "x > 0.9"}),
    diffusion="0.2 + 0.1*x",
    ito=True,
    horizon=0.5,
    flow="none",
    initial=1,
    source="0.2*x",
    decay=0.1,
    discount=0.3,
    players="selfish",
    boundaries={"left": fg.Inflow(flux=0.5), "door": fg.Exit(cost=0.1)},
    control=fg.Control(kind="velocity", mobility="1 / (1 + q)", exponent=1.8, limit=5),
    running=fg.Price(value="0.5 + 0.2*q + 0.1*smooth(q, 0.2) + 0.1*integral(x*q)", weight=1.5),
)
crowd = solve("crowd", corridor, steps=10, price_of_anarchy=True)
numbers["anarchy"] = crowd.summary["price_of_anarchy"]
numbers["outflow"] = crowd.outflow(exit="door", population=None)[1].tolist()
ensemble = crowd.run_particles(200, seed=3)
assert ensemble.final.shape == (200, 1) and len(ensemble.times) == 11
assert set(ensemble.exits) == {"", "door"} and (ensemble.entered < ensemble.left).all()
assert len(ensemble.kept) == len(ensemble.weights) == len(ensemble.populations) == 200
assert abs(ensemble.cost - crowd.cost.total) < 5 * ensemble.standard_error
assert ensemble.distance == ensemble.summary["distance"] < 0.5
steady = solve("steady", corridor.replace(horizon=math.inf), tolerance=1e-3)
numbers["steady mass"] = float(np.ravel(steady.integrate("q"))[0])

pair = fg.Problem(
    fg.Box([(0, 1)], 8),
    diffusion=0.2,
    horizon=0.5,
    flow="none",
    players="selfish",
    populations={
        "red": {"initial": "2 - x", "running": fg.Price(lambda x, blue: x * blue)},
        "blue": {
            "initial": "1 + x",
            "flow": fg.GivenFlow(velocity=["0.2*x*(1 - x)"]),
            "running": fg.Price("0.3*red"),
            "boundaries": {"right": "exit"},
        },
    },
)
both = solve("populations", pair)
for name in ("density_red", "value_blue", "control_red", "velocity_blue"):
    numbers[name] = both.evaluate(name, [0.3], 0.2).ravel().tolist()
numbers["meeting"] = both.integrate(integrand="red * blue * (1 + t)", t=[0.5]).tolist()
numbers["blue outflow"] = both.outflow(population="blue")[1].tolist()
solve("later", pair.restarted(0.25, {"red": 1, "blue": "1 + x^2"}))


# The plane, with a user's cost and flow.
class Smoothed(fg.VelocityOperator):
    def apply(self, calculus: fg.Calculus, density):
        assert calculus.integrate(np.ones(calculus.points.shape[1])) > 0
        flow = calculus.velocity(calculus.smooth(density, 0.3), radius=2.0)
        return flow + 0.01 * calculus.gradient(density)

    def transpose(self, calculus, vector):
        own = calculus.smooth(calculus.velocity_transpose(vector, radius=2.0), 0.3)
        return own + 0.01 * calculus.gradient_transpose(vector)


square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
tags = dolfinx.mesh.meshtags(square, 2, np.arange(18, dtype=np.int32), np.full(18, 7, np.int32))
function = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1)))
function.interpolate(lambda x: 1 + x[0])
plane = fg.Problem(
    fg.Mesh(
        mesh=square, periodic=(), refine=0, cell_tags=tags, facet_tags=None, comm=MPI.COMM_WORLD
    ),
    diffusion=0.3,
    horizon=0.2,
    initial=function,
    flow=fg.SelfInduced(operator=Smoothed(), background=["0.1*y", 0]),
    running=fg.Functional(form=lambda q, u, dx: q**2 * ufl.inner(u, u) * dx, weight=0.5),
    terminal=fg.Potential(fg.Region(region="7", value=lambda x, y, t: x * y * t, mass=0.1)),
)
test = fg.check_gradient(problem=plane, strict=True, degree=1, steps=3)
assert test.passed and abs(test.order - 2) < 0.15 and len(test.sizes) == len(test.remainders)
flat = solve("plane", plane, degree=1, steps=3)
numbers["integrals"] = [
    float(flat.integrate("vorticity * y + velocity_x * control_y", t=0.1, region="7")),
    float(flat.integrate(lambda velocity: (velocity**2).sum(axis=0), t=0.1)),
    float(flat.integrate("normal_x*velocity_y - normal_y*velocity_x", t=0.1, boundary=True)),
    float(flat.integrate(lambda normal, q: normal[0] * q, t=0.1, boundary=True)),
]
assert "density" in flat.to_xarray(ugrid=True)

# Meshes from files, rotating fluids, the Earth and the sphere.
Path("square.msh").write_text(
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    "$Nodes\n4\n1 0 0 1\n2 1 0 2\n3 1 1 2\n4 0 1 3\n$EndNodes\n"
    "$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n$EndElements\n"
)
Path("room.wkt").write_text("POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))")
short = {"diffusion": 0.3, "horizon": 0.2}
height = fg.PointData(point_data="z", component=None)
ocean = fg.QuasiGeostrophic(deformation_radius=2, beta=0.1, topography="0.1*x", background=[0, 0])
flattened = fg.Mesh("square.msh", flatten=True, coordinates="plane").refined()
simulate("flattened", fg.Problem(flattened, initial=height, flow=ocean, **short))
room = fg.Mesh("room.wkt", size=0.5, boundaries={"south": "y < 0.01"})
ramp = fg.GridData(np.array([[1, 2], [2, 3]]), x=[0, 1], y=[0, 1])
run = fg.simulate(fg.Problem(room, initial=ramp, flow="none", **short), steps=4)
numbers["polygon"] = float(run.integrate("q", t=0, boundary="south"))
channel = fg.Problem(
    fg.Box([(0, 1), (0, 1)], (3, 3), periodic=("x",), cell="triangle"),
    initial=fg.Curl(velocity=["cos(pi*y)", 0]),
    flow=fg.Rotating(beta=0.5, deformation_radius=2, topography="0.1*y", background=[0.1, 0]),
    boundaries={"top": fg.FreeSlip(), "bottom": "free-slip"},
    control=fg.Control(kind="flux"),
    **short,
)
simulate("channel", channel)
sea = fg.Problem(
    fg.Box([(10, 14), (40, 43)], 3, coordinates="lonlat"),
    diffusion=1e4,
    horizon=1e5,
    initial="1 + 0.1*cos(pi*(x - 10)/4)",
    flow=fg.GivenFlow(velocity=["0.1*sin(pi*(x - 10)/4)", 0]),
)
simulate("lonlat", sea)
globe = fg.Problem(
    fg.Sphere(radius=1, cells=2, cell="quadrilateral", refine=0),
    initial=lambda x, y, z: x * z,
    source=lambda lon, lat: 0.1 * np.sin(np.radians(lat)),
    flow=fg.Rotating(rotation=1),
    control=fg.Control(kind="flux"),
    **short,
)
run = simulate("sphere", globe, degree=2)
numbers["on the sphere"] = float(run.integrate("q * (z + sin(pi*lat/180) * cos(pi*lon/180))", 0.2))
assert isinstance(fg.Sphere(1, 2).refined(), fg.Sphere)

assert len(raises(fg.InputError, lambda: line.replace(diffusion=-1, horizon="x")).problems) == 2
assert raises(fg.NotConverged, lambda: fg.solve(line, steps=4, max_sweeps=1)).solution.sweeps == 1
raises(fg.StorageError, lambda: fg.load("nowhere"))
