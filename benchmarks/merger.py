"""An uncontrolled vortex merger in femfg and in pyqg, each tuned to a field error of 1e-4.

Run time: 2 minutes.   ./run python benchmarks/merger.py [--pyqg PYTHON]

PYTHON is the interpreter of an environment with pyqg 0.7.2, which is built with FFTW by

    python3.11 -m venv pyqg
    pyqg/bin/pip install "numpy<2" "pyfftw<0.14" scipy
    pyqg/bin/pip install "cython<3" "setuptools<70" setuptools_scm wheel
    pyqg/bin/pip install --no-build-isolation pyqg==0.7.2

The case is cases/merger.toml on a torus, since pyqg has no walls. The error is that of the last
vorticity, relative and in L², against a reference that shares no code with either. Times are
processor times. pyqg's run gives the last field; femfg's also keeps, prices and checks every level.
"""

from __future__ import annotations

import argparse
import bisect
import resource
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import merger_femfg
import numpy as np
from scipy import fft, signal

from femfg.arrays import Array

HERE = Path(__file__).parent
CASE = tomllib.loads(merger_femfg.CASE.read_text())
(LOW, HIGH), HORIZON = CASE["domain"]["box"][0], CASE["model"]["horizon"]
TARGET = 1e-4
POINTS = 96
"""Along each axis, where the fields are compared."""
STEPS = [round(300 * 1.08**rung) for rung in range(15)]
MODES = (32, 36, 40, 48)
FILTERS = (0.0, 23.6)
"""The strengths of pyqg's filter: none, and its default."""
MESHES = ((4, 16), (4, 18), (3, 27))
"""Degrees, and cells along each axis."""
type Runner = Callable[[int], tuple[Array, list[str]]]
"""Maps the steps to the last field, and to a command that runs the same."""


def line(count: int) -> Array:
    return np.linspace(LOW, HIGH, count, endpoint=False)


def on_points(field: Array) -> Array:
    return signal.resample(signal.resample(field, POINTS, axis=0), POINTS, axis=1)


def runge_kutta(modes: int, steps: int) -> Array:
    """Return the last vorticity, by Fourier collocation and RK4 with an integrating factor."""
    x, step, q = line(modes), HORIZON / steps, np.zeros((modes, modes))
    for vortex in CASE["model"]["initial"]:
        (a, b), twice = vortex["center"], 2 * vortex["std"] ** 2
        q += (
            vortex["mass"]
            / (np.pi * twice)
            * np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / twice)
        )
    kx = 2 * np.pi * fft.fftfreq(modes, x[1] - x[0])[:, None]
    ky = 2 * np.pi * fft.rfftfreq(modes, x[1] - x[0])
    square = kx**2 + ky**2
    inverse = 1 / np.where(square > 0, square, np.inf)
    decay = np.exp(-CASE["model"]["diffusion"] * square * step / 2)

    def change(w: Array) -> Array:
        q, u, v = fft.irfft2([w, 1j * ky * inverse * w, -1j * kx * inverse * w])
        return -1j * step * (kx * fft.rfft2(u * q) + ky * fft.rfft2(v * q))

    w = fft.rfft2(q)
    for _ in range(steps):
        first = change(w)
        second = change(decay * (w + first / 2))
        third = change(decay * w + second / 2)
        fourth = change(decay * (decay * w + third))
        w = decay * (decay * (w + first / 6) + (second + third) / 3) + fourth / 6
    return on_points(fft.irfft2(w))


@cache
def reference() -> Array:
    return runge_kutta(128, 700)


def error(field: Array) -> float:
    return float(np.linalg.norm(field - reference()) / np.linalg.norm(reference()))


def femfg(settings: list[str], steps: int) -> tuple[Array, list[str]]:
    settings = [*settings, f"discretization.steps={steps}"]
    points = np.stack(np.meshgrid(line(POINTS), line(POINTS), indexing="ij"), axis=-1)
    field = merger_femfg.run(*settings)[0].density(points.reshape(-1, 2), HORIZON)
    return field.reshape(POINTS, POINTS), [sys.executable, merger_femfg.__file__, *settings]


def pyqg(python: str, modes: int, strength: float, steps: int) -> tuple[Array, list[str]]:
    command = [python, str(HERE / "merger_pyqg.py"), str(modes), str(steps), str(strength)]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*command, f"{folder}/q.npy"], check=True, stdout=subprocess.DEVNULL)
        return on_points(np.load(f"{folder}/q.npy")), command


def times(command: list[str]) -> tuple[float, float]:
    """Return the time of the run itself, and that of the whole process."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run = float(subprocess.check_output(command))
    return run, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def cheapest(runners: dict[str, Runner]) -> tuple[str, float, float, float]:
    """Return the settings that meet the target in the least time, their error and their `times`."""

    def candidates() -> Iterator[tuple[tuple[float, float], str, float, list[str]]]:
        for name, runner in runners.items():
            run = cache(runner)
            rung = bisect.bisect(STEPS, False, key=lambda n, run=run: error(run(n)[0]) <= TARGET)
            if rung < len(STEPS):
                field, command = run(STEPS[rung])
                yield times(command), f"{name}, {STEPS[rung]} steps", error(field), command

    first, name, miss, command = min(candidates())
    run, whole = np.min([first, times(command), times(command)], axis=0)
    return name, miss, run, whole


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pyqg", metavar="PYTHON")
    python, key = parser.parse_args().pyqg, "discretization."
    codes: dict[str, dict[str, Runner]] = {}
    if python is None:
        print("pyqg is left out: pass --pyqg PYTHON", file=sys.stderr)
    else:
        codes["pyqg"] = {
            f"{modes} modes, filter {strength:g}": partial(pyqg, python, modes, strength)
            for modes in MODES
            for strength in FILTERS
        }
    codes["femfg, spectral"] = {
        f"{modes} modes, {scheme}": partial(
            femfg, [f"{key}backend=spectral", f"{key}modes={modes}", f"{key}scheme={scheme}"]
        )
        for modes in MODES
        for scheme in ("midpoint", "imex")
    }
    codes["femfg, fem"] = {
        f"{cells} cells of degree {degree}": partial(
            femfg, [f"{key}degree={degree}", f"domain.cells={cells}"]
        )
        for degree, cells in MESHES
    }
    print(f"The reference is within {error(runge_kutta(96, 500)):.0e} of a coarser one.\n")
    print("| Code | Cheapest settings | Error | Run, s | Process, s |\n|---|---|---|---|---|")
    wholes = {}
    for code, runners in codes.items():
        name, miss, run, wholes[code] = cheapest(runners)
        print(f"| {code} | {name} | {miss:.1e} | {run:.3f} | {wholes[code]:.2f} |", flush=True)
    return int(min(wholes, key=wholes.__getitem__) == "pyqg")


if __name__ == "__main__":
    sys.exit(main())
