"""The pointwise proximal operator of the kinetic cost q L(m/q − u), for a given q."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.problem.dynamics import Steering
from femfg.problem.terms import dot
from femfg.symbolic.expression import Expr, concatenate, jacobian, symbol
from femfg.symbolic.program import Program

_MOST_STEPS, _TOLERANCE = 100, 3e-3
"""Newton's method takes at least one step, from a guess that is exact at the saddle point."""
_WOLFE, _MARGIN = 0.3, 0.1
"""The line search ends at this share of the first slope, and keeps this far inside its bracket."""


class Motion(NamedTuple):
    """The best response to a ``slope`` z: the ``velocity`` b = u + ∂H/∂p, and H(z) + u·z."""

    slope: Array
    velocity: Array
    hamiltonian: Array
    derivative: Array
    """Minus the derivative of the latter by q, where z is that of the proximal point."""
    curvature: Array
    """About its second derivative over its first."""


def _solved(matrix: list[Expr], load: Expr) -> Expr:
    """Solve a positive definite system in symbols, by Gauss–Jordan elimination."""
    rows = [concatenate([row, entry]) for row, entry in zip(matrix, load, strict=True)]
    for n in range(len(rows)):
        pivot = rows[n] / rows[n][n]
        rows = [pivot if k == n else row - row[n] * pivot for k, row in enumerate(rows)]
    return concatenate(row[len(rows)] for row in rows)


def newton_program(steering: Steering, dim: int) -> Program:
    """Compile Newton's step for σz + q b(z) = y, its residual, and the rest of a `Motion`.

    The arguments are z, and then y, u, the mobility, q and σ in one array.
    """
    symbols = concatenate(symbol(f"x{n}") for n in range(3 * dim + 3))
    z, y, u = (symbols[n * dim : (n + 1) * dim] for n in range(3))
    mobility, q, sigma = symbols[3 * dim :]
    hamiltonian = concatenate([steering.hamiltonian(z, mobility)])
    control = jacobian(hamiltonian, z)[0]
    # A derivative of |z| is not a number at zero.
    hessian = (np.where(abs(row) < np.inf, row, 0.0) for row in jacobian(control, z))
    control = np.where(np.isnan(control) & (dot(z, z) == 0), 0.0, control)  # type: ignore[assignment]
    matrix = [q * row + sigma * unit for row, unit in zip(hessian, np.eye(dim), strict=True)]
    velocity = u + control
    residual = sigma * z + q * velocity - y
    speed = np.sqrt(dot(control, control))
    outputs = [
        -_solved(matrix, residual),
        residual,
        velocity,
        hamiltonian + dot(u, z),
        dot(velocity, _solved(matrix, velocity)),
        speed / (sigma * np.sqrt(dot(z, z)) + q * speed + np.finfo(float).tiny),
    ]
    inputs = [(0, (n,)) for n in range(dim)] + [(1, (n,)) for n in range(2 * dim + 3)]
    return Program(concatenate(outputs), symbols, inputs)


class Kinetic(NamedTuple):
    """Arrays broadcast to (times, points), and vectors have their components before that."""

    program: Program | None
    """`newton_program`, or None for the Hamiltonian mobility × |z|²/2."""
    mobility: Array | None
    """None stands for 1."""
    drift: Array | None

    def at(self, slope: Array) -> tuple[Array, Array]:
        """Return b(z) and H(z) + u·z."""
        if self.program is not None:
            data = self._data(slope, 0.0, 1.0)
            *_, hamiltonian, _, _ = values = self.program((slope, data), slope.shape[1:])
            return values[2 * len(slope) : -3], hamiltonian
        control = slope if self.mobility is None else self.mobility * slope
        if self.drift is None:
            return control, 0.5 * dot(control, slope)
        return control + self.drift, dot(0.5 * control + self.drift, slope)

    def prox(self, flux: Array, q: Array, sigma: Array | float, guess: Array | None) -> Motion:
        """Return the motion whose m = q b minimises q L(b − u) + |m − ``flux``|² / 2σ.

        Its slope solves σz + q b(z) = flux. Newton's method needs a ``guess`` of it.
        """
        if self.program is not None:
            assert guess is not None
            return _newton(self.program, self._data(flux, q, sigma), guess)
        inverse = 1 / ((q if self.mobility is None else self.mobility * q) + sigma)
        slope = (flux if self.drift is None else flux - q * self.drift) * inverse
        if self.mobility is None and self.drift is None:
            square = np.einsum("i...,i...->...", slope, slope)
            return Motion(slope, slope, 0.5 * square, square * inverse, inverse)
        velocity, hamiltonian = self.at(slope)
        curvature = inverse if self.mobility is None else inverse * self.mobility
        return Motion(slope, velocity, hamiltonian, dot(velocity, velocity) * inverse, curvature)

    def _data(self, flux: Array, q: Array | float, sigma: Array | float) -> Array:
        drift = np.zeros(len(flux)) if self.drift is None else self.drift
        mobility = 1.0 if self.mobility is None else self.mobility
        return np.array(np.broadcast_arrays(*flux, *drift, mobility, q, sigma))


def _newton(program: Program, data: Array, guess: Array) -> Motion:
    """Minimise σ|z|²/2 + q (H(z) + u·z) − y·z at each point, with a line search.

    A full step is taken if it stops short of the minimum along its line, or halves the residual. A
    point that has converged stays, so that it does not matter which others share its rank.
    """
    dim, shape = len(guess), guess.shape[1:]

    def evaluate(z: Array, data: Array) -> Array:
        return program((z[:, None], data[:, None]), (1, z.shape[1]))[:, 0]

    def refine(z: Array, values: Array, data: Array, line: Array, left: int) -> list[Array]:
        """``line`` holds the length to try, and each end of the bracket with its slope."""
        step, before = values[:dim], values[dim : 2 * dim]
        trial = z + line[0] * step
        found = evaluate(trial, data)
        after, y, shifted = found[dim : 2 * dim], data[:dim], data[-1] * z
        size = dot(after, after)
        active = np.flatnonzero(size > _TOLERANCE**2 * (dot(y, y) + dot(shifted, shifted)))
        if left and len(active):
            length, *bracket = line[:, active]
            start, end = dot(before, step)[active], dot(after, step)[active]
            taken = (length == 1) & ((end <= 0) | (4 * size[active] < dot(before, before)[active]))
            taken |= abs(end) <= -_WOLFE * start
            back = active[~taken]
            trial[:, back], found[:, back] = z[:, back], values[:, back]
            low, falling = np.where(end < 0, [length, end], bracket[:2])
            high, rising = np.where(end < 0, bracket[2:], [length, end])
            falling = np.where(low > 0, falling, start)
            share = np.clip(falling / np.where(taken, 1.0, falling - rising), _MARGIN, 1 - _MARGIN)
            line = np.where(taken, full, [low + share * (high - low), low, falling, high, rising])
            z, values, data = (each.take(active, axis=1) for each in (trial, found, data))
            trial[:, active], found[:, active] = refine(z, values, data, line, left - 1)
        return [trial, found]

    z, data = guess.reshape(dim, -1), data.reshape(len(data), -1)
    full = np.array([[1.0], [0.0], [0.0], [1.0], [0.0]])
    line = np.broadcast_to(full, (len(full), z.shape[1]))
    z, values = refine(z, evaluate(z, data), data, line, _MOST_STEPS)
    values = values.reshape(len(values), *shape)
    return Motion(z.reshape(guess.shape), values[2 * dim : -3], *values[-3:])
