"""Each row of the table of extensions in docs/contributing.md, written outside the package.

The start is 1 + ε cos x. Up to a relative ε², its wave obeys a linear-quadratic problem, which
`wave` solves by Riccati's equation.
"""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import femfg as fg
from femfg.discretization.interface import Frozen
from femfg.iteration.iterate import Iterate
from femfg.iteration.solver import Solver
from femfg.mesh.formats import detect
from femfg.mesh.raw import RawMesh
from femfg.problem.checks import checked, number
from femfg.problem.fields.plain import Constant
from femfg.problem.flows import Flow
from femfg.problem.terms import Term, dot

EPSILON, D, HORIZON, STIFFNESS = 0.01, 0.3, 1.2, 1.7
METHODS = ["anderson", "descent", "newton", "mu-search", "convex"]
OPTIONS = {"steps": 24, "tolerance": 1e-4, "saddle_test": "never"}


def wave(stiffness=STIFFNESS, mobility=1.0, diffusion=D):
    """Return the cost and the final amplitude, under a running cost whose F″ is ``stiffness``."""
    exact = {"rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    gain = solve_ivp(
        lambda _, p: 2 * diffusion * p + mobility * p**2 - stiffness, (HORIZON, 0), [0], **exact
    ).sol
    decay = solve_ivp(
        lambda t, a: -(diffusion + mobility * gain(t)) * a, (0, HORIZON), [1], **exact
    )
    return np.pi / 2 * EPSILON**2 * gain(0)[0], EPSILON * decay.y[0, -1]


def ripple(domain=None, **changes):
    arguments = {"diffusion": D, "horizon": HORIZON, "flow": "none"}
    arguments |= {"initial": f"1 + {EPSILON}*cos(x)", "running": fg.Tracking(1, weight=STIFFNESS)}
    return fg.Problem(domain or fg.Torus([(0, 2 * np.pi)], 8), **arguments | changes)


def assert_is_wave(solution, at=0.0, **theory):
    cost, amplitude = wave(**theory)
    assert solution.cost.total == pytest.approx(cost, rel=2e-3)
    crest, trough = solution.density([at, at + np.pi], HORIZON)
    assert (crest - trough) / 2 == pytest.approx(amplitude, rel=1e-2)


class Catenary(Term):
    kind = "catenary"
    convex = True

    def integrand(self, at):
        return np.cosh(at.density - 1) - 1


class Crowding(Term):
    def integrand(self, at):
        return at.density * at.mean_field(at.density)


class Nimble(fg.Control):
    """The mobility 4, stated by its best response."""

    def cost(self, a, m):
        return dot(a, a) / 8

    def best_response(self, p, m):
        return 4 * p


class Relativistic(fg.Control):
    """Its speed stays under 1."""

    def cost(self, a, m):
        return 1 - np.sqrt(1 - dot(a, a))

    def hamiltonian(self, p, m):
        return np.sqrt(1 + dot(p, p)) - 1


class Wind(Flow):
    kind = "wind"
    speed: float = checked(number)

    @property
    def drift(self):
        return (Constant(self.speed),)


class DiffusionAlongX(Term):
    def integrand(self, at):
        return sum(part.density_gradient[0] * part.value_gradient[0] for part in at.parts)


class Switching(Term):
    to: str

    def integrand(self, at):
        gain = at.population(self.to).parts[0].value - at.parts[0].value
        return -at.density * gain


class Leak(Term):
    boundary = "right"

    def integrand(self, at):
        return at.density * at.parts[0].value


class Picard(Solver):
    """It moves the frozen data half way to those of their best response."""

    def state_of(self, response):
        return response.frozen.vector

    def _begin(self, state, guess):
        responses = self.system.best_responses
        frozen = responses.at_rest() if state is None else Frozen(responses.blank().shapes, state)
        response = responses.sweep(frozen, 1e-7, guess)
        self._found = found = responses.assess(response)
        self.current = Iterate(response, found.cost, found.residual, self.system.stage)
        self.mismatch = found.mismatch

    def _step(self):
        response = self.current.response
        self._begin(self.state_of(response) + self._found.change.vector / 2, response)
        yield from ()
        return True


@pytest.mark.parametrize("method", METHODS)
def test_a_cost(method):
    problem = ripple(running={"kind": "catenary", "weight": STIFFNESS})
    assert_is_wave(fg.solve(problem, method=method, **OPTIONS))


@pytest.mark.parametrize("method", ["anderson", "newton"])
@pytest.mark.parametrize(("players", "stiffness"), [("selfish", 0.6), ("cooperative", 1.2)])
def test_selfish_players_hold_the_mean_field_of_a_cost(method, players, stiffness):
    solution = fg.solve(
        ripple(running=Crowding(weight=0.6), players=players), method=method, **OPTIONS
    )
    crest, trough = solution.density([0, np.pi], HORIZON)
    assert (crest - trough) / 2 == pytest.approx(wave(stiffness)[1], rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("control", "mobility"), [(Nimble, 4.0), (Relativistic, 1.0)])
def test_a_control(method, control, mobility):
    problem = ripple(control=control())
    assert_is_wave(fg.solve(problem, method=method, **OPTIONS), mobility=mobility)


def test_a_control_far_from_quadratic():
    # Far from the walls ∇φ = 2, so the speed is 2/√5.
    problem = ripple(
        fg.Box([(-9, 11)], 40),
        initial=fg.Gaussian([0], std=0.7, mass=1),
        running=None,
        terminal=fg.Potential("-2*x"),
        control=Relativistic(),
    )
    solution = fg.solve(problem, steps=20, particles=200)
    effort = HORIZON * (1 - 5**-0.5)
    np.testing.assert_allclose(solution.cost, [effort, 0, -4 * HORIZON / 5**0.5], atol=1e-5)
    assert solution.particles.summary["control_cost"] == pytest.approx(effort, rel=1e-4)
    assert fg.simulate(problem, solution, steps=20).cost == pytest.approx(solution.cost, abs=1e-4)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"cost": Nimble.cost}, "by its Hamiltonian, but .* by its cost"),
        ({"hamiltonian": Relativistic.hamiltonian}, "by its Hamiltonian, but .* by its cost"),
        ({"cost": Nimble.cost, "best_response": lambda _, p, m: 3 * p}, "by its cost"),
        ({"hamiltonian": lambda _, p, m: max(dot(p, p), 1)}, "Faulty raised .* numpy.where"),
    ],
)
def test_a_control_that_contradicts_itself_is_refused(methods, words):
    with pytest.raises(fg.InputError, match=words):
        fg.solve(ripple(control=type("Faulty", (fg.Control,), methods)()), steps=4)


@pytest.mark.parametrize("method", METHODS)
def test_a_flow(method):
    solution = fg.solve(ripple(flow={"kind": "wind", "speed": 0.5}), method=method, **OPTIONS)
    assert_is_wave(solution, at=0.5 * HORIZON)


@pytest.mark.parametrize("method", METHODS)
def test_a_term_of_the_dynamics(method):
    terms = [fg.Tracking(1, weight=STIFFNESS), DiffusionAlongX(weight=0.4)]
    problem = ripple(fg.Torus([(0, 2 * np.pi), (0, 1)], (6, 3)), running=terms)
    solution = fg.solve(problem, method=method, **OPTIONS | {"steps": 16})
    assert solution.cost.total == pytest.approx(wave(diffusion=D + 0.4)[0], rel=3e-3)


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_term_that_joins_populations(method):
    # Agents leave a at the rate 0.8, and b pays 1 for each. Both pay for the ripple of their sum.
    shared = fg.Price("(a + b - 1)^2 / (2 * (a + b))", weight=STIFFNESS)
    populations = {
        "a": {
            "initial": f"0.7 + {0.7 * EPSILON}*cos(x)",
            "running": [shared, Switching("b", weight=0.8)],
        },
        "b": {"initial": f"0.3 + {0.3 * EPSILON}*cos(x)", "running": [shared, fg.Potential(1e-4)]},
    }
    solution = fg.solve(ripple(populations=populations), method=method, **OPTIONS)
    stay = 0.7 * (1 - np.exp(-0.8 * HORIZON)) / 0.8
    wanted = wave()[0] + 1e-4 * 2 * np.pi * (HORIZON - stay)
    assert solution.cost.total == pytest.approx(wanted, rel=5e-4)
    left = 2 * np.pi * 0.7 * np.exp(-0.8 * HORIZON)
    assert solution.summary["final_mass_a"] == pytest.approx(left, rel=5e-4)
    assert solution.summary["mass_drift"] < 1e-6


def test_a_term_on_a_boundary():
    # The slowest mode under the Robin condition D q′ = −0.5 q.
    k = brentq(lambda k: D * k * np.tan(k) - 0.5, 0, 1.5)
    terms = [Leak(weight=0.5), fg.Congestion()]
    problem = ripple(fg.Box([(0, 1)], 6), initial=f"cos({k}*x)", running=terms)
    mass = fg.simulate(problem, steps=40).summary["final_mass"]
    assert mass == pytest.approx(np.sin(k) / k * np.exp(-D * k**2 * HORIZON), rel=1e-4)
    assert fg.check_gradient(problem, steps=6)
    costs = [fg.solve(problem, method=method, **OPTIONS).cost.total for method in METHODS[:3]]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-6)
    with pytest.raises(fg.InputError, match='"convex" cannot serve Leak'):
        fg.solve(problem, steps=4, method="convex")
    with pytest.raises(fg.InputError, match="cannot follow the term Leak"):
        fg.solve(problem, steps=4, particles=10)


def test_a_method(workplace):
    assert_is_wave(fg.solve(ripple(), method=Picard, output="run", **OPTIONS))
    assert fg.load("run").summary["method"] == f"{__name__}.Picard"
    assert_is_wave(fg.resume("run", tolerance=1e-5))
    with pytest.raises(fg.InputError, match='Picard" marches in time'):
        fg.solve(ripple(horizon=np.inf), method=Picard)
    with pytest.raises(fg.InputError, match="no subclass elsewhere.Picard of Solver"):
        fg.solve(ripple(), method="elsewhere.Picard")


def test_a_mesh_format(workplace, monkeypatch):
    def read_strip(path):
        length, count = json.loads(path.read_text())
        points = [(x, y) for x in np.linspace(0, length, count + 1) for y in (0, 1)]
        return RawMesh(np.array(points), [("quad", 2 * np.arange(count)[:, None] + [0, 2, 3, 1])])

    monkeypatch.setitem(detect.READERS, ".strip", read_strip)
    (workplace / "a.strip").write_text(json.dumps([2 * np.pi, 8]))
    fg.solve(ripple(fg.Mesh("a.strip")), output="run", **OPTIONS)
    monkeypatch.delitem(detect.READERS, ".strip")
    assert fg.resume("run", tolerance=1e-5).cost.total == pytest.approx(wave()[0], rel=2e-3)


class Lopsided(fg.Tracking):
    def integrand(self, at):
        return (at.density - 1) ** 2


class Reversed(fg.GivenFlow):
    @property
    def drift(self):
        return (Constant(-self.velocity[0].value),)


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        ({"control": Nimble()}, {"control": fg.Control()}),
        ({"running": Lopsided(1)}, {"running": fg.Tracking(1)}),
        ({"flow": Reversed(velocity=[0.5])}, {"flow": fg.GivenFlow(velocity=[0.5])}),
    ],
    ids=["control", "cost", "flow"],
)
def test_a_stored_run_is_not_taken_for_a_built_in_one(workplace, own, built_in):
    first = fg.solve(ripple(**own), output="run", steps=6, tolerance=1e-4)
    stored, (part,) = fg.load("run"), own.values()
    assert stored.problem is None and "[cost" not in (workplace / "run/case.toml").read_text()
    assert stored.summary["extensions"] == [f"{__name__}.{type(part).__name__}"]
    with pytest.raises(fg.InputError, match="it is not the one that this run solves"):
        fg.resume("run", ripple(**built_in), tolerance=1e-5)
    with pytest.raises(fg.InputError, match="stored without its problem"):
        stored.run_particles(10)
    again = fg.resume("run", ripple(**own), tolerance=1e-5)
    assert again.cost.total == pytest.approx(first.cost.total, rel=1e-4)


def test_a_built_in_kind_cannot_be_replaced():
    with pytest.raises(fg.InputError, match="'l2' belongs to a class of femfg's own"):
        type("Mine", (Term,), {"kind": "l2"})
