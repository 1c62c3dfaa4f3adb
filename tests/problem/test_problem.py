"""Checks of input, shapes, and the round trip through tables."""

import functools

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import game, on_a_line, small

import femfg as fg
from femfg.problem.settings import Settings
from femfg.problem.tables import KEYS, from_tables, to_tables

LINE = fg.Torus([(0, 3)], 8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusion": -1}, "diffusion: must be"),
        ({"horizon": "long"}, "horizon: must be a finite number"),
        ({"horizon": float("nan")}, "horizon: must be a finite number"),
        ({"initial": "sin(x) - 0.5"}, "initial: a density must not be negative"),
        ({"initial": "log(x - 1)"}, "initial: is not finite at x = "),
        ({"initial": 0}, "initial: is zero"),
        ({"target": fg.Sech2((1,))}, "target.center: has 1 coordinates, but the domain is 2D"),
        ({"target": None}, "running: the cost 'energy' needs a target"),
        ({"target": "x > 1", "terminal": fg.KL()}, "terminal.floor: the KL target is zero"),
        ({"initial": fg.Signed("sin(x)"), "terminal": fg.KL()}, "terminal: a KL cost needs"),
        ({"running": fg.Exact()}, "terminal condition only"),
        ({"running": {"kind": "enrgy"}}, "Did you mean 'energy'"),
        ({"running": {"kind": "l2", "wieght": 2}}, "running.wieght: unknown key. Did you mean"),
        ({"on": "flow"}, "need a given vorticity"),
        ({"flow": {"velocity": [1]}}, "flow.velocity: has 1 components"),
        ({"flow": fg.QuasiGeostrophic(beta=1)}, "flow.beta: needs a 2D domain with walls"),
        ({"circulation": {"rock": 1}}, "no island 'rock'"),
        ({"start": 2}, "start: must be before the horizon"),
    ],
)
def test_a_fault_names_its_key(changes, message):
    with pytest.raises(fg.InputError, match=message):
        small(**changes)


def test_all_faults_are_listed_together():
    with pytest.raises(fg.InputError) as caught:
        small(diffusion=-1, horizon=None, initial=-1, terminal={"kind": "l3"})
    keys = [line.split(":")[0] for line in caught.value.problems]
    assert sorted(keys) == ["diffusion", "horizon", "initial", "terminal.kind"]


def test_a_period_needs_three_cells():
    with pytest.raises(fg.InputError, match="cells: the period in y needs 3 cells or more, not 2"):
        fg.Torus([(0, 1), (0, 1)], (3, 2))


def test_an_exact_target_needs_the_initial_mass():
    with pytest.raises(fg.InputError, match=r"initial mass 6, but it has 4\.5"):
        fg.solve(small(LINE, initial=2, target=1.5, terminal=fg.Exact()))


def test_the_spectral_backend_refuses_walls():
    with pytest.raises(fg.InputError, match="walls in y"):
        fg.solve(small(fg.Box([(0, 1), (0, 1)], 4, periodic="x")), backend="spectral")


def test_a_run_too_large_for_memory_is_refused_with_the_estimate():
    with pytest.raises(fg.InputError, match=r"needs about [\d,.]+ GB"):
        fg.solve(small(fg.Torus([(0, 1), (0, 1)], 100_000)))


@pytest.fixture(scope="module")
def grid():
    return game(small(fg.Torus([(0, 3)], 40))).grid


@given(center=st.floats(-20, 20), width=st.floats(0.2, 9))
def test_images_add_up_to_the_mass_on_the_line(grid, center, width):
    gaussian = fg.Gaussian([center], std=width, peak=1.5).sample(grid, 0)
    assert grid.integrate(gaussian) == pytest.approx(1.5 * width * np.sqrt(2 * np.pi), rel=1e-9)
    assert grid.integrate(fg.Sech2([center], sigma=1 / width).sample(grid, 0)) == pytest.approx(
        2 * width, rel=1e-9
    )


def test_a_narrow_gaussian_has_a_logarithm_where_it_underflows(grid):
    distance = abs((grid.points[0] + 0.5) % 3 - 1.5)
    log = fg.Gaussian([1], std=0.01).log(grid, 0)
    np.testing.assert_allclose(log, -0.5 * (distance / 0.01) ** 2, rtol=1e-9, atol=1e-9)


def test_tables_round_trip():
    problem = small(
        flow=fg.QuasiGeostrophic(deformation_radius=2, background=["sin(t)", 0]),
        initial=fg.Parts([1, "sin(pi*x/2)^2"], fg.Sech2((1, 1), sigma=2, mass=1)),
        running=[fg.Tracking(fg.Gaussian(("t", 1), std=1)), fg.Congestion(exponent=3, weight=2)],
    )
    again, settings = from_tables(to_tables(problem, Settings(steps=7)), MPI.COMM_WORLD)
    assert settings == Settings(steps=7)
    assert vars(again) == vars(problem)


WORDS = st.sampled_from(
    [
        *("shape", "kind", "center", "std", "sech2", "gaussian", "l2", "kl", "exact", "potential"),
        *("value", "velocity", "vorticity", "signed", "positive", "region", "file", "x", "self"),
        *("weight", "mass", "1/x"),
    ]
)
JUNK = st.recursive(
    st.one_of(st.booleans(), st.integers(-3, 9), st.floats(), WORDS),
    lambda inner: st.one_of(st.lists(inner, max_size=3), st.dictionaries(WORDS, inner, max_size=3)),
    max_leaves=6,
)


@given(key=st.sampled_from([(table, key) for table in KEYS for key in KEYS[table]]), value=JUNK)
def test_any_value_is_taken_or_refused_by_key(key, value):
    tables = to_tables(small(LINE), Settings())
    tables[key[0]][key[1]] = value
    try:
        problem, _ = from_tables(tables, MPI.COMM_WORLD)
    except fg.InputError as error:
        assert all(line.split(".")[0] in KEYS for line in error.problems)
    else:
        assert problem.diffusion > 0 and problem.duration > 0


def test_a_speck_is_judged_on_the_real_mesh():
    speck = "abs(x - 0.5011) < 2e-4"
    assert game(small(fg.Box([(0, 1)], 4000), initial=speck)).mass == pytest.approx(4e-4, rel=1e-2)
    with pytest.raises(fg.InputError, match="initial: is zero at every quadrature point"):
        game(small(fg.Box([(0, 1)], 4), initial=speck))


def test_a_list_as_a_diffusion_or_a_mobility_is_a_sum_and_says_so():
    def run(diffusion, mobility):
        changes = {"diffusion": diffusion, "control": {"mobility": mobility}}
        return fg.solve(on_a_line(terminal=fg.Potential("x"), **changes), steps=6)

    listed, summed = run([0.1, 0.3], [1, 0]), run(0.4, 1)
    assert listed.cost.total == pytest.approx(summed.cost.total) and not summed.warnings
    for key, warning in zip(("diffusion", "mobility"), listed.warnings, strict=True):
        assert key in warning and "matrix" in warning
    for key, arguments in {"diffusion": ([[0.1, 0], [0, 0.3]], 1), "mobility": (1, [[1]])}.items():
        with pytest.raises(fg.InputError, match=f"{key}: .* matrix"):
            run(*arguments)


def test_nested_lists_are_flattened_or_refused():
    def nested(depth):
        return functools.reduce(lambda inner, _: [inner, 1], range(depth), 1)

    assert fg.simulate(on_a_line(initial=nested(40)), steps=2).summary["mass"] == pytest.approx(41)
    with pytest.raises(fg.InputError, match="initial: .* nested"):
        on_a_line(initial=nested(2000))


def test_named_populations_in_a_rotating_flow_blame_the_flow():
    with pytest.raises(fg.InputError, match=r"^flow: beta"):
        on_a_line(
            fg.Box([(0, 1)] * 2, 3), flow=fg.Rotating(beta=0.3), populations={"a": {}, "b": {}}
        )


def test_a_quasi_geostrophic_sphere_takes_a_rotation():
    """With q = 2Ωz/radius + z, ψ = z/2 on the unit sphere."""
    flow = {"kind": "quasi-geostrophic", "rotation": 0.3}
    problem = on_a_line(fg.Sphere(1, 3), flow=flow, initial="1.6*z", control={"kind": "flux"})
    stream = fg.simulate(problem, steps=2).evaluate("stream", [(0, 0, 1), (0, 0, -1)], 0)
    assert stream[0] - stream[1] == pytest.approx(1, rel=1e-3)
