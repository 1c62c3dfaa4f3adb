"""Fourier collocation on the circle and the torus."""

from __future__ import annotations

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.lagrange import LagrangeBasis, lagrange_element
from femfg.discretization.space import Composed, LinearSolver, StreamSolver
from femfg.discretization.spectral.operators import operators
from femfg.errors import InputError
from femfg.mesh import box_mesh
from femfg.problem.domain import Box, Domain
from femfg.problem.grid import Grid
from femfg.problem.settings import Settings

_OUTPUT_DEGREE = 4


def mode_counts(domain: Domain, settings: Settings) -> tuple[int, ...]:
    """Return the modes per axis, after checking that a Fourier series can hold the domain."""
    reason = 'backend: "spectral" uses Fourier series, so it needs a box that is periodic in'
    if not isinstance(domain, Box):
        raise InputError(f'{reason} every axis, not a mesh or a sphere. Use the backend "fem"')
    if walls := [axis for axis in "xy"[: domain.dim] if axis not in domain.periodic]:
        raise InputError(f"{reason} every axis, but there are walls in {' and '.join(walls)}")
    if settings.modes is None:
        nodes = [cells * 2**domain.refine * settings.degree for cells in domain.cells]
        return tuple(2 ** math.ceil(math.log2(2 * count)) for count in nodes)
    if len(settings.modes) not in (1, domain.dim):
        raise InputError(f"modes: has {len(settings.modes)} counts, but the box is {domain.dim}D")
    return tuple(settings.modes * (domain.dim // len(settings.modes)))


class FourierSpace(Composed):
    """Values on a uniform grid, differentiated mode by mode. Every rank holds and solves it all.

    It follows `femfg.discretization.space.Space`. ``comm`` only shares out the results.
    """

    stiffest, inexact_solves = math.inf, False

    def __init__(self, domain: Domain, settings: Settings, comm: MPI.Comm) -> None:
        self._comm, self.modes = comm, mode_counts(domain, settings)
        assert isinstance(domain, Box)
        self._box = np.array(domain.box)
        steps = np.ptp(self._box, axis=1) / self.modes
        lines = [
            low + h * np.arange(n)
            for (low, _), h, n in zip(self._box, steps, self.modes, strict=True)
        ]
        points = np.reshape(np.meshgrid(*lines, indexing="ij"), (domain.dim, -1))
        self.size = self.dofs = points.shape[1]
        self._volume = float(steps.prod())
        self.nodes, self.lumped = points.T, np.full(self.size, self._volume)
        self.grid = Grid(domain.probe, MPI.COMM_SELF, points, self.lumped)
        self.spacing = np.multiply.outer(steps, np.ones(self.size))
        self._operators = operators(self.modes, steps)

    def values(self, coefficients: Array) -> Array:
        return coefficients

    def gradients(self, coefficients: Array) -> Array:
        return self._operators.gradient(coefficients)

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        if vector is None:
            assert scalar is not None
            return self._volume * scalar
        divergence = self._operators.divergence(vector)
        return -self._volume * (divergence if scalar is None else divergence - scalar)

    def assemble(self, load: Array) -> Array:
        return load

    def solver(self, shift: float, inexact: bool = False) -> LinearSolver:
        symbol = 1 / (self._volume * (1 + shift * self._operators.square))
        return lambda load: self._operators.multiply(symbol, load)

    def stream_solver(self, radius: float | None) -> StreamSolver:
        square = self._operators.square
        screened = square + (0 if radius is None else radius**-2.0)
        symbol = 1 / (self._volume * np.where(square > 0, screened, np.inf))
        return lambda load, _: self._operators.multiply(symbol, load)

    def tail(self, coefficients: Array) -> float:
        """Return the largest amplitude in the top fifth of the modes, relative to the largest."""
        shaped, axes = coefficients.reshape(-1, *self.modes), range(1, 1 + len(self.modes))
        amplitude = abs(np.fft.fftn(shaped, axes=axes))
        cycles = np.abs(np.meshgrid(*map(np.fft.fftfreq, self.modes), indexing="ij")).max(axis=0)
        return float(amplitude[:, cycles > 0.4].max() / (amplitude.max() or 1))

    @cached_property
    def _output_cells(self) -> list[int]:
        return [max(3, -(-modes // 2)) for modes in self.modes]

    @cached_property
    def basis(self) -> LagrangeBasis:
        """Quartic cells of two grid steps each. The grid's points are among their nodes."""
        dim, cells = len(self.modes), self._output_cells
        cell_type = "interval" if dim == 1 else "quadrilateral"
        mesh = box_mesh(tuple(map(tuple, self._box)), tuple(cells), tuple(range(dim)), cell_type)
        x = mesh.map(lagrange_element(cell_type, _OUTPUT_DEGREE).points)[0]
        counts = _OUTPUT_DEGREE * np.array(cells)
        index = np.rint((x - self._box[:, 0]) / np.ptp(self._box, axis=1) * counts).astype(int)
        dofs = np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), tuple(counts), mode="wrap")
        return LagrangeBasis(mesh, _OUTPUT_DEGREE, np.asarray(dofs))

    @cached_property
    def owned(self) -> Array:
        return np.array_split(np.arange(self.basis.size), self._comm.size)[self._comm.rank]

    @cached_property
    def _interpolation(self) -> list[Array]:
        """For each axis, the trigonometric interpolation from the grid to the output's nodes."""
        inside = np.sort(lagrange_element("interval", _OUTPUT_DEGREE).points[:, 0])[:-1]
        matrices = []
        for modes, cells in zip(self.modes, self._output_cells, strict=True):
            where = np.add.outer(np.arange(cells), inside).ravel() / cells
            waves = np.exp(2j * np.pi * np.outer(where, np.fft.fftfreq(modes, 1 / modes)))
            matrices.append(np.fft.fft(waves, axis=1).real / modes)
        return matrices

    def load_from_basis(self, by_cell: Array) -> Array:
        """Return the loads that are given in ``basis``, as (loads, cells, nodes of a cell)."""
        dofs, shape = self.basis.cell_dofs.ravel(), [len(axis) for axis in self._interpolation]
        loads = np.array([np.bincount(dofs, load.ravel()) for load in by_cell]).reshape(-1, *shape)
        loads = loads @ self._interpolation[-1]
        if len(self.modes) == 2:
            loads = self._interpolation[0].T @ loads
        return np.asarray(loads).reshape(len(by_cell), self.size)

    def export(self, coefficients: Array) -> Array:
        values = coefficients.reshape(*coefficients.shape[:-1], *self.modes)
        values = values @ self._interpolation[-1].T
        if len(self.modes) == 2:
            values = self._interpolation[0] @ values
        values = values.reshape(*coefficients.shape[:-1], -1)
        return values if self._comm.size == 1 else values[..., self.owned]
