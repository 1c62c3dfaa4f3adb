"""Rotating fluids that are known in closed form. They fix the signs of β and of the wind."""

from __future__ import annotations

import numpy as np

import femfg as fg
from femfg.verification.meshes import even_points, ring
from femfg.verification.report import Criterion, Report, relative_error

ACCURACY = 1e-4


def at_rest() -> Report:
    """Neither βy nor a seamount diffuses, so nothing starts to move round an island."""
    flow = fg.Rotating(beta=1.3, deformation_radius=2, topography="exp(-(x - 2)^2 - y^2)")
    problem = fg.Problem(ring(1, 3, 0.5), diffusion=0.05, horizon=10, initial=0, flow=flow)
    speeds = fg.simulate(problem, steps=10).velocity(even_points([(-3, 3)] * 2, 30), 10)
    return Report([Criterion("top speed", float(np.nanmax(abs(speeds))), 1e-14)])


def rossby_wave() -> Report:
    """q = A e^(−(Dκ² + r) t) cos(kx + ly − ωt), with ω = −βk / (κ² + 1/R²), at any amplitude."""
    beta, radius, diffusion, drag, horizon, waves = 1.7, 1.4, 0.03, 0.08, 2.5, np.array([1.0, -2])
    box, square = [(0, 2 * np.pi), (0, np.pi)], waves @ waves
    problem = fg.Problem(
        fg.Torus(box, (12, 12)),
        diffusion=diffusion,
        decay=drag,
        horizon=horizon,
        flow=fg.Rotating(beta=beta, deformation_radius=radius),
        initial=lambda x: 0.6 * np.cos(waves @ x),
    )
    points, frequency = even_points(box, 41), -beta * waves[0] / (square + radius**-2)
    height = 0.6 * np.exp(-(diffusion * square + drag) * horizon)
    exact = height * np.cos(points @ waves - frequency * horizon)
    found = fg.simulate(problem, steps=60, degree=4).density(points, horizon)
    return Report([Criterion("vorticity", relative_error(found, exact), ACCURACY)])


def stommel_munk() -> Report:
    """A weak wind W sin ky drives ψ = X(x) sin ky between free-slip walls.

    With Δ = d²/dx² − k², X solves D Δ²X − r ΔX − β X′ = W, and X = X″ = 0 at both ends.
    """
    width, length, diffusion, drag, beta, wind = 3.0, 2.0, 0.02, 0.11, 1.4, 1e-7
    k = np.pi / length
    steady = diffusion * k**4 + drag * k**2
    rates = np.roots([diffusion, 0, -2 * diffusion * k**2 - drag, -beta, steady])

    def modes(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(rates * (x[:, None] - width * (rates.real > 0))))

    ends = modes(np.array([0, width]))
    shares = np.linalg.solve(np.vstack([ends, ends * rates**2]), [-1, -1, 0, 0])
    box = [(0, width), (0, length)]
    problem = fg.Problem(
        fg.Box(box, (24, 6)),
        diffusion=diffusion,
        decay=drag,
        source=f"{wind} * sin({k} * y)",
        horizon=np.inf,
        flow=fg.Rotating(beta=beta),
        control="flux",
        initial=0,
        boundaries=dict.fromkeys(("left", "right", "bottom", "top"), "free-slip"),
    )
    solution, points = fg.solve(problem, degree=4), even_points(box, 41)
    across, along = modes(points[:, 0]) * shares, wind / steady * np.sin(k * points[:, 1])
    stream = (1 + across.sum(axis=1).real) * along
    exact = {"stream": stream, "vorticity": k**2 * stream - (across @ rates**2).real * along}
    errors = {name: relative_error(solution.evaluate(name, points), exact[name]) for name in exact}
    return Report([Criterion(name, error, ACCURACY) for name, error in errors.items()])
