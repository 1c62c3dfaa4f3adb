"""crowd-2d in mfgsolver 0.4.4. speed.py runs it in that package's own environment."""

import contextlib
import io

import numpy as np
from mfgsolver import MfgBase2D


class Crowd(MfgBase2D):
    def M0_func(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        x, y = (abs((axis - 0.3 + 0.5) % 1 - 0.5) for axis in np.meshgrid(x1, x2))
        return np.exp(-(x**2 + y**2) / 0.02).ravel()

    def UT_func(self, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
        x, y = np.meshgrid(x1, x2)
        waves = np.cos(2 * np.pi * (x - 0.7)) + np.cos(2 * np.pi * (y - 0.6))
        return -np.exp(2 * (waves - 2)).ravel()

    def F1_func(self, m: np.ndarray) -> float:
        return 1.0

    def F2_func(self, m: np.ndarray) -> np.ndarray:
        return 0.2 * m


if __name__ == "__main__":
    game = Crowd(nv=0.1, Nx=64, Nt=64, T=0.5)
    with contextlib.redirect_stdout(io.StringIO()):
        game.solve(maxit=15)
    speed = game.QL1**2 + game.QR1**2 + game.QL2**2 + game.QR2**2
    running = game.dt * (speed / 2 * game.M + 0.1 * game.M**2).sum()
    print((running + game.UT @ game.M[-1]) * game.dx**2)
