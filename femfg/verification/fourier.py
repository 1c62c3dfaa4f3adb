"""Exact calculus on trigonometric polynomials. It shares no code with either backend."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array


class Trigonometric:
    """Polynomials of at most ``degree`` along each axis of a torus, held as values at ``nodes``.

    Every operation is exact, and so is a product of values while it stays within the degree.
    """

    def __init__(self, periods: tuple[float, float], degree: int) -> None:
        count = 2 * degree + 1
        self._waves = np.array([2 * np.pi * np.fft.fftfreq(count, p / count) for p in periods])
        self._k = np.array(np.meshgrid(*self._waves, indexing="ij"))
        self.nodes = np.indices((count, count)) * np.reshape(periods, (2, 1, 1)) / count

    def _multiplied(self, symbol: Array, f: Array) -> Array:
        return np.fft.ifft2(symbol * np.fft.fft2(f)).real

    def grad(self, f: Array) -> Array:
        return self._multiplied(1j * self._k, f)

    def div(self, vector: Array) -> Array:
        return np.asarray(self.grad(vector[0])[0] + self.grad(vector[1])[1])

    def poisson(self, f: Array) -> Array:
        """Return ψ of zero mean with −Δψ = f − mean f."""
        square = (self._k**2).sum(axis=0)
        return self._multiplied(1 / np.where(square > 0, square, np.inf), f)

    def velocity(self, q: Array) -> Array:
        """Return Tq = (∂ψ/∂y, −∂ψ/∂x)."""
        by_x, by_y = self.grad(self.poisson(q))
        return np.array([by_y, -by_x])

    def velocity_transpose(self, vector: Array) -> Array:
        """Return T* vector, which by parts is (−Δ)⁻¹ of its curl."""
        return self.poisson(self.grad(vector[1])[0] - self.grad(vector[0])[1])

    def at(self, f: Array, x: Array) -> Array:
        """Evaluate at points (2, count). ``f`` may have leading axes."""
        along_x, along_y = np.exp(1j * self._waves[:, :, None] * x[:, None])
        return np.asarray((np.fft.fft2(f, norm="forward") @ along_y * along_x).sum(axis=-2).real)
