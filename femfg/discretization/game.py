"""A problem on a space and a time grid: its backward and forward passes, and its cost."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization import densities, units
from femfg.discretization.data_error.time_profiles import time_profiles
from femfg.discretization.interface import Cost, Frozen, Response, Stage
from femfg.discretization.model.structure import Structure
from femfg.discretization.operators import FokkerPlanckOperator, HJBOperator, OneStep, Operator
from femfg.discretization.quantities import DENSITY, LIFTING, SHARES
from femfg.discretization.semidiscrete import Policy, Semidiscrete
from femfg.discretization.space import BLOCK_SIZE
from femfg.discretization.stepping.grading import choose_time_grid
from femfg.discretization.stepping.imex import ImexStepper
from femfg.discretization.stepping.midpoint import MidpointStepper, StepOperator
from femfg.problem.costs import Exact
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.symbolic.batch import Batch

_BATCH_POINTS = 30_000
"""Steps are evaluated together up to this many points, which stay in the cache."""
_SPAN_POINTS = 4_000_000
"""Where they share linear solves, they are evaluated together up to this many."""
_PLAUSIBLE = 3
"""A steady state starts from no more than this many times a population's amount."""

type PolicySchedule = Callable[[slice], Policy]
"""Returns the policy on some time steps."""


class Game(Semidiscrete):
    """The discrete game. Every method is collective.

    ``amounts``, ``peaks``, ``floor`` and ``reference_mobilities`` hold a scale for each population,
    which `units` explains. ``mass``, ``peak`` and ``reference_mobility`` are those of all.
    """

    history = np.inf
    """The most iterates for which an iteration's history has room in memory."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        comm: MPI.Comm,
        factor: float = 1.0,
        coarse: bool = False,
    ) -> None:
        super().__init__(problem, settings, comm, factor, coarse)
        structure = Structure(self.equations)
        self.signed = problem.signs.free
        self.closed = problem.closed and structure.conservative
        self.conservative = structure.conservative
        self.coupled = self.model.points[0].own_flow is not None
        """Whether the density induces a flow."""
        self.depends_on_density = problem.depends_on_density or structure.local_mean_field
        """Whether the Hamiltonian does so, other than through that flow."""
        self.exact = any(isinstance(term, Exact) for _, term in problem.terms())
        self.logarithmic = structure.logarithmic
        self.selfish = not self.model.variational
        """Whether its solution is a stationary point of no cost."""
        costs = [s for each in self.model.costs.values() for s in each]
        self.convex_costs = all(s.term.convex or s.linear for s in costs)
        self.fully_actuated = structure.fully_actuated and not self.depends_on_density
        """Whether the control can make up for any error of a frozen flow."""

        self.time_profiles = time_profiles(problem, settings.steps)
        self.time = choose_time_grid(self, self.time_profiles)
        self.decoupled = structure.linear_costs and not (
            self.coupled or self.depends_on_density or self.exact or self.time.steady
        )
        """Whether the HJB equation is independent of the density."""
        self.amounts, self.peaks = units.amounts(self, self.time, self.closed)
        self.mass = float(self.amounts.sum())
        self.reference_mobilities, self.floor = units.reference_mobilities(self, self.time)
        self.reference_mobility = float(np.exp(np.log(self.reference_mobilities).mean()))
        units.check_controls(self, self.time)
        self.exact_target = None
        if self.exact:
            end = densities.project_all(problem, "target", self.calculus, coarse)
            self.exact_target = densities.reachable(
                self.start, end, self.space, self.amounts, self.signed
            )

        points, steps = max(self.grid.comm.allgather(len(self.grid.weights))), self.time.steps
        batch = max(1, _BATCH_POINTS // points)
        span = max(batch, min(BLOCK_SIZE, _SPAN_POINTS // points))
        self.batches = [slice(n, min(n + batch, steps)) for n in range(0, steps, batch)]
        self.spans = [slice(n, min(n + span, steps)) for n in range(0, steps, span)]
        """Longer runs of steps, whose linear solves are made together."""
        self._solves = self.coupled or not all(s.local for s in self.model.costs["running"])
        self._known: dict[Hashable, Any] = {}
        self._evaluated: tuple[weakref.ref[Array], Stage, Array] | None = None
        self._stepper: tuple[float, MidpointStepper | ImexStepper] | None = None

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what ``make`` finds from this game, which is kept under a ``key``."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]  # type: ignore[no-any-return]

    @property
    def value_scale(self) -> float:
        """The unit of φ: a change of twice this moves log q by about 1. It is D as a rule."""
        return self.diffusion / self.reference_mobility

    @property
    def value_scales(self) -> Array:
        """The same for each population."""
        each = self.diffusion_operator.typicals[: len(self.peaks), None, None]
        return np.asarray(each * self.diffusion_factor / self.reference_mobilities)

    @cached_property
    def node_spacing(self) -> Array:
        """One for each point. The geometric mean of the axes spares cells along a layer."""
        return np.asarray(self.space.spacing.prod(axis=0) ** (1 / len(self.space.spacing)))

    @property
    def stepper(self) -> MidpointStepper | ImexStepper:
        factor = self.diffusion_factor
        if self._stepper is None or self._stepper[0] != factor:
            kind = ImexStepper if self.settings.scheme == "imex" else MidpointStepper
            self._stepper = None  # This frees the old factors first.
            self._stepper = factor, kind(self.space, self.time, self.diffusion_operator, factor)
        return self._stepper[1]

    @cached_property
    def _flow_shape(self) -> tuple[int, int]:
        """The components and the length of the own flow's state at one time."""
        if (flow := self.model.points[0].own_flow) is None:
            return 0, 0
        return (
            (1, self.space.size) if flow in self.model.points[0].streams else self.grid.points.shape
        )

    def blank(self) -> Frozen:
        """Return a zero coupling, no induced flow, and no density."""
        count, steps, size = len(self.initial), self.time.steps, self.space.size
        flow = (steps, self._flow_shape[0] * self._flow_shape[1])
        seen = (count, steps, size * self.depends_on_density)
        return Frozen((flow, (count, steps, size), (count, size), seen))

    def batch(
        self,
        middles: Array | None,
        steps: slice,
        policy: Policy | None = None,
        flow: Array | None = None,
    ) -> Batch:
        """Return the batch of q̄ on some steps. ``flow`` is the state of Tq on all, if known."""
        batch = self.batch_at(middles, self.time.middles[steps], policy)
        batch[SHARES] = self.time.shares(steps)
        if flow is not None and (own := self.model.points[0].own_flow):
            batch[own.state] = (
                flow[steps].reshape(len(batch.times), *self._flow_shape).swapaxes(0, 1)
            )
        return batch

    def batches_of(
        self,
        density: Array,
        schedule: PolicySchedule | None = None,
        flow: Array | None = None,
        solves: bool = False,
    ) -> Iterator[tuple[slice, Batch]]:
        """Yield the steps in turn with their batches, which are longer to share ``solves``."""
        for steps in self.spans if solves and self._solves else self.batches:
            middles = self.time.density(density, steps)
            yield steps, self.batch(middles, steps, schedule(steps) if schedule else None, flow)

    def frozen_batch(self, frozen: Frozen, steps: slice, policy: Policy | None = None) -> Batch:
        return self.batch(frozen.density[:, steps], steps, policy, frozen.flow)

    def end_batch(self, final: Array) -> Batch:
        """Return the batch of the densities at the horizon."""
        batch = self.batch_at(final[:, None], self.time.times[-1:])
        batch[SHARES] = self.time.shares(None)
        return batch

    def flow_state(self, batch: Batch) -> Array:
        """Return the state of a batch's own flow, in the layout of `Frozen.flow`."""
        if (own := self.model.points[0].own_flow) is None:
            return np.empty((len(batch.times), 0))
        components, length = self._flow_shape
        return np.reshape(batch[own.state].swapaxes(0, 1), (len(batch.times), components * length))

    def policy(self, response: Response) -> PolicySchedule:
        """Return the policy that moves a response's density."""

        def schedule(steps: slice) -> Policy:
            if response.velocity is not None:
                return Policy(velocity=response.velocity[:, :, steps])
            if response.potential is not None:
                return Policy(response.potential[:, steps])
            policy = Policy(self.time.value(response.value, steps))
            if response.own_flow or not (self.coupled and self.fully_actuated):
                return policy
            batch = self.frozen_batch(response.frozen, steps, policy)
            return policy._replace(velocity=self.equations.speed(batch))

        return schedule

    def given_control(self, control: Callable[[float], Array] | None = None) -> PolicySchedule:
        """Return the policy of a control, (dim, parts, points) at each time, or of none."""
        if control is None:
            none = np.zeros((self.grid.dim, len(self.initial), 1, len(self.grid.weights)))
            return lambda _: Policy(control=none)
        times = self.time.middles
        return lambda steps: Policy(control=np.stack([control(t) for t in times[steps]], axis=2))

    def stepwise(
        self, kind: Callable[[Semidiscrete, Batch], Operator], batch: Callable[[slice], Batch]
    ) -> Callable[[slice], StepOperator]:
        """Return the operator of each step. Its fixed data are computed batch by batch."""
        whole = lru_cache(1)(lambda index: kind(self, batch(self.batches[index])))

        def of_step(now: slice) -> OneStep:
            index, place = divmod(now.start, self.batches[0].stop)
            return OneStep(whole(index), slice(place, place + 1))

        return of_step

    def backward(
        self,
        coupling: Frozen,
        operator: Callable[[slice], StepOperator],
        accuracy: float,
        guess: Array | None,
    ) -> Array:
        """Return φ under a frozen coupling."""
        tolerance = 2 * self.value_scales * accuracy
        with np.errstate(all="ignore"):
            return self.stepper.backward(
                -coupling.terminal, operator, coupling.running, tolerance, guess
            )

    def solve_hjb(self, frozen: Frozen, accuracy: float, guess: Array | None) -> Array:
        """Return φ of the agents who do their best against frozen mean fields."""
        operator = self.stepwise(HJBOperator, partial(self.frozen_batch, frozen))
        return self.backward(frozen, operator, accuracy, guess)

    def solve_fokker_planck(
        self, schedule: PolicySchedule, accuracy: float, guess: Array | None = None
    ) -> Array:
        """Return the density that a policy moves."""
        operator = self.stepwise(FokkerPlanckOperator, lambda s: self.batch(None, s, schedule(s)))
        # Above this density the accuracy is a relative one.
        resolved = (
            30 * self.epsilons if self.logarithmic else (1e-3 if self.exact else 0.03) * self.peaks
        )
        with np.errstate(all="ignore"):
            return self.stepper.forward(
                self.initial, operator, accuracy, guess, (self.amounts, resolved)
            )

    def sweep(self, frozen: Frozen, accuracy: float, guess: Response | None = None) -> Response:
        """Return the best response: solve backward for φ, then forward for q."""
        value = self.solve_hjb(frozen, accuracy, guess.value if guess else None)
        response = Response(np.empty(0), value, frozen)
        earlier = guess.density if guess else None
        response.density = self.solve_fokker_planck(self.policy(response), accuracy, earlier)
        return response

    def uncontrolled(self, accuracy: float) -> Response:
        """Return a first response: no control, or with exits the best one against `at_rest`."""
        still = self.still_density()
        if self.time.steady:
            # A guess with far more mass than can enter would lead Newton's method astray.
            mass = abs(self.by_population(self.initial @ self.volumes))
            still[:, 1:] /= np.maximum(mass / (_PLAUSIBLE * self.amounts), 1)
            return Response(still, 0 * still, self.at_rest(), own_flow=True)
        if any(exits.has_tolls for _, exits in self.boundaries.exits):
            return self.sweep(self.at_rest(), accuracy)
        response = Response(np.empty(0), 0 * still, self.blank(), own_flow=True)
        response.density = self.solve_fokker_planck(self.policy(response), accuracy)
        self.freeze(response.density, response.frozen)
        return response

    def flow_states(self, density: Array, out: Array | None = None) -> Array:
        """Return the state of Tq at the midpoints."""
        out = self.blank().flow if out is None else out
        for steps, batch in self.batches_of(density, solves=True) if self.coupled else ():
            out[steps] = self.flow_state(batch)
        return out

    def freeze(
        self, density: Array, out: Frozen | None = None, flow: Array | None = None
    ) -> Frozen:
        """Return the mean fields of a density, with the state of its own or another ``flow``."""
        out = out or self.blank()
        out.flow[:] = self.flow_states(density, out.flow) if flow is None else flow
        if self.depends_on_density:
            out.density[:] = self.time.density(density)
        return out

    def still_density(self) -> Array:
        """Return the initial density at every time level."""
        return np.repeat(self.initial[:, None], self.time.steps + 1, axis=1)

    def at_rest(self) -> Frozen:
        """Return the mean fields and the coupling of the initial density, held with no control."""
        frozen = self.blank()
        self.evaluate(self.still_density(), self.given_control(), frozen)
        return frozen

    def evaluate(
        self,
        density: Array,
        schedule: PolicySchedule,
        out: Frozen | None = None,
        flow: Array | None = None,
    ) -> Cost:
        """Return the cost of a density and its policy, and put their mean fields in ``out``.

        ``flow`` is the state of Tq, if it is known.
        """
        time, equations, terminal = self.time, self.equations, self.model.costs["terminal"]
        sums = np.zeros((len(self.model.rows), 3, time.steps + 1))
        with np.errstate(all="ignore"):
            for steps, batch in self.batches_of(density, schedule, flow, solves=True):
                sums[:, :, steps] = self.cost_rates(batch) * time.weights[:, None, steps]
                if out is not None:
                    load = self.space.assemble(equations.coupling(batch))
                    np.divide(load, self.lumped, out=out.running[:, steps])
                    out.flow[steps] = self.flow_state(batch)
                    out.density[:, steps] = batch[DENSITY][..., : out.density.shape[-1]]
            end = self.end_batch(density[:, -1])
            sums[:, 2, -1] = equations.integrals(terminal, end)[:, 0] * time.last
            if out is not None:
                out.terminal[:] = self.mass_solve(equations.variation(terminal, end)[:, 0])
        costs = self.grid.sum(sums)
        self._evaluated = (weakref.ref(density), self.stage, costs)
        return Cost(*costs.sum(axis=(0, 2)).tolist())

    def cost_rates(self, batch: Batch) -> Array:
        """Return this rank's part of the control's cost, the running cost and the tolls.

        The shape is (populations, 3, times). The penalty at an avoided exit counts as control.
        """
        control, running = self.equations.costs(batch)
        tolls = np.zeros(control.shape)
        if self.boundaries.exits:
            for state, crossing in batch[LIFTING].crossings(self.equations.flux(batch)):
                toll = state.exits.toll(batch.times) * (1 - state.wall_share)
                population = self.model.rows.index(state.rows)
                tolls[population] = (crossing * toll).sum(axis=(0, 2))
                control[population] += (crossing * (state.charge - toll)).sum(axis=(0, 2))
        return np.stack([control, running, tolls], axis=1)

    def cost_by_step(self, density: Array, schedule: PolicySchedule) -> Array:
        """Return each population's three costs in each step, and then at the horizon.

        As a rule the density is the last that was evaluated, and so they are known.
        """
        if (
            not self._evaluated
            or self._evaluated[0]() is not density
            or self._evaluated[1] != self.stage
        ):
            self.evaluate(density, schedule)
        assert self._evaluated is not None
        return self._evaluated[2]

    def costs_of(self, response: Response) -> Array:
        """Return `cost_by_step` of a response, or what its method has found."""
        if response.integrals is not None:
            return response.integrals.costs
        return self.cost_by_step(response.density, self.policy(response))

    def forward_residual(self, density: Array, steps: slice, batch: Batch) -> Array:
        """Return the load by which some steps miss the Fokker–Planck equation."""
        rate = self.equations.fokker_planck(batch)(batch, batch[LIFTING].load)
        return self.space.form(self.time.change(density, steps)) - rate
