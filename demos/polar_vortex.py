"""A polar vortex on the rotating Earth is held against the mountains that push it off the pole.

    q = −Δψ,   ∂q/∂t + ∇·(uq + w) + u·∇(2Ωz/radius + h) = DΔq
    J = ∫ [∫ ½|w|² + ½∫ |u − u(0)|² / day²] dt + ½∫ |u(T) − u(0)|² / day

All is in SI units. h has one ridge and one trough round 55°N, and the control w is a body force
turned by a right angle. The vortex is located by the peak of the stream function.

Run time: 30 s.   ./run python demos/polar_vortex.py
"""

from pathlib import Path

import numpy as np
from common import run

import femfg as fg

RADIUS, ROTATION, DAY = 6.371e6, 7.292e-5, 86400.0
HORIZON = 4 * DAY
MOUNTAINS = "4e-5 * cos(lon*pi/180) * cos(lat*pi/180) * exp(-((lat - 55)/20)^2) / 0.6"


def main(small: bool, output: Path) -> dict:
    problem = fg.Problem(
        fg.Sphere(RADIUS, 4 if small else 8),
        diffusion=3e6 if small else 1e6,
        horizon=HORIZON,
        flow=fg.Rotating(rotation=ROTATION, topography=MOUNTAINS),
        # The wider ring of the other sign ends the wind beyond the tropics.
        initial=[
            fg.Gaussian((0, 90), std=1.8e6, peak=9e-5),
            fg.Gaussian((0, 90), std=3.6e6, peak=-2.45e-5),
        ],
        control=fg.Control(kind="flux"),
        running=fg.Energy(gamma=1, weight=DAY**-2),
        terminal=fg.Energy(gamma=1, weight=1 / DAY),
    )
    steps, results = 12 if small else 60, {}
    held = fg.solve(problem, steps=steps, tolerance=0.3 if small else 1e-2)
    north = np.stack(np.meshgrid(np.arange(0, 360, 5), np.arange(50, 90.5)), axis=-1)
    times = [HORIZON] if small else np.linspace(0, HORIZON, 3)
    look = {"view": (-90, 75), "streamlines": not small}
    for name, result in (("held", held), ("free", fg.simulate(problem, steps=steps))):
        result.plot("density", times, output / f"polar_vortex_{name}.png", **look)
        stream = result.evaluate("stream", north, HORIZON)
        results[f"cost, {name}"] = result.cost.total
        results[f"degrees off the pole, {name}"] = float(90 - north[..., 1].flat[stream.argmax()])
    if not small:
        held.plot("control", HORIZON / 2, output / "polar_vortex_control.png", view="map")
    return results


if __name__ == "__main__":
    run(main)
