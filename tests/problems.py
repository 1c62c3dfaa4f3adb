"""Small problems and shortcuts that several test files share."""

import tomllib
from pathlib import Path

from mpi4py import MPI

import femfg as fg
from femfg.discretization.game import Game
from femfg.problem.settings import Settings
from femfg.problem.tables import from_tables

ROOT = Path(__file__).parent.parent
MESHES = ROOT / "meshes"
EXPECTED = tomllib.loads((ROOT / "tests/data/expected.toml").read_text())
GAMES = ROOT / "tests/data/games"
GAMES_EXPECTED = tomllib.loads((GAMES / "expected.toml").read_text())
IDENTITY_STEPS = 40
"""Enough time steps for the Hamilton-Jacobi identities to hold within their limits."""
FEWER_POINTS = 200_000
"""For `densities._MOST_POINTS`, whose millions cost more than a solve on a coarse 2D mesh."""


def case(name, folder=ROOT / "femfg/cases", **tables):
    """Return a built-in case's problem and its settings as keywords, with some keys changed."""
    read = tomllib.loads((folder / f"{name}.toml").read_text())
    for table, changes in tables.items():
        read[table] = changes if "mesh" in changes else read.get(table, {}) | changes
    problem, settings = from_tables(read, MPI.COMM_WORLD)
    return problem, vars(settings)


def game_case(name, **tables):
    return case(name, GAMES, **tables)


def solve_case(name, strict=True, **tables):
    problem, settings = case(name, **tables)
    return fg.solve(problem, strict=strict, **settings)


def assert_meets(solution, name):
    expected = EXPECTED[name]
    _assert_costs(solution, expected)
    assert abs(solution.summary["mass"] - expected["mass"]) < 1e-5 * expected["mass"]
    assert solution.summary["mass_drift"] < 1e-10


def assert_meets_game(solution, name):
    _assert_costs(solution, expected := GAMES_EXPECTED[name])
    for key, wanted in expected.items():
        if key.startswith(("density", "value")):
            found = solution.evaluate(key, expected["points"], solution.times[-1] / 2)
            assert abs(found - wanted).max() < 0.01 * max(map(abs, wanted)), key
        elif key.startswith(("final_mass", "ergodic")):
            assert abs(solution.summary[key] - wanted) < 2e-4, key


def _assert_costs(solution, expected):
    scale = sum(abs(expected[part]) for part in ("control", "running", "terminal"))
    assert abs(solution.cost.total - expected["total"]) < 2e-4 * scale
    for part in ("control", "running", "terminal"):
        assert abs(getattr(solution.cost, part) - expected[part]) < 1e-3 * scale


def small(domain=None, **changes):
    """A mild MFG-2 problem that fits any domain, by default a coarse torus."""
    domain = domain or fg.Torus([(0, 4), (0, 3)], (6, 5))
    low, size = domain.probe.bounds[:, 0], domain.probe.bounds @ [-1, 1]
    length = float(size.min())
    arguments = {
        "diffusion": 0.07 * length**2,
        "horizon": 0.8,
        "initial": fg.Gaussian(low + 0.35 * size, std=0.25 * length, peak=1.3),
        "target": fg.Gaussian(low + 0.6 * size, std=0.25 * length, peak=1.3),
        "running": fg.Energy(gamma=0.2, weight=0.7),
        "terminal": fg.L2(weight=0.2 * length**2),
    }
    return fg.Problem(domain, **arguments | changes)


def game(problem, **settings):
    return Game(problem, Settings(**settings), MPI.COMM_WORLD)


def solve_waves():
    """A quick 2D solution whose initial density and target are formulas, to draw."""
    problem = fg.Problem(
        fg.Torus([(0, 4), (-1, 2)], cells=(4, 3)),
        diffusion=0.7,
        horizon=0.6,
        initial="2 + sin(pi*x/2) * cos(2*pi*y/3)",
        target="2 + cos(pi*x/2)",
        terminal=fg.L2(),
    )
    return fg.solve(problem, degree=3, steps=8)


def on_a_line(domain=None, **changes):
    """A small crowd with no flow and no costs, on the unit interval by default."""
    arguments = {"diffusion": 0.1, "horizon": 1, "flow": "none", "initial": "1 + 0.5*cos(pi*x)"}
    return fg.Problem(domain or fg.Box([(0, 1)], 16), **arguments | changes)
