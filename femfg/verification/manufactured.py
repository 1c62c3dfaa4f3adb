"""A manufactured solution of the coupled MFG-2 system, and the orders that it shows.

q and φ are chosen. These data cancel their residuals in the Fokker–Planck and HJB equations:

    a background velocity w = ∇χ / q, with −Δχ = ∂q/∂t + ∇·[(Tq + ∇φ) q] − DΔq,
    a running potential ∂φ/∂t + ½|∇φ|² + (Tq + w)·∇φ + DΔφ − F′(q) + T*(q∇φ),
    a terminal L2 target q + φ / weight.

F holds a congestion and an energy term, so every coupling of the two equations is tested.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import femfg as fg
from femfg.arrays import Array
from femfg.verification.fourier import Trigonometric
from femfg.verification.meshes import even_points, scattered_torus
from femfg.verification.report import Report, convergence, relative_error

PERIODS, DIFFUSION, HORIZON = (3.0, 2.6), 0.3, 0.8
CONGESTION, ENERGY, TERMINAL = 0.4, 0.7, 0.6
_ENERGY_GOAL = 1.3

type TimeProfile = Callable[[float], tuple[float, float]]
"""Gives the phase s of the solution, which is linear in it, and ds/dt."""


def linear_profile(t: float) -> tuple[float, float]:
    """The midpoint rule is exact for a solution that is linear in t, so the error is in space."""
    return t / HORIZON, 1 / HORIZON


def oscillating_profile(t: float) -> tuple[float, float]:
    return np.sin(3.7 * t) ** 2, 3.7 * np.sin(7.4 * t)


class Manufactured:
    """The exact q and φ, and the problem that they solve. Points have shape (2, count)."""

    def __init__(self, profile: TimeProfile) -> None:
        self._profile, self._fourier = profile, Trigonometric(PERIODS, degree=2)
        x, y = 2 * np.pi * self._fourier.nodes / np.reshape(PERIODS, (2, 1, 1))
        self._q = 2.5 + 0.9 * np.sin(x) + 0.6 * np.cos(x + y), 0.8 * np.cos(y) - 0.7 * np.sin(x)
        self._phi = 0.2 * np.cos(x - y) + 0.15 * np.sin(y), 0.25 * np.cos(x) - 0.1 * np.cos(x - y)

    def _state(self, t: float) -> tuple[Array, Array, Array, Array]:
        """Return q, φ and their rates of change."""
        (s, rate), (q, dq), (phi, dphi) = self._profile(t), self._q, self._phi
        return q + s * dq, phi + s * dphi, rate * dq, rate * dphi

    def density(self, x: Array, t: float) -> Array:
        return self._fourier.at(self._state(t)[0], x)

    def value(self, x: Array, t: float) -> Array:
        return self._fourier.at(self._state(t)[1], x)

    def _background(self, x: Array, t: float) -> Array:
        fourier, (q, phi, q_rate, _) = self._fourier, self._state(t)
        flux = (fourier.velocity(q) + fourier.grad(phi)) * q - DIFFUSION * fourier.grad(q)
        values = fourier.at(
            np.array([*fourier.grad(fourier.poisson(q_rate + fourier.div(flux))), q]), x
        )
        return np.asarray(values[:2] / values[2])

    def _potential(self, x: Array, t: float) -> Array:
        fourier, (q, phi, _, phi_rate) = self._fourier, self._state(t)
        alpha = fourier.grad(phi)
        hamiltonian = (alpha * (alpha / 2 + fourier.velocity(q))).sum(axis=0)
        price = CONGESTION * q + fourier.velocity_transpose(
            ENERGY * fourier.velocity(q) - q * alpha
        )
        rest = phi_rate + hamiltonian + DIFFUSION * fourier.div(alpha) - price
        values = fourier.at(np.array([*alpha, rest]), x)
        return np.asarray(values[2] + (self._background(x, t) * values[:2]).sum(axis=0))

    def problem(self, domain: fg.Box | fg.Mesh) -> fg.Problem:
        background = [
            lambda x, t: self._background(x, t)[0],
            lambda x, t: self._background(x, t)[1],
        ]
        return fg.Problem(
            domain,
            diffusion=DIFFUSION,
            horizon=HORIZON,
            initial=lambda x: self.density(x, 0.0),
            target=lambda x: self.density(x, HORIZON) + self.value(x, HORIZON) / TERMINAL,
            flow=fg.SelfInduced(background=background),
            running=[
                fg.Congestion(weight=CONGESTION),
                # A constant goal induces no flow on a torus.
                fg.Energy(weight=ENERGY, target=_ENERGY_GOAL),
                fg.Potential(self._potential),
            ],
            terminal=fg.L2(weight=TERMINAL),
        )

    def errors(self, solutions: Sequence[fg.Solution]) -> dict[str, list[float]]:
        """Return the relative L2 errors over space and five times. Collective."""
        points = even_points([(0, period) for period in PERIODS], 97)
        errors: dict[str, list[float]] = {"density": [], "value": []}
        for solution in solutions:
            times = solution.times[:: (len(solution.times) - 1) // 4]
            for name, found in errors.items():
                exact = np.array([getattr(self, name)(points.T, t) for t in times])
                found.append(relative_error(solution.evaluate(name, points, times), exact))
        return errors


def _solve(problem: fg.Problem, **settings: Any) -> fg.Solution:
    return fg.solve(problem, tolerance=1e-8, max_sweeps=100, **settings)


def order_in_space(degree: int) -> Report:
    exact, levels = Manufactured(linear_profile), (12, 24, 48)
    problems = [exact.problem(scattered_torus(PERIODS, count)) for count in levels]
    solutions = [_solve(problem, degree=degree, steps=4, grading=0) for problem in problems]
    return convergence("points a side", levels, exact.errors(solutions), degree + 1)


def order_in_time() -> Report:
    exact, levels = Manufactured(oscillating_profile), (12, 24, 48)
    problem = exact.problem(scattered_torus(PERIODS, 8))
    solutions = [_solve(problem, degree=4, steps=steps) for steps in levels]
    return convergence("steps", levels, exact.errors(solutions), 2)
