"""A problem on a space and a time grid: its sweeps, its prices and its cost."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization import costing, densities, residual, steady, units
from femfg.discretization.agents import Agents
from femfg.discretization.batch import Batch
from femfg.discretization.diffusion import Diffusion
from femfg.discretization.doors import Doors, Gate
from femfg.discretization.interface import (
    Assessment,
    Cost,
    Frozen,
    Response,
    Scales,
    Stage,
    SweepFailed,
)
from femfg.discretization.laws import Drive, Plan, Transport, Valuation
from femfg.discretization.pricing import Pricing
from femfg.discretization.sight.courses import courses
from femfg.discretization.space import AT_ONCE, Space
from femfg.discretization.spectral.space import FourierSpace
from femfg.discretization.stepping.imex import ImexStepper
from femfg.discretization.stepping.midpoint import MidpointStepper
from femfg.discretization.stepping.roughness import choose_time_grid
from femfg.discretization.velocity import Velocity
from femfg.problem import consistency
from femfg.problem.costs import Exact, Price
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_BATCH_POINTS = 30_000
"""Steps are priced together up to this many points, which stay in the cache."""


def make_space(problem: Problem, settings: Settings, comm: MPI.Comm) -> Space:
    if settings.backend == "spectral":
        return FourierSpace(problem.domain, settings, comm)
    from femfg.discretization.fem.space import FemSpace

    return FemSpace(problem.domain, settings, comm)


class Game:
    """The discrete game, with ``ease`` times the problem's diffusion. Every method is collective.

    ``mass``, ``peak``, ``floor`` and ``agility`` are its scales, which `units` explains.
    A ``rough`` game is only to give another a start.
    """

    history = math.inf
    """The most iterates for which an iteration's history has room in memory."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: MPI.Comm,
        ease: float = 1.0,
        rough: bool = False,
    ) -> None:
        self.rough = rough
        self.problem, self.settings, self.comm, self._ease = problem, settings, comm, ease
        self.space = space = make_space(problem, settings, comm)
        self.grid = grid = space.grid
        consistency.check_on(problem, grid)
        self.velocity = Velocity(problem.crowds[0], space)
        self.project = self.velocity.calculus.project
        self.mass_solve = self.velocity.calculus.solver(0.0)
        self.volumes = space.load(np.ones(len(grid.weights)))
        self.lumped = space.assemble(space.lumped)
        start = densities.place_all(self, "initial")
        self.initial, self.masses = start.coefficients, start.masses
        self.closed, self.signed = problem.closed, problem.signs.free

        self.pricing = Pricing(problem, space, self.velocity, start.peak or 1.0, settings.smoothing)
        self.agents = Agents(self.pricing)
        mobilities = units.mobilities(self)
        self.doors = Doors(problem, space, self.pricing.rows, mobilities)
        self.spreading = Diffusion(problem, space, self.doors, self.pricing.samples)
        self.courses = courses(problem, settings.steps)
        self.time = choose_time_grid(self)
        self.mass, self.peak = units.amounts(self, start.peak)
        self.pricing.peak = self.peak
        self.agility, self.floor = units.agility(self, mobilities)

        terms = [term for _, term in problem.terms() if term.weight]
        self.exact = any(isinstance(term, Exact) for term in terms)
        self.exact_target = densities.reachable(self, start) if self.exact else None
        on_density, reacts = problem.on == "density", problem.reacts
        self.logarithmic = on_density and any(term.logarithmic for term in terms)
        steered = self.velocity.coupled or reacts
        self.decoupled = not (steered or problem.steady) and (
            not on_density or all(term.linear for term in terms)
        )
        self.selfish = self.pricing.selfish and (
            steered or any(isinstance(term, Price) and not term.linear for term in terms)
        )
        """Whether its solution is the minimum of no cost."""
        controls = [crowd.control for crowd in problem.crowds]
        self.absorbing = not (reacts or problem.crowds[0].flow.stirs) and all(
            c.carries and (not steered or (c.uniform and c.limit is None)) for c in controls
        )
        """Whether the control can make up for any error of a frozen flow."""
        batch = max(1, _BATCH_POINTS // max(grid.comm.allgather(len(grid.weights))))
        steps = self.time.steps
        self.batches = [slice(n, min(n + batch, steps)) for n in range(0, steps, batch)]
        span = batch * -(-AT_ONCE // batch)
        self.spans = [slice(n, min(n + span, steps)) for n in range(0, steps, span)]
        """Runs of whole batches, whose linear solves are made together."""
        self.sealed = steady.sealed(self)
        self.measured: dict[Stage, Scales] = {}
        self._priced: tuple[weakref.ref[Array], Stage, Array] | None = None
        self._stepper: tuple[float, MidpointStepper | ImexStepper] | None = None

    @property
    def stage(self) -> Stage:
        return self.pricing.stage

    @stage.setter
    def stage(self, stage: Stage) -> None:
        self.pricing.stage = stage

    @property
    def ease(self) -> float:
        return self._ease * self.stage.diffusion

    @property
    def diffusion(self) -> float:
        """A typical D."""
        return self.spreading.typical * self.ease

    def diffusivity(self, times: Array) -> Array | float:
        return self.spreading.at(times) * self.ease

    @property
    def temperature(self) -> float:
        """The unit of φ: a change of twice this moves log q by about 1. It is D as a rule."""
        return self.diffusion / self.agility

    def action(self, cost: Cost) -> float:
        """Return the cost against which errors of the control are weighed."""
        stirring = self.temperature * self.mass * self.time.widths.sum() / self.time.duration
        if self.floor:  # A field with no zero of its own may be moved by any small share.
            stirring = min(stirring, 0.1 * cost.scale + 1e-12 * stirring)
        return float(stirring + abs(cost.control))

    @property
    def stepper(self) -> MidpointStepper | ImexStepper:
        if self._stepper is None or self._stepper[0] != self.ease:
            kind = ImexStepper if self.settings.scheme == "imex" else MidpointStepper
            self._stepper = None
            self._stepper = (self.ease, kind(self.space, self.time, self.spreading, self.ease))
        return self._stepper[1]

    @property
    def resolved_density(self) -> float:
        """The density down to which a sweep is accurate in relative terms."""
        if self.logarithmic:
            return 30 * self.pricing.epsilon
        return (1e-3 if self.exact else 0.03) * self.peak

    def blank(self) -> Frozen:
        """Return zero prices, no induced flow, and no density."""
        count, steps, size = len(self.initial), self.time.steps, self.space.size
        state = self.velocity.state_size if self.velocity.coupled else 0
        seen = (count, steps, size * self.problem.reacts)
        return Frozen(((steps, state), (count, steps, size), (count, size), seen))

    def batch(self, middles: Array, steps: slice, flow: Array | None = None) -> Batch:
        """Return the batch of q̄ on some steps. ``flow`` is the state of Tq on all, if known."""
        state = flow[steps] if flow is not None and self.velocity.coupled else None
        return Batch(
            self.pricing, middles, self.time.middles[steps], state, self.time.shares(steps)
        )

    def spans_of(
        self, density: Array, flow: Array | None = None
    ) -> Iterator[tuple[slice, Iterator[tuple[slice, Batch]]]]:
        """Yield each span with its batches of q̄. ``flow`` is the state of Tq, if it is known."""

        def batches(span: slice) -> Iterator[tuple[slice, Batch]]:
            middles, length = self.time.density(density, span), self.batches[0].stop
            states = cache(partial(self._states, middles))
            for steps in self.batches[span.start // length : -(-span.stop // length)]:
                part = slice(steps.start - span.start, steps.stop - span.start)
                batch = self.batch(middles[:, part], steps, flow)
                batch.find_state = partial(lambda part: states()[part], part)
                yield steps, batch

        return ((span, batches(span)) for span in self.spans)

    def batches_of(self, density: Array) -> Iterator[tuple[slice, Batch]]:
        return (pair for _, batches in self.spans_of(density) for pair in batches)

    def _states(self, populations: Array) -> Array:
        return self.velocity.state_of(self.pricing.net(populations))

    def frozen_batch(self, frozen: Frozen, steps: slice) -> Batch:
        return self.batch(frozen.density[:, steps], steps, frozen.flow)

    def gate(self, potential: Array | None, times: Array) -> Gate:
        return self.doors.gate(potential, times, self.ease)

    def plan(self, potential: Array, times: Array) -> Plan:
        """Return the plan of agents who answer a potential."""
        gate = self.gate(potential, times)
        return Plan(gate, potential, gate.slope(potential))

    def drive(self, response: Response) -> Drive:
        """Return what moves a response's density."""
        time = self.time

        def plan(steps: slice) -> Plan:
            if response.potential is not None:
                return self.plan(response.potential[:, steps], time.middles[steps])
            answering = self.plan(time.value(response.value, steps), time.middles[steps])
            if response.own_flow or not self.absorbing:
                return answering
            frozen = self.frozen_batch(response.frozen, steps)
            control = answering.control(self.agents, frozen)
            return answering._replace(velocity=self.agents.speed(frozen, control))

        return plan

    def given(self, control: Callable[[float], Array] | None = None) -> Drive:
        """Return the drive of a control, (dim, populations, points) at each time, or of none."""
        none = np.zeros((self.grid.dim, len(self.initial), len(self.grid.weights)))

        def plan(steps: slice) -> Plan:
            times = self.time.middles[steps]
            given = np.stack([none if control is None else control(t) for t in times], axis=2)
            return Plan(self.gate(None, times), given=given)

        return plan

    def adjoint(
        self,
        prices: Frozen,
        law: Callable[[slice], Valuation],
        accuracy: float,
        guess: Array | None,
    ) -> Array:
        """Return φ at some prices, by solving backward."""
        with np.errstate(all="ignore"):
            tolerance = 2 * self.temperature * accuracy
            return self.stepper.backward(-prices.terminal, law, prices.running, tolerance, guess)

    def best_value(self, frozen: Frozen, accuracy: float, guess: Array | None) -> Array:
        """Return φ of the agents who do their best against frozen data."""
        velocity = self._stepwise(lambda steps: [self.frozen_batch(frozen, steps).velocity])

        def law(steps: slice) -> Valuation:
            batch = self.frozen_batch(frozen, steps)
            (batch.velocity,) = velocity(steps)
            return Valuation(self, batch)

        return self.adjoint(frozen, law, accuracy, guess)

    def _stepwise(
        self, compute: Callable[[slice], Sequence[Array | None]]
    ) -> Callable[[slice], list[Array | None]]:
        """Serve single steps from arrays (..., times, points) that are computed batch by batch."""
        whole = lru_cache(1)(lambda index: compute(self.batches[index]))

        def serve(steps: slice) -> list[Array | None]:
            index, n = divmod(steps.start, self.batches[0].stop)
            return [
                a if a is None or a.shape[-2] == 1 else a[..., n, None, :] for a in whole(index)
            ]

        return serve

    def sweep(self, frozen: Frozen, accuracy: float, guess: Response | None = None) -> Response:
        """Return the best response: solve backward for φ, then forward for q."""
        value = self.best_value(frozen, accuracy, guess.value if guess else None)
        response = Response(np.empty(0), value, frozen)
        earlier = guess.density if guess else None
        response.density = self.transport(self.drive(response), accuracy, earlier)
        return response

    def transport(self, drive: Drive, accuracy: float, guess: Array | None = None) -> Array:
        """Return the density that a drive moves."""
        parts, gate = self._stepwise(lambda steps: drive(steps)[1:]), self.doors.open

        def law(steps: slice) -> Transport:
            plan = drive(steps) if self.doors.exits else Plan(gate, *parts(steps))
            return Transport(self, plan, steps)

        with np.errstate(all="ignore"):
            return self.stepper.forward(
                self.initial,
                law,
                accuracy,
                guess,
                (self.mass, self.resolved_density),
            )

    def free(self, accuracy: float) -> Response:
        """Return a first response: the uncontrolled flow, or with exits that to still prices."""
        if self.problem.steady:
            still = self.still_density()
            return Response(still, 0 * still, self.still(), own_flow=True)
        if any(way.kind == "exit" for c in self.problem.crowds for way in c.boundaries.values()):
            return self.sweep(self.still(), accuracy)
        value = np.zeros((len(self.initial), self.time.steps + 1, self.space.size))
        response = Response(np.empty(0), value, self.blank(), own_flow=True)
        response.density = self.transport(self.drive(response), accuracy)
        self.freeze(response.density, response.frozen)
        return response

    def flow_states(self, density: Array, out: Array | None = None) -> Array:
        """Return the state of Tq at the midpoints."""
        size = self.velocity.state_size * self.velocity.coupled
        out = np.empty((self.time.steps, size)) if out is None else out
        for span in self.spans if self.velocity.coupled else ():
            out[span] = self._states(self.time.density(density, span))
        return out

    def freeze(
        self, density: Array, out: Frozen | None = None, flow: Array | None = None
    ) -> Frozen:
        """Return the data that hold a density, and the state of its own or another ``flow``."""
        out = out or self.blank()
        out.flow[:] = self.flow_states(density, out.flow) if flow is None else flow
        if self.problem.reacts:
            out.density[:] = self.time.density(density)
        return out

    def still_density(self) -> Array:
        """Return the initial density at every time level."""
        return np.repeat(self.initial[:, None], self.time.steps + 1, axis=1)

    def still(self) -> Frozen:
        """Return the flow and the prices of the initial density, held still with no control."""
        density = self.still_density()
        frozen = self.freeze(density)
        self.price(density, self.given(), frozen, frozen.flow)
        return frozen

    def price(
        self, density: Array, drive: Drive, out: Frozen | None = None, flow: Array | None = None
    ) -> Cost:
        """Return the cost of a density and its drive, and put their own data in ``out``.

        ``flow`` is the state of Tq, if it is known.
        """
        costs = costing.costs(self, density, drive, out, flow)
        self._priced = (weakref.ref(density), self.stage, costs)
        return Cost(*costs.sum(axis=(0, 2)).tolist())

    def ledger(self, response: Response) -> Array:
        """Return a response's `costing.costs`. As a rule it is the last that was priced."""
        if self._priced and self._priced[0]() is response.density and self._priced[1] == self.stage:
            return self._priced[2]
        return costing.costs(self, response.density, self.drive(response))

    @cached_property
    def reach(self) -> Array:
        """One node spacing for each point. The geometric mean spares cells along a layer."""
        return np.asarray(self.space.spacing.prod(axis=0) ** (1 / len(self.space.spacing)))

    @cached_property
    def flow_prices(self) -> Frozen:
        return costing.flow_prices(self)

    def assess(self, response: Response) -> Assessment:
        """Price a best response, and measure how far its data are from the frozen ones."""
        own = self.blank()
        flow = response.frozen.flow if response.own_flow else None
        cost = self.price(response.density, self.drive(response), own, flow)
        with np.errstate(all="ignore"):
            assessment = residual.assess(self, response, own, cost)
        if not math.isfinite(assessment.residual + cost.total):
            raise SweepFailed("the cost or its price is not finite")
        return assessment
