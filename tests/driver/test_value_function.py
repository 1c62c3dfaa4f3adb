"""The value function V(q, t), its Hamilton-Jacobi equations, and the link of MFG-2 to MFG-1."""

import numpy as np
import pytest
from problems import IDENTITY_STEPS
from scipy.interpolate import CubicSpline

import femfg as fg
from femfg.verification import hamilton_jacobi
from femfg.verification.hamilton_jacobi import LENGTH, SETTINGS, identities, initial_density
from femfg.verification.report import relative_error

pytestmark = pytest.mark.usefixtures("no_second_look")

X = np.arange(256) * LENGTH / 256
WAVES = 2 * np.pi * np.fft.rfftfreq(len(X), X[1])
MOVING_VORTEX = fg.GivenFlow(vorticity=fg.Gaussian(["1 + 0.6*t"], std=0.8, peak=1.2))


def integral(values):
    return LENGTH * values.mean(axis=-1)


def derivative(values):
    return np.fft.irfft(1j * WAVES * np.fft.rfft(values))


def poisson(values):
    return np.fft.irfft(np.fft.rfft(values) / np.where(WAVES > 0, WAVES**2, np.inf))


def target():
    bump = sum(np.exp(-((X - 2 + image * LENGTH) ** 2) / (2 * 0.9**2)) for image in (-1, 0, 1))
    return 3.8 * bump / integral(bump)


def goal():
    return 0.2 * initial_density([X]) + 0.8 * target()


def periodic_spline(values):
    return CubicSpline([*X, LENGTH], [*values, values[0]], bc_type="periodic")


@pytest.fixture(scope="module")
def problem():
    return hamilton_jacobi.coupled_problem()


@pytest.fixture(scope="module")
def optimum(problem):
    return fg.solve(problem, **SETTINGS)


@pytest.mark.parametrize(
    "changes",
    [
        {"running": fg.KL(gamma=0.2, weight=0.3), "terminal": fg.KL(weight=0.6)},
        {"flow": MOVING_VORTEX},
        {"flow": MOVING_VORTEX, "on": "flow"},
        {"flow": MOVING_VORTEX, "on": "flow", "running": fg.KL(gamma=0.2, weight=0.3)},
    ],
    ids=["mfg-2-kl", "tracers", "mfg-1", "mfg-1-kl"],
)
def test_value_function_solves_its_hamilton_jacobi_equation(problem, changes, monkeypatch):
    """The check ``hamilton-jacobi`` does the same for the problem as it stands."""
    monkeypatch.setitem(SETTINGS, "steps", IDENTITY_STEPS)
    for criterion in identities(problem.replace(**changes), 0.4):
        assert criterion.met, criterion


def test_mfg_1_value_is_linear_in_the_density(problem):
    passive = problem.replace(flow=MOVING_VORTEX, on="flow")
    phi = fg.solve(passive.restarted(0.4), **SETTINGS).value(X, 0.4)
    other = fg.value_function(passive, 0.4, "1 + 0.7*sin(2*pi*x/5)", **SETTINGS)
    assert other == pytest.approx(-integral(phi * (1 + 0.7 * np.sin(2 * np.pi * X / 5))), rel=1e-6)


def test_value_at_the_horizon_is_the_terminal_cost(problem):
    exact = 1.3 * integral((0.9 - target()) ** 2) / 2
    assert fg.value_function(problem, problem.horizon, 0.9) == pytest.approx(exact, rel=1e-6)


def test_the_rest_of_an_optimum_is_optimal(problem, optimum):
    t = optimum.times[40]
    rest = fg.solve(problem.restarted(t, fg.History(optimum, t=t)), **SETTINGS)
    times = np.linspace(t, problem.horizon, 5)
    assert relative_error(rest.density(X, times), optimum.density(X, times)) < 1e-4
    assert relative_error(rest.value(X, times), optimum.value(X, times)) < 1e-4


def test_hamiltonian_is_the_stated_functional(optimum):
    times, reported = optimum.hamiltonian()
    q, alpha = optimum.density(X, times), derivative(optimum.value(X, times))
    kinetic = (alpha**2 / 2 + derivative(poisson(q)) * alpha) * q - 0.4 * alpha * derivative(q)
    running = 0.7 * derivative(poisson(q - goal())) ** 2 / 2
    assert reported == pytest.approx(integral(kinetic - running), rel=1e-3)


def test_hamiltonian_is_constant_to_second_order(problem, optimum):
    coarser = [fg.solve(problem, **SETTINGS | {"steps": steps}) for steps in (25, 50)]
    drift = [np.ptp(solution.hamiltonian()[1]) for solution in (*coarser, optimum)]
    assert -np.diff(np.log2(drift)) == pytest.approx(2, abs=0.15)


def modified_mfg_1(problem, optimum, adjoint):
    """Solve the linear game whose flow and prices, F′(q) − adjoint × T*(qα), are the optimum's."""

    def price(x, t):
        q, alpha = optimum.density(X, t), optimum.control(X, t)[:, 0]
        return periodic_spline(poisson(0.7 * (q - goal()) + adjoint * derivative(q * alpha)))(x[0])

    final = periodic_spline(1.3 * (optimum.density(X, problem.horizon) - target()))
    linear = problem.replace(
        flow=fg.GivenFlow(vorticity=fg.History(optimum)),
        running=fg.Potential(price),
        terminal=fg.Potential(lambda x: final(x[0])),
    )
    return fg.solve(linear, **SETTINGS)


def test_link_theorem(problem, optimum):
    response, times = modified_mfg_1(problem, optimum, adjoint=1), optimum.times[::10]
    assert relative_error(response.density(X, times), optimum.density(X, times)) < 1e-4
    assert relative_error(response.value(X, times), optimum.value(X, times)) < 2e-4


def test_link_theorem_needs_the_adjoint_term(problem, optimum):
    response, times = modified_mfg_1(problem, optimum, adjoint=0), optimum.times[::10]
    assert relative_error(response.density(X, times), optimum.density(X, times)) > 0.01


@pytest.mark.parametrize("t", [2.0, float("nan"), "soon"])
def test_a_start_that_is_not_before_the_horizon_is_refused(problem, t):
    with pytest.raises(fg.InputError, match="start|horizon"):
        fg.value_function(problem, t)
