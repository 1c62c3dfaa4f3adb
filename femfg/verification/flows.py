"""Uncontrolled flows that are known in closed form. They fix the sign and the walls of T."""

from __future__ import annotations

import numpy as np

import femfg as fg
from femfg.arrays import Array
from femfg.verification.meshes import even_points, ring
from femfg.verification.report import Criterion, Report, close, relative_error

ACCURACY = 1e-4


def _errors(
    solution: fg.Solution, points: Array, density: Array, velocity: Array, label: str = ""
) -> list[Criterion]:
    """Compare the final state with the exact one. ``velocity`` is (dim, points)."""
    end, exact = solution.times[-1], {"density": density, "velocity": velocity.T}
    errors = {
        name: relative_error(solution.evaluate(name, points, end), exact[name]) for name in exact
    }
    return [Criterion(name + label, error, ACCURACY) for name, error in errors.items()]


def steady_burgers() -> Report:
    """Between walls at ±10 with D = ½, q = sech² x is steady in its flow u = −tanh x."""
    problem = fg.Problem(fg.Box([(-10, 10)], 120), diffusion=0.5, horizon=2, initial=fg.Sech2([0]))
    solution, x = fg.solve(problem, steps=20, tolerance=1e-6), even_points([(-10, 10)], 1001)
    return Report(_errors(solution, x, np.cosh(x[:, 0]) ** -2, -np.tanh(x.T)))


def signed_burgers() -> Report:
    """With θ = 1 + ½ e^{−Dt} cos x, the Cole-Hopf solution is u = −2Dθ′/θ and q = −u′."""
    diffusion, horizon = 0.3, 1.5

    def exact(x: Array, t: float) -> tuple[Array, Array]:
        height = 0.5 * np.exp(-diffusion * t)
        theta, size = 1 + height * np.cos(x), 2 * diffusion * height
        return -size * (np.cos(x[0]) + height) / theta[0] ** 2, size * np.sin(x) / theta

    problem = fg.Problem(
        fg.Torus([(0, 2 * np.pi)], 48),
        diffusion=diffusion,
        horizon=horizon,
        initial=fg.Signed(lambda x: exact(x, 0)[0]),
    )
    solution, x = fg.solve(problem, steps=100, tolerance=1e-6), even_points([(0, 2 * np.pi)], 501)
    return Report(_errors(solution, x, *exact(x.T, horizon)))


def taylor_green() -> Report:
    """q = A e^{−2Dt} sin x sin y has ψ = q/2, so it only decays."""
    diffusion, horizon, height = 0.2, 1.5, 1.7
    box = [(0, 2 * np.pi)] * 2
    problem = fg.Problem(
        fg.Torus(box, 12),
        diffusion=diffusion,
        horizon=horizon,
        initial=fg.Signed(f"{height} * sin(x) * sin(y)"),
    )
    solution, points = fg.simulate(problem, degree=4, steps=50), even_points(box, 61)
    (x, y), left = points.T, height * np.exp(-2 * diffusion * horizon)
    velocity = left / 2 * np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
    return Report(_errors(solution, points, left * np.sin(x) * np.sin(y), velocity))


def vortex_in_disc() -> Report:
    """Its image drives a small core at radius r anticlockwise, at the rate Γ / 2π(R² − r²)."""
    circulation, radius, wall, horizon = 1.5, 0.45, 1.2, 0.6
    problem = fg.Problem(
        ring(0, wall, 0.1),
        diffusion=0.004,
        horizon=horizon,
        initial=fg.Gaussian([radius, 0], std=0.12, mass=circulation),
    )
    solution = fg.simulate(problem, steps=40, grading=0)
    points = even_points([(-wall, wall)] * 2, 120)
    points = points[np.hypot(*points.T) < 0.99 * wall]
    x, y = np.average(points, axis=0, weights=solution.density(points, horizon))
    rate = circulation / (2 * np.pi * (wall**2 - radius**2))
    return Report(
        [
            close("angular velocity", np.arctan2(y, x) / horizon, rate, 1e-3),
            close("radius of the orbit", np.hypot(x, y), radius, 1e-3),
        ]
    )


def annulus() -> Report:
    """q = 1 round an island of radius a and circulation Γ has u_θ = (r² − a² + Γ/π) / 2r."""
    island, wall, criteria = 0.6, 1.4, []
    domain, points = ring(island, wall, 0.07), even_points([(-wall, wall)] * 2, 60)
    points = points[abs(np.hypot(*points.T) - (island + wall) / 2) < 0.499 * (wall - island)]
    (x, y), square = points.T, (points**2).sum(axis=1)
    for circulation in (0.0, 0.8):
        given = {"island1": circulation} if circulation else None
        problem = fg.Problem(domain, diffusion=0.1, horizon=0.3, initial=1, circulation=given)
        solution = fg.solve(problem, steps=4, tolerance=1e-5)
        velocity = (square - island**2 + circulation / np.pi) / (2 * square) * np.array([-y, x])
        label = f", circulation {circulation:g}"
        criteria += _errors(solution, points, np.ones(len(x)), velocity, label)
    return Report(criteria)
