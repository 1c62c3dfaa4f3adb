"""A manufactured solution for two selfish crowds with congestion, who leave by opposite exits.

Each crowd's q and φ are products of a polynomial in x, a cosine in y and a linear function of t,
so the midpoint rule is exact. They satisfy the boundary conditions, and the Fokker–Planck and HJB
equations with

    a source       ∂q/∂t + ∇·(q m ∇φ) − DΔq + decay × q,
    a potential    ∂φ/∂t + ½ m |∇φ|² + DΔφ − decay × φ − price,

where the mobility m falls with both densities, and the couplings have no potential.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

import femfg as fg
from femfg.arrays import Array
from femfg.verification.meshes import even_points, scattered_box
from femfg.verification.report import Report, convergence, relative_error

SIDES, HORIZON, DECAY, MOBILITY = (1.3, 0.9), 0.7, 6.0, 1.4


class Product(NamedTuple):
    """``across``(x / width) × (1 + ``wave`` cos(πy / length)) × (1 + ``growth`` t)."""

    across: Polynomial
    wave: float
    growth: float

    def __call__(self, x: Array, t: float) -> Array:
        return self.parts(x, t)[0]

    def parts(self, x: Array, t: float) -> tuple[Array, Array, Array, Array]:
        """Return it, its rate of change, its gradient and its Laplacian."""
        a, da, dda = (self.across.deriv(n)(x[0] / SIDES[0]) / SIDES[0] ** n for n in range(3))
        k, now = np.pi / SIDES[1], 1 + self.growth * t
        b, db = 1 + self.wave * np.cos(k * x[1]), -self.wave * k * np.sin(k * x[1])
        laplacian = dda * b - a * k**2 * (b - 1)
        return now * a * b, self.growth * a * b, now * np.array([da * b, a * db]), now * laplacian


class Crowd(NamedTuple):
    density: Product
    value: Product
    diffusion: float
    exit: str
    prices: tuple[float, float]
    """What it pays for each unit of the two densities."""


def _crowd(s: Polynomial, exit: str, *numbers: float) -> Crowd:
    """``s`` runs from 0 at the wall to 1 at the exit."""
    height, diffusion, wave, red, blue = numbers
    density, value = height * (1 - s**6) * (1 + 0.3 * s**2), -0.5 + 0.3 * s**2 - 0.05 * s**5
    return Crowd(
        Product(density, wave, -0.4), Product(value, 0.1, 0.5), diffusion, exit, (red, blue)
    )


CROWDS = {
    "red": _crowd(Polynomial([0, 1]), "right", 1.2, 0.25, 0.3, 0.2, 0.7),
    "blue": _crowd(Polynomial([1, -1]), "left", 0.7, 0.18, -0.4, -0.3, 0.4),
}


def _table(crowd: Crowd) -> dict[str, object]:
    def terms(x: Array, t: float) -> tuple[Array, Array]:
        each = [other.density.parts(x, t) for other in CROWDS.values()]
        congestion = 1 + sum(parts[0] for parts in each)
        m, m_gradient = (
            MOBILITY / congestion,
            -MOBILITY / congestion**2 * sum(parts[2] for parts in each),
        )
        q, q_rate, q_gradient, q_laplacian = crowd.density.parts(x, t)
        phi, phi_rate, gradient, laplacian = crowd.value.parts(x, t)
        advection = ((m * q_gradient + q * m_gradient) * gradient).sum(axis=0) + q * m * laplacian
        hjb_terms = m * (gradient**2).sum(axis=0) / 2 + crowd.diffusion * laplacian - DECAY * phi
        price = sum(rate * parts[0] for rate, parts in zip(crowd.prices, each, strict=True))
        return (
            q_rate + advection - crowd.diffusion * q_laplacian + DECAY * q,
            phi_rate + hjb_terms - price,
        )

    return {
        "diffusion": crowd.diffusion,
        "initial": lambda x: crowd.density(x, 0),
        "source": lambda x, t: terms(x, t)[0],
        "boundaries": {crowd.exit: fg.Exit(lambda x, t: -crowd.value(x, t))},
        "running": [
            fg.Price("{} * red + {} * blue".format(*crowd.prices)),
            fg.Potential(lambda x, t: terms(x, t)[1]),
        ],
        "terminal": fg.Potential(lambda x: -crowd.value(x, HORIZON)),
    }


def order_with_exits(degree: int, levels: tuple[int, ...] = (12, 24, 48)) -> Report:
    points, errors = even_points([(0, side) for side in SIDES], 173), dict[str, list[float]]()
    solution = None
    for count in levels:
        problem = fg.Problem(
            scattered_box(SIDES, count, boundaries={"left": "x == 0", "right": "x > 1.299999"}),
            horizon=HORIZON,
            flow="none",
            players="selfish",
            decay=DECAY,
            control={"mobility": f"{MOBILITY} / (1 + red + blue)"},
            populations={name: _table(crowd) for name, crowd in CROWDS.items()},
        )
        settings = {"steps": 4, "grading": 0, "damped_steps": 0, "method": "anderson"}
        solution = fg.solve(problem, start=solution, degree=degree, tolerance=1e-5, **settings)  # type: ignore[arg-type]
        for name, crowd in CROWDS.items():
            for field in ("density", "value"):
                exact = np.array([getattr(crowd, field)(points.T, t) for t in solution.times])
                found = solution.evaluate(f"{field}_{name}", points, solution.times)
                errors.setdefault(f"{field}_{name}", []).append(relative_error(found, exact))
    return convergence("points a side", levels, errors, degree + 1)
