"""Derivatives and Fourier multipliers on a uniform periodic grid, by FFT or by dense matrices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array

_DENSE_MODES = 160
"""Along all axes together. Up to this many, products of matrices take less time than FFTs."""


def _filter(cycles: Array) -> Array:
    """Return Hou and Li's filter, at so many cycles a grid step.

    A derivative cut off sharply at the highest mode reaches across the whole torus, and carries
    ringing into a density's tails. The filter keeps it local.
    """
    return np.exp(-36 * abs(2 * cycles) ** 36)


class FftOperators:
    """Fields have the grid's points in their last axis, and vectors their components first.

    ``steps`` are the grid's spacings. ``square`` is |k|², laid out as `multiply` takes a symbol.
    """

    def __init__(self, modes: Sequence[int], steps: Array) -> None:
        from scipy import fft  # It is slow to import, and small grids do without it.

        self._fft, self._modes, self._axes = fft, modes, tuple(range(-len(modes), 0))
        lines = [np.fft.fftfreq(n) for n in modes[:-1]] + [np.fft.rfftfreq(modes[-1])]
        cycles = np.array(np.meshgrid(*lines, indexing="ij"))
        k = 2 * np.pi * cycles / steps.reshape(-1, *[1] * len(modes))
        self.square = (k**2).sum(axis=0)
        self._derivative = (1j * k * _filter(cycles).prod(axis=0))[:, None]

    def _to_modes(self, values: Array, *leading: int) -> Array:
        shaped = values.reshape(*leading, -1, *self._modes)
        return np.asarray(self._fft.rfftn(shaped, axes=self._axes))

    def _to_values(self, spectrum: Array, shape: tuple[int, ...]) -> Array:
        values = self._fft.irfftn(spectrum, self._modes, axes=self._axes, overwrite_x=True)
        return np.asarray(values).reshape(shape)

    def gradient(self, values: Array) -> Array:
        spectrum = self._derivative * self._to_modes(values)
        return self._to_values(spectrum, (len(spectrum), *values.shape))

    def divergence(self, vector: Array) -> Array:
        spectrum = self._derivative * self._to_modes(vector, len(vector))
        return self._to_values(spectrum.sum(axis=0), vector.shape[1:])

    def multiply(self, symbol: Array, values: Array) -> Array:
        """Multiply each mode by a function of `square`."""
        return self._to_values(symbol * self._to_modes(values), values.shape)


class DenseOperators:
    """The same operators, each as a product with one matrix for each axis.

    A function of |k|² is diagonal in Hartley's basis cos + sin, which is real and its own inverse.
    """

    def __init__(self, modes: Sequence[int], steps: Array) -> None:
        self._shape = (-1, *modes)
        cycles = [np.fft.fftfreq(n) for n in modes]
        waves = [2 * np.pi * line / step for line, step in zip(cycles, steps, strict=True)]
        self.square = (np.array(np.meshgrid(*waves, indexing="ij")) ** 2).sum(axis=0)
        self._hartley: list[Array] = []
        self._derivative: list[Array] = []
        for axis, n in enumerate(modes):
            transform = np.fft.fft(np.eye(n))
            self._hartley.append((transform.real - transform.imag) / math.sqrt(n))
            factors = [1j * waves[axis] if along == axis else 1 for along in range(len(modes))]
            symbols = np.array([factor * _filter(cycles[axis]) for factor in factors])
            # Row j is the image of the j-th unit vector, as suits a product from the right.
            images = np.fft.ifft(symbols[:, None, None] * transform).real
            self._derivative.append((images if axis == len(modes) - 1 else images.mT).copy())

    @staticmethod
    def _apply(matrices: list[Array], values: Array) -> Array:
        values = values @ matrices[-1]
        return values if len(matrices) == 1 else matrices[0] @ values

    def gradient(self, values: Array) -> Array:
        gradient = self._apply(self._derivative, values.reshape(self._shape))
        return gradient.reshape(len(gradient), *values.shape)

    def divergence(self, vector: Array) -> Array:
        parts = self._apply(self._derivative, vector.reshape(len(vector), *self._shape))
        return np.asarray(parts.sum(axis=0)).reshape(vector.shape[1:])

    def multiply(self, symbol: Array, values: Array) -> Array:
        spectrum = self._apply(self._hartley, values.reshape(self._shape))
        spectrum *= symbol
        return self._apply(self._hartley, spectrum).reshape(values.shape)


def operators(modes: Sequence[int], steps: Array) -> DenseOperators | FftOperators:
    """Return the faster of the two for a grid."""
    return (DenseOperators if sum(modes) <= _DENSE_MODES else FftOperators)(modes, steps)
