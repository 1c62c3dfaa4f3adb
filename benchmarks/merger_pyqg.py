"""The uncontrolled merger in pyqg 0.7.2. merger.py runs it in that package's own environment.

python merger_pyqg.py MODES STEPS FILTER [FILE]

It prints the run's processor time, and saves the last vorticity, indexed by x and then y, in FILE.
"""

import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pyqg

CASE = tomllib.loads((Path(__file__).parent / "cases/merger.toml").read_text())


class Viscous(pyqg.BTModel):
    """pyqg has no Laplacian viscosity. Added to the tendency's modes, it costs no transform."""

    def _initialize_forcing(self) -> None:
        self.damping = CASE["model"]["diffusion"] * self.wv2

    def _do_external_forcing(self) -> None:
        self.dqhdt[:] -= self.damping * self.qh


def run(modes: int, steps: int, strength: float) -> np.ndarray:
    (low, high), horizon = CASE["domain"]["box"][0], CASE["model"]["horizon"]
    step = horizon / steps
    model = Viscous(
        nx=modes,
        L=high - low,
        rek=0,
        filterfac=strength,
        dt=step,
        tmax=horizon - step / 2,
        taveint=2 * horizon,
        log_level=0,
    )
    x, q = np.linspace(low, high, modes, endpoint=False), np.zeros((1, modes, modes))
    for vortex in CASE["model"]["initial"]:
        (a, b), twice = vortex["center"], 2 * vortex["std"] ** 2
        q += (
            vortex["mass"]
            / (np.pi * twice)
            * np.exp(-((x - a) ** 2 + (x[:, None] - b) ** 2) / twice)
        )
    model.set_q(q)
    model.run()
    return model.q[0].T


if __name__ == "__main__":
    if not hasattr(pyqg.kernel, "pyfftw"):
        sys.exit("this pyqg was built without pyfftw, which would make the comparison unfair")
    began = time.process_time()
    with np.errstate(all="ignore"):
        final = run(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
    print(time.process_time() - began)
    for file in sys.argv[4:]:
        np.save(file, final)
