"""The monotone scheme against closed forms with no diffusion."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

import femfg as fg
from femfg.verification.meshes import even_points, scattered_box
from femfg.verification.report import Criterion, Report, close, convergence, relative_error

SIDES, HORIZON, MOBILITY, WEIGHT = (1.3, 0.9), 0.7, 1.4, 0.8
GOALS = np.array([[0.3, 0.25], [0.95, 0.6]])


def order_at_a_kink(levels: tuple[int, ...] = (16, 32, 64)) -> Report:
    """Each agent heads for the nearer of two goals, so φ has a kink between them.

    By the Hopf–Lax formula, φ is minus the terminal cost over 1 + mobility × weight × (T − t).
    """
    squares = ", ".join(f"(x - {a})^2 + (y - {b})^2" for a, b in GOALS)
    x = even_points([(0, side) for side in SIDES], 300)
    terminal = WEIGHT / 2 * ((x[:, None] - GOALS) ** 2).sum(axis=2).min(axis=1)
    value = -terminal / (1 + MOBILITY * WEIGHT * HORIZON)
    errors: dict[str, list[float]] = {"value": [], "cost": []}
    for count in levels:
        problem = fg.Problem(
            scattered_box(SIDES, count),
            diffusion=0,
            horizon=HORIZON,
            flow="none",
            initial=1 / math.prod(SIDES),
            control={"mobility": MOBILITY},
            terminal=fg.Potential(f"min({squares}) / 2", weight=WEIGHT),
        )
        solution = fg.solve(problem, monotone=True, steps=count)
        errors["value"].append(relative_error(solution.value(x, 0), value))
        errors["cost"].append(abs(solution.cost.total / value.mean() + 1))
    return convergence("cells and steps", levels, errors, 1)


def ergodic_without_noise() -> Report:
    """The game of Almulla, Ferreira and Gomes: q = exp(sin 2πx) / I₀(1), and nobody moves."""
    problem = fg.Problem(
        fg.Torus([(0, 1)], 400),
        diffusion=0,
        horizon=math.inf,
        flow="none",
        players="selfish",
        initial=1,
        running=fg.Price("log(q) - sin(2*pi*x)"),
    )
    solution, x = fg.solve(problem, monotone=True), even_points([(0, 1)], 64)
    exact = np.exp(np.sin(2 * np.pi * x[:, 0])) / special.i0(1)
    constant = solution.summary["ergodic_constant"]
    return Report(
        [
            close("ergodic constant", constant, -math.log(special.i0(1)), 1e-4),
            Criterion("density", relative_error(solution.density(x), exact), 1e-4),
        ]
    )
