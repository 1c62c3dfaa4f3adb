"""Controlled problems with no flow whose optimum is known in closed form."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import i0

import femfg as fg
from femfg.verification.meshes import even_points
from femfg.verification.report import Criterion, Report, close, relative_error

ACCURACY = 1e-4


def _variance(solution: fg.Solution, half_width: float, t: float) -> float:
    x = even_points([(-half_width, half_width)], 2000)[:, 0]
    q = solution.density(x, t)
    return float(np.average((x - np.average(x, weights=q)) ** 2, weights=q))


def linear_quadratic() -> Report:
    """With the running potential x²/2, φ = −½ x² tanh(T − t) − D log cosh(T − t)."""
    diffusion, horizon, variance = 0.05, 1.0, 0.1
    problem = fg.Problem(
        fg.Box([(-3, 3)], 60),
        diffusion=diffusion,
        horizon=horizon,
        flow="none",
        initial=fg.Gaussian([0], std=math.sqrt(variance), mass=1),
        running=fg.Potential("x**2 / 2"),
    )
    solution = fg.solve(problem, steps=200, tolerance=1e-6)
    tanh, cosh = math.tanh(horizon), math.cosh(horizon)
    cost = variance * tanh / 2 + diffusion * math.log(cosh)
    spread, x = variance / cosh**2 + 2 * diffusion * tanh, np.linspace(-1, 1, 201)
    return Report(
        [
            close("cost", solution.cost.total, cost, ACCURACY),
            close("final variance", _variance(solution, 3, horizon), spread, ACCURACY),
            Criterion("control", relative_error(solution.control(x, 0)[:, 0], -tanh * x), ACCURACY),
        ]
    )


def bessel() -> Report:
    """With S = sin 2πx and the price V + log q, q = e^{2S}/I₀(2) and φ = S + (T − t) log I₀(2)."""
    horizon, norm = 0.5, float(i0(2))
    problem = fg.Problem(
        fg.Torus([(0, 1)], 32),
        diffusion=0.5,
        horizon=horizon,
        flow="none",
        initial=f"exp(2*sin(2*pi*x)) / {norm!r}",
        running=[
            # The price of the entropy is 1 + log q.
            fg.Potential("2*pi**2 * (cos(2*pi*x)**2 - sin(2*pi*x)) - 2*sin(2*pi*x) - 1"),
            fg.Entropy(),
        ],
        terminal=fg.Potential("-sin(2*pi*x)"),
    )
    solution = fg.solve(problem, steps=40, tolerance=1e-6)
    x, t = even_points([(0, 1)], 401)[:, 0], np.linspace(0, horizon, 5)
    wave = np.tile(np.sin(2 * np.pi * x), (len(t), 1))
    density, value = np.exp(2 * wave) / norm, wave + (horizon - t[:, None]) * math.log(norm)
    return Report(
        [
            Criterion("density", relative_error(solution.density(x, t), density), ACCURACY),
            Criterion("value", relative_error(solution.value(x, t), value), ACCURACY),
        ]
    )


def bridge() -> Report:
    """Between two Gaussians the optimal coupling is Gaussian, here for 2DT = 1."""
    (start, first), (end, last) = (-1, 0.25), (1, 0.5)
    problem = fg.Problem(
        fg.Box([(-6, 6)], 60),
        diffusion=0.5,
        horizon=1,
        flow="none",
        initial=fg.Gaussian([start], std=math.sqrt(first), mass=1),
        target=fg.Gaussian([end], std=math.sqrt(last), mass=1),
        terminal=fg.Exact(),
    )
    solution = fg.solve(problem, steps=200, tolerance=1e-4)
    covariance = (math.sqrt(4 * first * last + 1) - 1) / 2
    travel = (end - start) ** 2 + first + last - 2 * covariance
    cost = (travel - 1 - math.log(last - covariance**2 / first)) / 2
    midway = (first + last + 2 * covariance + 1) / 4
    return Report(
        [
            close("cost", solution.cost.total, cost, ACCURACY),
            close("variance at t = 1/2", _variance(solution, 6, 0.5), midway, ACCURACY),
        ]
    )
