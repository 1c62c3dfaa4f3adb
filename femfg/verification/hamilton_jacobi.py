"""The functional Hamilton-Jacobi identities, from differences of the value function V(q, t)."""

from __future__ import annotations

from typing import Any

import numpy as np

import femfg as fg
from femfg.arrays import Array
from femfg.verification.meshes import even_points
from femfg.verification.report import Criterion, Report, close, convergence

LENGTH = 5.0
SETTINGS: dict[str, Any] = {"steps": 100, "tolerance": 1e-7}
_INCREMENT = 0.002


def initial_density(x: Array) -> Array:
    return np.asarray(0.6 * np.exp(np.cos(2 * np.pi * x[0] / LENGTH)))


def coupled_problem() -> fg.Problem:
    """Return a small MFG-2 problem with no symmetry."""
    return fg.Problem(
        fg.Torus([(0, LENGTH)], 24),
        diffusion=0.4,
        horizon=1.5,
        initial=initial_density,
        target=fg.Gaussian([2], std=0.9, mass=3.8),
        running=fg.Energy(gamma=0.2, weight=0.7),
        terminal=fg.L2(weight=1.3),
    )


def identities(problem: fg.Problem, t: float) -> list[Criterion]:
    """Test δV/δq = −φ and ∂V/∂t = H at (`initial_density`, t). Collective."""

    def direction(x: Array) -> Array:
        # Its mean is not zero, so the constant in φ is tested too.
        return np.asarray(0.3 + np.sin(2 * np.pi * x[0] / LENGTH + 0.4))

    def value(dt: float, dq: float) -> float:
        def density(x: Array) -> Array:
            return initial_density(x) + dq * direction(x)

        return fg.value_function(problem, t + dt, density, start=solution, **SETTINGS)

    solution = fg.solve(problem.restarted(t, initial_density), **SETTINGS)
    x = even_points([(0, LENGTH)], 480)
    derivative = -LENGTH * float(np.mean(solution.value(x, t) * direction(x.T)))
    middles, hamiltonian = solution.hamiltonian()
    at_start = np.polynomial.Polynomial.fit(middles[:2], hamiltonian[:2], 1)(t)
    by_density = (value(0, _INCREMENT) - value(0, -_INCREMENT)) / (2 * _INCREMENT)
    by_time = (value(_INCREMENT, 0) - value(-_INCREMENT, 0)) / (2 * _INCREMENT)
    return [
        close("dV/dq against -phi", by_density, derivative, 1e-4),
        # In an unsteady flow H may pass through zero, so its largest size is the scale.
        Criterion("dV/dt against H", by_time, 1e-3 * abs(hamiltonian).max(), float(at_start)),
    ]


def hamilton_jacobi() -> Report:
    """Along an MFG-2 optimum, H is also constant in time to O(Δt²)."""
    problem, levels = coupled_problem(), (25, 50, 100)
    paths = [fg.solve(problem, steps=steps, tolerance=1e-7).hamiltonian()[1] for steps in levels]
    drift = [float(np.ptp(path) / abs(path.mean())) for path in paths]
    report = convergence("steps", levels, {"drift of H": drift}, 2)
    return Report(report.criteria + identities(problem, 0.4), report.table)
