"""Integrals, distances, nodal values and exports, against closed forms."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
import xarray as xr
from problems import MESHES
from runs import tiny

import femfg as fg

D, TIMES = 0.15, np.array([0, 0.4, 1])
DECAY = np.exp(-2 * D * TIMES)
"""Taylor and Green's vortex ψ = sin x sin y, q = 2ψ, keeps its shape and decays like this."""
VORTEX = f"""
import numpy as np, femfg as fg
vortex = fg.Problem(
    fg.Torus([(0, 2 * np.pi)] * 2, 5),
    diffusion={D},
    horizon=1,
    initial=fg.Parts("2 + sin(x)*sin(y)", "2 - sin(x)*sin(y)"),
)
def numbers(run):
    energy = run.integrate(lambda velocity: (velocity**2).sum(axis=0) / 2, {TIMES.tolist()})
    return [energy.tolist(), run.integrate("q^2 / 2", {TIMES.tolist()}).tolist()]
"""
ON_RANKS = """
import json
from mpi4py import MPI
run, stored = fg.simulate(vortex, degree=4, steps=40), fg.load("run")
function = run.to_dolfinx("velocity", 1)
found = {
    "numbers": [numbers(run), numbers(stored)],
    "distance": [run.distance(other, t=1) for other in (stored, fg.load("run", MPI.COMM_SELF))],
    "grid": run.to_xarray("stream", 1, shape=4).stream.values.tolist(),
    "speed": MPI.COMM_WORLD.allreduce(abs(function.x.array).max(), MPI.MAX),
}
run.plot(minus=stored, t=1, path="difference.png", dpi=30)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
exec(VORTEX, SCRIPT := {})
numbers = SCRIPT["numbers"]


@pytest.fixture(scope="module")
def vortex():
    return fg.simulate(SCRIPT["vortex"], degree=4, steps=40)


def still(domain, initial, degree=2, **more):
    problem = fg.Problem(
        domain, diffusion=0.3, horizon=1, initial=initial, **{"flow": "none"} | more
    )
    return fg.simulate(problem, degree=degree, steps=4, strict=False)


@pytest.fixture(scope="module")
def ring():
    return still(fg.Mesh(MESHES / "annulus.msh"), "9 + x", flow=fg.GivenFlow(velocity=["-y", "x"]))


def test_the_vortex_s_energy_and_enstrophy_on_any_ranks(vortex, workplace, mpirun, monkeypatch):
    exact = np.outer([np.pi**2, 2 * np.pi**2], DECAY**2)
    spectral = fg.simulate(SCRIPT["vortex"], backend="spectral", modes=16, steps=40)
    assert numbers(vortex) == pytest.approx(exact, rel=5e-5)
    assert numbers(spectral) == pytest.approx(exact, rel=5e-5)
    vortex.save("run")
    assert numbers(fg.load("run")) == numbers(vortex)
    monkeypatch.setenv("FEMFG_RENDERER", "matplotlib")
    done = mpirun(2, "-c", VORTEX + ON_RANKS)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    np.testing.assert_allclose(found["numbers"], [numbers(vortex)] * 2, rtol=1e-9)
    assert max(found["distance"]) < 1e-8 and found["speed"] == pytest.approx(DECAY[-1], rel=0.01)
    np.testing.assert_allclose(found["grid"], vortex.to_xarray(t=1, shape=4).stream, atol=1e-9)


def test_names_in_formulas_and_functions(vortex):
    assert vortex.integrate("positive").shape == vortex.times.shape
    assert vortex.integrate("density_negative * t", 0.5) == pytest.approx(4 * np.pi**2)
    assert vortex.integrate("velocity_x * sin(x) * cos(y)", 0) == pytest.approx(np.pi**2, rel=1e-4)
    assert vortex.integrate(lambda x, y, k=3: k * x * (y > 0), 0) == pytest.approx(12 * np.pi**3)


def test_regions_and_boundaries_obey_the_divergence_theorem():
    run = still(fg.Mesh(MESHES / "islands.msh"), 1, 1)
    flux = run.integrate("x*normal_x + 2*y*normal_y", 0, boundary=True)
    assert flux == pytest.approx(3 * run.integrate(1, 0), rel=1e-12)
    mesh = run.problem.domain.data
    for name, cells in mesh.regions.items():
        assert run.integrate("q", 0, region=name) == pytest.approx(mesh.sizes[cells].sum())
    box = still(fg.Box([(1, 3), (0, 5)], 2), "x*y")
    assert box.integrate(lambda q, normal: q * normal[0], 0, boundary="left") == pytest.approx(
        -12.5
    )
    line = still(fg.Box([(1, 3)], 2), "x^2")
    assert line.integrate("q * normal_x", 0, boundary=True) == pytest.approx(8)


def test_on_the_earth_lengths_are_metres_and_places_degrees():
    box = fg.Box([(10, 50), (30, 60)], 6, coordinates="lonlat")
    run, radius = still(box, "y", flow=fg.GivenFlow(velocity=[0, 1e-3])), 6_371_000
    assert run.integrate("normal_y", 0, boundary="top") == pytest.approx(
        radius * np.radians(40) / 2, rel=1e-4
    )
    area = radius**2 * np.radians(40) * (np.sqrt(3) - 1) / 2
    assert run.integrate("q / y", 0) == pytest.approx(area, rel=1e-4)
    data = run.to_xarray(t=0, shape=(5, 4)).isel(time=0)
    assert data.x.standard_name == "longitude" and data.y.values.tolist() == [30, 40, 50, 60]
    np.testing.assert_allclose(data.density, data.y.broadcast_like(data.density), rtol=1e-3)
    np.testing.assert_allclose(data.velocity_y, 1e-3, rtol=1e-3)
    assert still(box, data.density).distance(run, t=0) < 0.01 * np.sqrt(area)
    assert still(box, run.to_dolfinx("density", 0)).distance(run, t=0) < 0.01 * np.sqrt(area)


def test_the_distance_between_two_meshes():
    one = still(fg.Box([(0, 2), (0, 1)], 3), "3 + x*y")
    other = still(fg.Box([(0, 2), (0, 1)], (4, 5), cell="triangle"), 3, 1)
    assert one.distance(other, t=0) == other.distance(one, t=0) == pytest.approx(np.sqrt(8 / 9))
    with pytest.raises(fg.InputError, match="different domains"):
        other.distance(still(fg.Box([(0, 4), (0, 1)], (6, 1)), 3, 1))
    with pytest.raises(fg.InputError, match="1D"):
        one.distance(still(fg.Box([(0, 2)], 3), 1))


def test_nodal_values_and_dolfinx_functions(vortex):
    points, psi = vortex.nodal("stream", TIMES)
    assert points.shape == (400, 2)
    np.testing.assert_allclose(psi, np.outer(DECAY, np.sin(points).prod(axis=1)), atol=5e-4)
    assert vortex.nodal("velocity", 0)[1].shape == (400, 2)
    q, u = (vortex.to_dolfinx(name, 0) for name in ("vorticity", "velocity"))
    form = dolfinx.fem.form(q * ufl.curl(u) * ufl.dx)
    assert MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form)) == pytest.approx(
        4 * np.pi**2, rel=2e-3
    )


def test_an_export_has_the_values_of_evaluate_and_is_a_field(ring, command):
    ring.save("run")
    assert command("export run --shape 41 37") == (0, "run/fields.nc\n")
    with xr.open_dataset("run/fields.nc") as data:
        assert data.density.dims == ("time", "y", "x") and data.density.shape == (5, 37, 41)
        points = np.stack(np.meshgrid(data.x, data.y), axis=-1)
        assert data.density.isnull().any() and "CF" in data.Conventions
        np.testing.assert_array_equal(data.density, ring.density(points, data.time))
        np.testing.assert_array_equal(data.velocity_y, ring.velocity(points, data.time)[..., 1])
    again = still(ring.problem.domain, {"file": "run/fields.nc", "variable": "density"})
    assert again.distance(ring, t=0) < 0.005 * np.sqrt(ring.integrate("q^2", 0))


def test_a_ugrid_export_is_a_mesh_with_point_data(ring, command):
    ring.save("run")
    assert command("export run -o mesh.nc --ugrid -t 0 -f density")[0] == 0
    again = still(fg.Mesh("mesh.nc"), fg.PointData("density"), 1)
    assert again.integrate("(q - 9 - x)^2", 0) < 1e-12
    assert again.integrate(1, 0) == pytest.approx(ring.integrate(1, 0), rel=2e-3)


def test_a_run_goes_on_from_an_exported_density_that_dips_below_zero(workplace):
    first = fg.simulate(tiny(initial=fg.Gaussian([0], std=0.6, peak=1)), steps=4, strict=False)
    density = first.to_xarray(t=0).density
    assert density.min() < -1e-9 and density.x[-1] < 5
    fg.solve(tiny(initial=density), steps=10, max_sweeps=1, strict=False, output="run")
    assert fg.resume("run", max_sweeps=99).distance(first, t=0) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.integrate("densty"), "integrand: unknown name.*'density'.*velocity_x"),
        (lambda s: s.integrate("normal_x"), "unknown name"),
        (lambda s: s.integrate(lambda rho: rho), "unknown parameter 'rho'.*density"),
        (lambda s: s.integrate(np.square), "must be a formula"),
        (lambda s: s.integrate(lambda velocity: velocity), "one real number per point"),
        (lambda s: s.integrate("log(x)"), "not finite at x = -"),
        (lambda s: s.integrate("q", region="sea"), "region: .*no region 'sea'"),
        (lambda s: s.integrate("q", boundary="outr"), "boundary: .*Did you mean 'outer'"),
        (lambda s: s.integrate("q", 2), "outside the horizon"),
        (lambda s: s.distance(s, "value"), "no field 'value'.*density"),
        (lambda s: s.nodal("speed"), "no field 'speed'.*velocity"),
        (lambda s: s.to_dolfinx("density", [0, 1]), "one time"),
        (lambda s: s.to_xarray(["density", "psi"]), "no field 'psi'.*velocity"),
        (lambda s: s.to_xarray(shape=10**7), "needs .* GB"),
        (lambda s: s.to_xarray(shape=9, ugrid=True), "takes no shape"),
    ],
)
def test_bad_input_lists_what_is_there(ring, call, message):
    with pytest.raises(fg.InputError, match=message):
        call(ring)


def test_a_stored_control_is_replayed_within_its_horizon(workplace):
    solved = fg.solve(tiny(), steps=10, output="a run")
    assert fg.simulate(tiny(), "a run", steps=10).distance(solved, t=1) < 0.02
    with pytest.raises(fg.InputError, match="control: that solution runs from t = 0 to 1"):
        fg.simulate(tiny(horizon=3), solved)
