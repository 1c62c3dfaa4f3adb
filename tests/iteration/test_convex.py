"""The convex method against closed forms and independent solvers."""

import json
import tomllib

import numpy as np
import pytest
from problems import EXPECTED, MESHES, ROOT, solve_case

import femfg as fg
from femfg.case.reading import read_case

DATA = ROOT / "tests/data/transport"
TOTALS = tomllib.loads((DATA / "expected.toml").read_text())
LINE = fg.Box([(-4, 5)], 18)


def solve_file(name, *overrides, **options):
    case = read_case(str(DATA / f"{name}.toml"), list(overrides))
    return fg.solve(case.problem, **vars(case.settings), **options)


def error(name, solution):
    return abs(solution.cost.total / TOTALS[name]["total"] - 1)


def moved(domain=LINE, **changes):
    """A Gaussian of mass 1.5 and standard deviation 0.7 goes from −0.5 to 1.2, in a time of 1.3."""
    ends = {
        "initial": fg.Gaussian([-0.5], std=0.7, mass=1.5),
        "target": fg.Gaussian([1.2], std=0.7, mass=1.5),
        "terminal": fg.Exact(),
    }
    return fg.Problem(domain, **{"diffusion": 0, "horizon": 1.3, "flow": "none"} | ends | changes)


@pytest.fixture(scope="module")
def boxes():
    return solve_file("boxes")


@pytest.mark.parametrize("name", ["spreading", "capped", "ring"])
def test_a_case_meets_its_total_within_the_bounds(name):
    fewer = ["domain.cells=8", "discretization.degree=4", "discretization.steps=20"]
    solution = solve_file(name, *[*fewer, "solver.tolerance=0.03"] * (name == "ring"))
    assert error(name, solution) < TOTALS[name]["tolerance"]
    assert solution.summary["method"] == "convex" and not solution.warnings
    assert solution.summary["mass_drift"] < 1e-10 and solution.summary["min_density"] >= 0
    low, high = solution.problem.domain.data.bounds.T
    points = np.random.default_rng(3).uniform(low, high, (2000, len(low)))
    density = solution.density(points, [0, 0.013, 0.5, 0.97, 1])
    assert density.min() >= 0 and (name != "capped" or density.max() < 1 + 1e-12)


def test_boxes_follow_their_map(boxes):
    assert error("boxes", boxes) * boxes.cost.total < boxes.summary["duality_gap"] < 1e-4
    x = np.linspace(0, 1, 1001)
    assert abs(boxes.density(x, 0.5) - (abs(x - 0.5) < 0.15) / 0.3).mean() < 0.08
    inside = np.linspace(0.38, 0.62, 9)
    np.testing.assert_allclose(boxes.control(inside, 0.5)[:, 0], (inside + 0.1) / 1.5, rtol=0.01)
    rise = np.diff(boxes.value([0.4, 0.6], 0.5))
    assert rise == pytest.approx((0.7**2 - 0.5**2) / 3, rel=0.01)


def test_particles_follow_the_map(boxes):
    ensemble = boxes.run_particles(400)
    start, end = ensemble.trajectories[0, :, 0], ensemble.trajectories[-1, :, 0]
    assert abs(end - (2 * start + 0.1)).mean() < 0.004


@pytest.mark.parametrize("name", ["boxes", "capped"])
def test_the_error_falls_under_refinement(name):
    sizes = [(f"domain.cells={n}", f"discretization.steps={n}") for n in (8, 16, 32)]
    first, second, third = (error(name, solve_file(name, *size)) for size in sizes)
    assert first > 2 * second > 4 * third


@pytest.mark.parametrize("seed", range(4))
def test_random_transport_on_a_line_is_that_of_the_quantiles(seed):
    random = np.random.default_rng(seed)
    length, horizon, mass, mobility = 10 ** random.uniform(-2, 2, 4)
    x, levels = (np.arange(100_000) + 0.5) / 1e5, (np.arange(20_000) + 0.5) / 2e4
    ends, quantiles = {}, []
    for key in ("initial", "target"):
        (a, b), (v, w) = random.uniform(0.2, 0.8, 2), random.uniform(0.08, 0.2, 2)
        shape = f"maximum(1 - ((x - {a})/{v})**2, 0) + 0.5*(abs(x - {b}) < {w})"
        ends[key] = {
            "value": shape.replace("maximum", "max").replace("(x", f"(x/{length}"),
            "mass": mass,
        }
        total = np.cumsum(np.maximum(1 - ((x - a) / v) ** 2, 0) + 0.5 * (abs(x - b) < w))
        quantiles.append(length * x[np.searchsorted(total / total[-1], levels)])
    problem = moved(
        fg.Box([(0, length)], 30), horizon=horizon, control={"mobility": mobility}, **ends
    )
    solution = fg.solve(problem, steps=24)
    cost = mass * np.mean((quantiles[1] - quantiles[0]) ** 2) / (2 * horizon * mobility)
    assert solution.cost.total == pytest.approx(cost, rel=5e-3)
    assert solution.density(length * x[::50], solution.times).min() >= 0


SLOPE = {"terminal": fg.Potential("-0.9*x"), "target": None}
BIRTHS = fg.Gaussian([0.3], std=0.7, mass=0.4)
INFLOW = {"kind": "inflow", "flux": 0.6}
CLOSED_FORMS = {
    "wind": ({"flow": {"velocity": ["0.8*t"]}}, 1.5 * (1.7 - 0.4 * 1.3**2) ** 2 / 2.6),
    "mobility": ({"control": {"mobility": "1 + t"}}, 1.5 * 1.7**2 / (2.6 + 1.3**2)),
    "discount": ({"discount": 0.9}, 1.5 * 1.7**2 * 0.45 / np.expm1(0.9 * 1.3)),
    "cubic": ({"control": {"exponent": 3}}, 1.5 * 1.7**3 / 3 / 1.3**2),
    "sesqui": ({"control": {"exponent": 1.5}}, 1.5 * 1.7**1.5 / 1.5 / 1.3**0.5),
    "limit": (SLOPE | {"control": {"limit": 0.8}}, 1.5 * (0.32 * 1.3 - 0.9 * (1.04 - 0.5))),
    "inflow": (
        SLOPE | {"initial": 0, "boundaries": {"left": INFLOW}},
        0.6 * (4.68 - 0.405 * 0.845),
    ),
    "source": (
        SLOPE | {"source": BIRTHS},
        1.5 * (0.45 - 0.405 * 1.3) - 0.4 * (0.27 * 1.3 + 0.405 * 1.3**2 / 2),
    ),
    # The mean stops where its speed is what the KL cost's slope asks for.
    "kl": ({"terminal": fg.KL(weight=2)}, 1.5 * 1.7**2 / 2 / (1.3 + 0.49 / 2)),
    # The crowd stays at the cap, and so its half-width is (1 + t)/2.
    "sinking cap": (
        {
            "initial": "2*(abs(x) < 0.5)",
            "cap": "2/(1 + t)",
            "terminal": None,
            "domain": fg.Box([(-2, 2)], 32),
        },
        1.3 / 12,
    ),
    "round the circle": (
        {
            "domain": fg.Torus([(-4, 5)], 18),
            "target": fg.Gaussian([4.9], std=0.2, mass=1.5),
            "initial": fg.Gaussian([-3.2], std=0.2, mass=1.5),
        },
        1.5 * 0.81 / 2.6,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    changes, cost = CLOSED_FORMS[name]
    found = fg.solve(moved(**changes), steps=24).cost
    assert abs(found.total - cost) < 2e-3 * found.scale


@pytest.mark.parametrize("name", ["tracer-1d-l2", "tracer-1d-kl"])
def test_it_agrees_with_independent_solvers_under_diffusion(name):
    solution = solve_case(name, solver={"method": "convex"}, discretization={"steps": 30})
    assert solution.cost.total == pytest.approx(EXPECTED[name]["total"], rel=2e-3)


def test_a_blob_in_a_turning_flow_on_curved_triangles():
    """Seen from the turning frame, it moves straight from (0.3, 0) to (0, 0.3)."""
    problem = moved(
        fg.Mesh(MESHES / "disc.msh"),
        flow={"velocity": ["-y*pi/2.6", "x*pi/2.6"]},
        initial=fg.Gaussian((0.3, 0), std=0.15, mass=1),
        target=fg.Gaussian((-0.3, 0), std=0.15, mass=1),
    )
    solution = fg.solve(problem, degree=2, steps=12, tolerance=0.1)
    assert solution.cost.total == pytest.approx(0.18 / 2.6, rel=1e-2)


@pytest.mark.parametrize("name", ["bridge", "jump"])
def test_hard_exact_targets(name):
    solution = solve_file(name, 'solver.method="convex"', "discretization.steps=40")
    assert error(name, solution) < TOTALS[name]["tolerance"]


def test_auto_falls_back():
    solution = solve_file("jump", "domain.cells=20", "discretization.steps=16")
    assert solution.history[0]["method"] != solution.summary["method"] == "convex"
    assert error("jump", solution) < 0.01


def test_a_run_is_stored_resumed_and_estimated(command, workplace):
    small = "--set domain.cells=24 --set discretization.steps=20"
    assert command(f"solve {DATA}/capped.toml -o run {small} --set solver.max_sweeps=2")[0] == 3
    with pytest.raises(fg.InputError, match="cap"):
        fg.resume("run", problem=fg.load("run").problem.replace(cap=1.5))
    assert command("resume run --set solver.max_sweeps=100")[0] == 0
    assert fg.load("run").problem.cap.value == 1
    assert command(f"solve {DATA}/capped.toml -o estimate {small} --estimate-error")[0] == 0
    summary = json.loads((workplace / "estimate/summary.json").read_text())
    assert 0.5 < summary["error"]["total"] / abs(summary["cost"]["total"] - 13 / 6) < 2


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({"cap": "0.5 + (x > 0.4)"}, {}, "cap: is 0.5 at x = .* the initial density"),
        ({"cap": "0.5 + (x < 0.4)"}, {}, "cap: is 0.5 at x = .* the exact target"),
        ({"cap": "1 - 0.9*sin(pi*t/1.3)"}, {}, "cap: holds a mass of only"),
        ({"cap": -1}, {}, "cap: .*negative"),
        ({"diffusion": -1}, {}, "diffusion: "),
        ({"flow": "self"}, {}, "diffusion: .*own flow.*small diffusion"),
        ({"running": fg.Price("q")}, {}, "diffusion: .*convex.*small diffusion"),
        ({"running": fg.Price("-q"), "players": "selfish"}, {}, "price that falls"),
        ({"decay": 40, "terminal": None}, {}, "so fast a decay in 8 time steps"),
        (
            {"diffusion": 0.1, "cap": 2, "terminal": None, "boundaries": {"left": "exit"}},
            {"degree": 1},
            "exit under diffusion with degree 1",
        ),
        ({"flow": "self", "diffusion": 0.1, "cap": 2}, {}, "cap: .*own flow"),
        ({"running": lambda q, dx: -(q**2) * dx}, {}, "diffusion: .*convex"),
        ({}, {"method": "newton"}, 'method: "newton"'),
        ({"flow": "self", "diffusion": 0.1}, {"method": "convex"}, 'method: "convex".*own flow'),
        ({"domain": fg.Torus([(-4, 5)], 18)}, {"backend": "spectral"}, '"fem"'),
    ],
)
def test_refusals(changes, settings, words):
    with pytest.raises(fg.InputError, match=words):
        fg.solve(moved(**changes), steps=8, monotone=False, **settings)


def test_a_target_in_another_piece_is_refused():
    ends = {"initial": {"value": "x < 2.5", "mass": 1}, "target": {"value": "x > 2.5", "mass": 1}}
    with pytest.raises(fg.InputError, match="pieces of the mesh that do not touch"):
        fg.solve(
            moved(fg.Mesh(ROOT / "tests/data/meshes/two_pieces.vtu"), **ends), degree=1, steps=2
        )


def test_warnings_name_blurred_edges_long_steps_and_a_broken_cap():
    settings = ('solver.method="convex"', "solver.tolerance=0.1", "discretization.steps=4")
    said = " ".join(solve_file("jump", "model.diffusion=0.02", *settings).warnings)
    assert "blur the exact target" in said and "Each time step takes" in said
    squeezed = fg.simulate(moved(cap=0.9, terminal=None), "-x", steps=20)
    assert "does not heed the cap" in " ".join(squeezed.warnings)


def test_a_target_out_of_reach_does_not_converge():
    problem = moved(fg.Box([(-4, 5)], 9), control={"limit": 0.5})
    with pytest.raises(fg.NotConverged, match="stalled.*out of reach"):
        fg.solve(problem, steps=4, degree=2)
