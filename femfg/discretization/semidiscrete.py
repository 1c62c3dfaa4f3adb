"""A problem on a space, before its time is discretised."""

from __future__ import annotations

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization import densities, quantities
from femfg.discretization.boundaries import BoundaryConditions, facet_quadratures
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.diffusion import DiffusionOperator
from femfg.discretization.interface import Stage
from femfg.discretization.model.equations import Equations
from femfg.discretization.model.model import Model
from femfg.discretization.quantities import DENSITY, DIFFUSION_FACTOR, parameter
from femfg.discretization.samples import Samples
from femfg.discretization.space import Space
from femfg.discretization.spectral.space import FourierSpace
from femfg.problem import consistency
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.symbolic.batch import Batch, Quantity

_SAMPLES = 5
"""The times at which a D that changes is sampled for its greatest value."""
EACH = (-1, 1, 1)
"""The shape of a number for each population. It broadcasts over parts, times and nodes."""


def make_space(problem: Problem, settings: Settings, comm: MPI.Comm) -> Space:
    if settings.backend == "spectral":
        return FourierSpace(problem.domain, settings, comm)
    from femfg.discretization.fem.space import FemSpace  # It loads DOLFINx.

    return FemSpace(problem.domain, settings, comm)


class Policy(NamedTuple):
    """The control at some times.

    It is the best response to a ``potential``, unless the ``control`` itself is given at the
    points, or the total ``velocity`` u + α. The potential also decides which exits agents avoid.
    """

    potential: Array | None = None
    control: Array | None = None
    velocity: Array | None = None


class Semidiscrete:
    """The game with ``factor`` times the problem's diffusion. Every method is collective.

    A ``coarse`` one is only to give another a start.
    """

    def __init__(
        self, problem: Problem, settings: Settings, comm: MPI.Comm, factor: float, coarse: bool
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.comm = comm
        self.coarse = coarse
        self._factor = factor
        self.space = space = make_space(problem, settings, comm)
        self.grid = grid = space.grid
        consistency.check_on(problem, grid)
        self.samples = Samples(grid)
        self.calculus = SpaceCalculus(space, problem.crowds[0].flow.radius)
        self.project = self.calculus.project
        self.mass_solve = self.calculus.solver(0.0)
        self.volumes = space.load(np.ones(len(grid.weights)))
        self.lumped = space.assemble(space.lumped)
        self.start = densities.project_all(problem, "initial", self.calculus, coarse)
        self.initial = self.start.coefficients
        self.masses = self.start.masses
        self.peaks = np.reshape([p or max(self.start.peaks) or 1.0 for p in self.start.peaks], EACH)
        """A typical greatest density of each population."""
        self.stage = Stage()
        self._equal_shares = np.ones((len(problem.crowds), 1, 1))
        self.smoothing = settings.smoothing
        self._parameters: tuple[object, dict[Quantity, Any]] = (None, {})

        facets = [facet_quadratures(crowd, space) for crowd in problem.crowds]
        self.model = Model(problem, self.calculus, facets)
        self.equations = Equations(self.model)
        self.is_velocity = problem.crowds[0].control.is_velocity
        self.boundaries = BoundaryConditions(space)
        self.mobilities = self._typical_mobilities()
        for arguments in zip(problem.crowds, self.model.rows, facets, self.mobilities, strict=True):
            self.boundaries.add(*arguments)
        times = np.linspace(problem.start, problem.end, _SAMPLES)
        batch = self.batch_at(self.initial[:, None], times).replace(DIFFUSION_FACTOR, parameter(1))
        profiles = self.equations.diffusivity(batch).max(axis=1)
        plain = self.equations.plain_diffusion and not self.boundaries.exits
        self.diffusion_operator = DiffusionOperator(space, self.boundaries, profiles, plain)

    @property
    def diffusion_factor(self) -> float:
        return self._factor * self.stage.diffusion

    @property
    def diffusion(self) -> float:
        """A typical D."""
        return self.diffusion_operator.typical * self.diffusion_factor

    @property
    def peak(self) -> float:
        return float(self.peaks.max())

    @property
    def epsilons(self) -> Array:
        """The density below which each population's logarithms are smoothed."""
        return self.peaks * max(self.smoothing, self.stage.smoothing)

    def by_population(self, local: Array) -> Array:
        """Add up all of an array that belongs to each population, over all ranks."""
        return self.grid.sum(local.reshape(len(self.peaks), -1).sum(axis=1)).reshape(EACH)

    def largest(self, local: Array) -> Array:
        """Return the greatest value of each population in such an array."""
        return np.reshape([self.grid.largest(local[rows]) for rows in self.model.rows], EACH)

    def batch_at(self, density: Array | None, times: Array, policy: Policy | None = None) -> Batch:
        """Return the batch of q's coefficients at some times, in the current stage."""
        if self._parameters[0] != (key := (self.stage, self.smoothing, self.peaks.tolist())):
            numbers = {
                quantities.DIFFUSION_FACTOR: self.diffusion_factor,
                quantities.COST_FACTOR: self.stage.weight,
                quantities.EPSILON: self.epsilons.max(),
                quantities.LOG_FLOOR: np.log(self.peak) - (self.stage.depth or np.inf),
                quantities.GUARDED: self.stage.guarded,
            }
            self._parameters = key, {name: parameter(n) for name, n in numbers.items()}
            self._parameters[1][quantities.RELATIVE_PEAKS] = self.peaks / self.peak
        batch = Batch(times, self.calculus.cells, self._parameters[1])
        batch[quantities.BOUNDARIES] = self.boundaries
        batch[quantities.SHARES] = self._equal_shares
        batch[DENSITY] = density
        batch[quantities.VALUE], batch[quantities.CONTROL], batch[quantities.VELOCITY] = (
            policy or Policy()
        )
        return batch

    def initial_batch(self, level: Array | float | None = None) -> Batch:
        """Return that of the initial density, or of a uniform one at a ``level``."""
        density = self.initial if level is None else np.full_like(self.initial, level)
        return self.batch_at(density[:, None], np.array([self.problem.start]))

    def typical_slopes(self, duration: float) -> Array:
        """Return the |∇φ| under which each population crosses the domain in that time."""
        sizes = self.grid.mesh.length / duration * self.peaks.ravel() ** (not self.is_velocity)
        each = zip(self.problem.crowds, sizes, self.mobilities, strict=True)
        return np.array([c.control.typical_slope(a, m, self.grid.dim).item() for c, a, m in each])

    def _typical_mobilities(self) -> list[float]:
        """Return each population's: where it stands, or else where it can be steered."""
        batch, found = self.initial_batch(None if self.is_velocity else self.peaks[:, 0]), []
        for crowd, rows in zip(self.problem.crowds, self.model.rows, strict=True):
            if (number := crowd.control.uniform) is not None:
                found.append(number or 1.0)
                continue
            q = abs(batch[quantities.DENSITY_VALUES][rows, 0]).sum(axis=0)
            m = np.nan_to_num(abs(self.equations.mobilities(batch)[rows.start, 0]))
            mass, carried, plain, square = self.grid.integrate(np.array([q, q * m, m, m * m]))
            if self.is_velocity and carried > 1e-3 * mass * square / (plain or 1):
                found.append(float(carried / mass))
            else:
                found.append(float(square / plain) if plain else 1.0)
        return found
