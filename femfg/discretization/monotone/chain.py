"""The discrete game of the monotone scheme: its two equations and its cost.

A *state* has the shape (2, parts, levels, vertices), and holds q and φ. An implicit Euler step
joins q at its end to φ at its start, so the matrix of the Fokker–Planck step is the transpose of
that of the HJB step. At an exit q is zero, φ is minus the toll, and what jumps there has left.

A steady state is one step of the length 1/κ from the first guess, under a discount of at least κ.
As κ vanishes it becomes the state to which that guess settles. Where nobody can leave, φ has a
mean that grows like 1/κ. That mean times the discount is kept apart, in φ's second level.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization import quantities
from femfg.discretization.boundaries import facet_quadratures
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.game import Game
from femfg.discretization.interface import SweepFailed
from femfg.discretization.model.model import Model
from femfg.discretization.monotone.exits import ExitVertices
from femfg.discretization.monotone.lagrangian import (
    LEAST_SLOPE,
    LEAST_SPEED,
    Unknown,
    UpwindLagrangian,
)
from femfg.discretization.monotone.scales import AtRest, Scales, measure_scales
from femfg.discretization.monotone.space import VertexSpace, Vertices
from femfg.discretization.quantities import BOUNDARIES, CONTROL, DENSITY, SHARES, VALUE, parameter
from femfg.discretization.space import apply
from femfg.symbolic.batch import Batch

ALL = slice(None)
UNKNOWNS: tuple[Unknown, ...] = ("density", "value")
_PECLET, _ROUNDED, _SMOOTHING = 10.0, 0.3, 0.03
"""At the regularisation 1: the domain's Péclet number, δ over the typical slope of φ, and the
logarithms' ε over the peak density."""
_SAMPLES = 5
"""About the number of times at which the scales are measured."""
_KEPT = 0.03
"""A coupled game keeps this δ, over the slope of φ and the relative size of the cells. That adds
little to the scheme's own error, and vanishes with it."""
_LEAST = 1e-8
"""The regularisation that δ and κ keep in any case."""


class MarkovChain:
    """A game on one rank and on linear elements, whose data and time grid it takes.

    The ``regularisation`` adds diffusion, rounds off the Hamiltonian and the logarithms, and raises
    κ. At 1 the game is easy, and at 0 it is the one that was asked. With a ``control``, which is
    given as `Game.given_control` takes it, nobody optimises.
    """

    def __init__(self, game: Game, control: Callable[[float], Array] | None = None) -> None:
        assert isinstance(game.space, FemSpace)
        self.game, self.time, problem = game, game.time, game.problem
        self.space = space = VertexSpace(game.space)
        self.volumes = space.lumped
        self._control = None
        if control is not None:
            self._control = np.stack(
                [space.cells.average(control(t)) for t in self.time.middles], 2
            )
        boundaries = [
            {name: Vertices(game.space, each) for name, each in facets.items()}
            for facets in (facet_quadratures(crowd, game.space) for crowd in problem.crowds)
        ]
        self.model = Model(problem, SpaceCalculus(space, cells=space.cells), boundaries)
        self.lagrangian = lagrangian = UpwindLagrangian(self.model, space, control is not None)
        self.exits = ExitVertices(problem, self.model.rows, boundaries, self.time, space.size)
        self.population = np.repeat(range(len(problem.crowds)), len(problem.crowds[0].parts))
        """That of each part."""
        self.initial = self.exits.cleared(game.start.loads, game.space.mass) / self.volumes
        self.regularisation = 0.0
        self.proximal: tuple[float, Array] | None = None
        """A weight and a state. Agents then also pay for a density above that one's."""
        forms = {"density": lagrangian.fokker_planck, "value": lagrangian.hjb}
        self._loads = {name: lagrangian.load(form) for name, form in forms.items()}
        self._terminal = lagrangian.load(lagrangian.terminal)
        self._rounded = np.array([not c.control.quadratic for c in problem.crowds])[self.population]
        ones = np.ones(len(self.initial))
        self.scales = Scales(1.0, 1.0, ones, ones, ones, game.peaks[self.population, 0, 0])
        self.scales = measure_scales(game, self._at_rest())

    def _at_rest(self) -> AtRest:
        state, equations = self.impose(self.still()), self.lagrangian.equations
        batch = self.batch(state, slice(None, None, max(1, self.time.steps // _SAMPLES)))
        return AtRest(
            self.space,
            self.initial,
            self.prices(batch),
            np.where(self.exits.mask[:, None], state[1], state[1, :, -1:]),
            self.exits.mask.any(axis=1),
            equations.flow(batch)[:, self.population],
            self.lagrangian.diffusivities(batch),
            abs(equations.births(batch)[:2]).sum(axis=0),
        )

    @cached_property
    def closed_pieces(self) -> list[tuple[int, Array]]:
        """In a steady state, each part with the vertices of a piece that it cannot leave."""
        if not self.time.steady:
            return []
        decay = self.lagrangian.equations.decay(self.batch(self.still()))[:, 0]
        ways_out, pieces = self.exits.mask | (decay != 0), self.game.grid.mesh.pieces
        numbers = np.empty(self.space.size, dtype=int)
        numbers[self.space.vertices] = pieces[:, None]
        each = itertools.product(range(len(decay)), range(pieces.max() + 1))
        return [(row, numbers == n) for row, n in each if not ways_out[row, numbers == n].any()]

    @property
    def epsilons(self) -> Array:
        """The density below which each part's logarithms are smoothed."""
        return self.scales.peak * max(
            self.game.settings.smoothing, _SMOOTHING * self.regularisation
        )

    @property
    def _least_slopes(self) -> Array:
        scales, mesh = self.scales, self.game.grid.mesh
        spacing = self.space.size ** (-1 / mesh.cell_dim)
        rounding = _ROUNDED * self.regularisation * scales.slope
        rounding += _KEPT * spacing * scales.felt_slope * (not self.game.decoupled)
        return np.asarray(_LEAST * scales.slope + self._rounded * rounding)

    @property
    def viscosities(self) -> Array:
        """Each part's added diffusion."""
        return self.regularisation * self.scales.length * self.scales.speed / _PECLET

    @property
    def proximal_weights(self) -> Array:
        """The load of that price, for a unit of density: (parts, 1, vertices)."""
        scales, weight = self.scales, self.proximal[0] if self.proximal else 0.0
        prices = weight * scales.slope * scales.speed / scales.peak
        return np.asarray((prices[:, None] * self.volumes * ~self.exits.mask)[:, None])

    @property
    def rates(self) -> Array:
        """The factors on qⁿ⁺¹ − qⁿ, on φⁿ and on −φⁿ⁺¹: (3, parts, steps, 1)."""
        rates = self.time.rates[:, self.population, :, None]
        if self.time.steady:
            kappa = max(self.regularisation, _LEAST) / self.scales.duration
            rates[0], rates[1], rates[2] = kappa, np.maximum(rates[1], kappa), -1.0
        return rates

    @contextmanager
    def regularised(self, regularisation: float) -> Iterator[None]:
        before, self.regularisation = self.regularisation, regularisation
        try:
            yield
        finally:
            self.regularisation = before

    def _batch(self, density: Array, times: Array, steps: slice | None) -> Batch:
        peak = self.scales.peak.max()
        given = {
            quantities.DIFFUSION_FACTOR: parameter(1),
            quantities.COST_FACTOR: parameter(1),
            quantities.GUARDED: parameter(0),
            quantities.LOG_FLOOR: parameter(-np.inf),
            quantities.EPSILON: parameter(self.epsilons.max()),
            quantities.RELATIVE_PEAKS: self.scales.peak[:, None, None] / peak,
            LEAST_SLOPE: self._least_slopes[:, None, None],
            LEAST_SPEED: (_KEPT + _ROUNDED * self.regularisation)
            * self.scales.speed[:, None, None],
            BOUNDARIES: self.space,
            SHARES: self.time.shares(steps),
            DENSITY: density,
        }
        return Batch(times, self.space.cells, given)

    def batch(self, state: Array, steps: slice = ALL) -> Batch:
        """Return the batch of some steps."""
        batch = self._batch(state[0, :, 1:][:, steps], self.time.middles[steps], steps)
        batch[VALUE] = state[1, :, :-1][:, steps]
        batch[CONTROL] = None if self._control is None else self._control[:, :, steps]
        return batch

    def end_batch(self, state: Array) -> Batch:
        return self._batch(state[0, :, -1:], self.time.times[-1:], None)

    def still(self) -> Array:
        """Return the state in which the initial density rests, and φ is zero."""
        density = np.repeat(self.initial[:, None], self.time.steps + 1, axis=1)
        return np.array([density, 0 * density])

    def moved(self, state: Array, step: Array) -> Array:
        """Return a state plus a step, which has each time step's later q and earlier φ."""
        moved = state.copy()
        moved[0, :, 1:] += step[0]
        moved[1, :, :-1] += step[1]
        return moved

    def impose(self, state: Array, end: Batch | None = None) -> Array:
        """Put the conditions at both ends of time and at the exits into a state, and return it."""
        exits = self.exits.mask[:, None]
        state[0, :, 0] = self.initial
        np.copyto(state[0, :, 1:], 0.0, where=exits)
        np.copyto(state[1, :, :-1], -self.exits.tolls, where=exits)
        if not self.time.steady:
            load = self._terminal(end or self.end_batch(state), self.space.load)
            state[1, :, -1] = -load[:, 0] / self.volumes
        return state

    def residuals(self, state: Array, batch: Batch | None = None) -> Array:
        """Return those of both equations off the exits: (2, parts, steps, vertices)."""
        batch = batch or self.batch(state)
        loads = np.array([self.residual(unknown, state, batch) for unknown in UNKNOWNS])
        if self.proximal is not None:
            loads[1] += self.proximal_weights * (state[0] - self.proximal[1][0])[:, 1:]
        if not np.isfinite(loads.sum()):
            raise SweepFailed("the equations are not finite")
        return np.asarray(loads * ~self.exits.mask[:, None])

    def conductances(self, batch: Batch) -> Array:
        """Return D times the conductance of each edge: (parts, times, edges)."""
        conductances = self.space.laplacian.conductances
        means = apply(self._ends, self.lagrangian.diffusivities(batch)) / 2
        return np.asarray((means + self.viscosities[:, None, None]) * conductances)

    @cached_property
    def _ends(self) -> sparse.csr_array:
        return abs(self.space.laplacian.incidence)

    def residual(self, unknown: Unknown, state: Array, batch: Batch, steps: slice = ALL) -> Array:
        """Return the load by which some steps miss the equation of an unknown.

        At an exit, that of q is minus the rate at which mass leaves.
        """
        rate, now, then = self.rates[:, :, steps]
        levels = state[int(unknown == "value")]
        earlier, later = levels[:, :-1][:, steps], levels[:, 1:][:, steps]
        if unknown == "density":
            own, change, test = later, rate * (later - earlier), self.space.difference_load
        else:
            own, change, test = earlier, now * earlier - then * later, self.space.load
        incidence = self.space.laplacian.incidence
        diffusion = apply(incidence.T, self.conductances(batch) * apply(incidence, own))
        return np.asarray(change * self.volumes + diffusion + self._loads[unknown](batch, test))

    def prices(self, batch: Batch) -> Array:
        """Return the running cost's first variation at the vertices."""
        load = self.lagrangian.equations.variation(self.model.costs["running"], batch)
        return np.asarray(load / self.volumes)

    def outflow(self, state: Array, batch: Batch) -> Array:
        """Return the rate at which mass leaves at each vertex: (parts, steps, vertices)."""
        return np.asarray(-self.residual("density", state, batch) * self.exits.mask[:, None])

    def cost_by_step(self, state: Array) -> Array:
        """Return each population's three costs in each step, and then at the horizon."""
        batch, integrals = self.batch(state), self.lagrangian.equations.integrals
        control, running, terminal = self.lagrangian.costs
        costs = np.zeros((len(self.model.rows), 3, self.time.steps + 1))
        costs[:, 0, :-1] = integrals(control, batch)
        costs[:, 1, :-1] = integrals(running, batch)
        if self.exits.tolls.any():
            tolls = (self.outflow(state, batch) * self.exits.tolls).sum(axis=2)
            np.add.at(costs[:, 2, :-1], self.population, tolls)
        costs[..., :-1] *= self.time.weights[:, None]
        costs[:, 2, -1] = integrals(terminal, self.end_batch(state))[:, 0] * self.time.last
        return costs
