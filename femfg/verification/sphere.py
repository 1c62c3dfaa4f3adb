"""A Rossby-Haurwitz wave on the rotating sphere, which a flux control damps.

With Y a spherical harmonic of degree 3, λ = 12/radius² and κ = Dλ, the fields q = A(t) Y and
φ = B(t) Y drift west at Ω/6, where A′ = −κA + μλB, B′ = κB and B(T) = −weight × A(T).
"""

from __future__ import annotations

import numpy as np

import femfg as fg
from femfg.arrays import Array
from femfg.verification.report import Report, convergence

_RADIUS, _ROTATION, _DIFFUSION, _MOBILITY, _WEIGHT, _HORIZON = 1.3, 1.7, 0.2, 0.08, 1.9, 0.2
_STEPS = 30
"""They leave an error in time far below that of the finest mesh."""


def _wave(t: float) -> str:
    return f"cos(lat*pi/180)^2 * sin(lat*pi/180) * cos(2*(lon*pi/180 + {_ROTATION / 6 * t}))"


def _amplitudes(t: float) -> Array:
    """Return A and B."""
    square = 12 / _RADIUS**2
    rate = _DIFFUSION * square

    def response(time: float) -> float:
        return float(_MOBILITY * square * np.exp(-rate * _HORIZON) * np.sinh(rate * time) / rate)

    end = -_WEIGHT * np.exp(-rate * _HORIZON) / (1 + _WEIGHT * response(_HORIZON))
    return np.array([np.exp(-rate * t) + end * response(t), end * np.exp(rate * (t - _HORIZON))])


def order_on_sphere(cell: str, degree: int, levels: tuple[int, ...]) -> Report:
    """The L2 errors of q and φ, half-way through the horizon, fall as h^(degree + 1)."""
    errors: dict[str, list[float]] = {"density": [], "value": []}
    for cells in levels:
        problem = fg.Problem(
            fg.Sphere(_RADIUS, cells, cell=cell),
            diffusion=_DIFFUSION,
            horizon=_HORIZON,
            flow=fg.Rotating(rotation=_ROTATION),
            initial=_wave(0),
            target=0,
            control=fg.Control(kind="flux", mobility=_MOBILITY),
            terminal=fg.L2(weight=_WEIGHT),
        )
        solution = fg.solve(problem, degree=degree, steps=_STEPS, grading=0, tolerance=1e-5)
        t = _HORIZON / 2
        for (name, found), amplitude in zip(errors.items(), _amplitudes(t), strict=True):
            exact = f"{amplitude} * {_wave(t)}"
            error, size = (solution.integrate(f"({f})^2", t) for f in (f"{name} - {exact}", exact))
            found.append(float(np.sqrt(error / size)))
    return convergence("cells", levels, errors, degree + 1)
