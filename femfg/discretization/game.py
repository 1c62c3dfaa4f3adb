"""A problem on a space and a time grid: its sweeps, its prices and its cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization import residual
from femfg.discretization.densities import place, reachable
from femfg.discretization.interface import Assessment, Cost, Frozen, Response, Stage, SweepFailed
from femfg.discretization.pricing import Batch, FlowBatch, Pricing
from femfg.discretization.space import Space
from femfg.discretization.spectral.space import FourierSpace
from femfg.discretization.stepping.imex import ImexStepper
from femfg.discretization.stepping.midpoint import MidpointStepper
from femfg.discretization.stepping.roughness import choose_time_grid
from femfg.discretization.velocity import Velocity
from femfg.errors import InputError
from femfg.problem import consistency
from femfg.problem.controls import Held, Motion
from femfg.problem.costs import Exact, Term
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_BATCH_POINTS = 30_000
"""Steps are priced together up to this many points, which stay in the cache."""

type Carrier = Callable[[slice], Array]
"""Gives the total velocity b on some steps, with shape (dim, populations, steps, points)."""


def make_space(problem: Problem, settings: Settings, comm: MPI.Comm) -> Space:
    if settings.backend == "spectral":
        return FourierSpace(problem.domain, settings, comm)
    from femfg.discretization.fem.space import FemSpace

    return FemSpace(problem.domain, settings, comm)


class Game:
    """The discrete game. Every method is collective."""

    def __init__(self, problem: Problem, settings: Settings, comm: MPI.Comm) -> None:
        self.problem, self.settings, self.comm = problem, settings, comm
        self.space = space = make_space(problem, settings, comm)
        self.grid = grid = space.grid
        consistency.check_on(problem, grid)
        self.control, self.velocity = problem.control, Velocity(problem, space)
        self.project = self.velocity.calculus.project
        self.mass_solve = self.velocity.calculus.solver(0.0)
        start = place(problem.initial, problem.start, space, self.mass_solve)
        self.initial, self.masses, self.peak, _ = start
        self.mass = float(self.masses.sum())
        if not self.mass > 0:
            raise InputError("initial: is zero at every quadrature point, so nothing can move")
        self.volumes = space.load(np.ones(len(grid.weights)))
        self.lumped = space.assemble(space.lumped)
        self.time = choose_time_grid(problem, settings, space, self.initial, self.mass_solve)
        self.pricing = Pricing(problem, space, self.velocity, self.peak, settings.smoothing)
        terms = [term for _, term in problem.terms() if term.weight]
        self.exact = any(isinstance(term, Exact) for term in terms)
        self.exact_target = None
        if self.exact and problem.target is not None:
            end = place(problem.target, problem.horizon, space, self.mass_solve)
            self.exact_target = reachable(start, end, space)
        on_density = problem.on == "density"
        self.logarithmic = on_density and any(term.logarithmic for term in terms)
        self.decoupled = not self.velocity.coupled and (
            not on_density or all(term.linear for term in terms)
        )
        batch, steps = (
            max(1, _BATCH_POINTS // max(grid.comm.allgather(len(grid.weights)))),
            settings.steps,
        )
        self.batches = [slice(n, min(n + batch, steps)) for n in range(0, steps, batch)]
        self._stepper: tuple[float, MidpointStepper | ImexStepper] | None = None

    @property
    def stage(self) -> Stage:
        return self.pricing.stage

    @stage.setter
    def stage(self, stage: Stage) -> None:
        self.pricing.stage = stage

    @property
    def diffusion(self) -> float:
        return self.problem.diffusion * self.stage.diffusion

    @property
    def stepper(self) -> MidpointStepper | ImexStepper:
        if self._stepper is None or self._stepper[0] != self.diffusion:
            kind = ImexStepper if self.settings.scheme == "imex" else MidpointStepper
            self._stepper = None
            self._stepper = (self.diffusion, kind(self.space, self.time, self.diffusion))
        return self._stepper[1]

    @property
    def resolved_density(self) -> float:
        """The density down to which a sweep is accurate in relative terms."""
        if self.logarithmic:
            return 30 * self.pricing.epsilon
        return (1e-3 if self.exact else 0.03) * self.peak

    def blank(self) -> Frozen:
        """Return zero prices and no induced flow."""
        count, steps, size = len(self.initial), self.time.steps, self.space.size
        state = self.velocity.state_size if self.velocity.coupled else 0
        return Frozen(((steps, state), (count, steps, size), (count, size)))

    def motion(self, frozen: Frozen | None, steps: slice) -> Motion:
        """Return how agents move at some midpoints, in the frozen flow or in none."""
        u = self.velocity.total(frozen.flow[steps], self.time.middles[steps]) if frozen else None
        return Motion(self.control, None if u is None else u[:, None])

    def carrier(self, value: Array, frozen: Frozen | None) -> Carrier:
        """Return b = u + α of a best response."""
        return lambda steps: self.motion(frozen, steps).velocity(
            self.space.gradients(self.time.value(value, steps))
        )

    def adjoint(
        self,
        prices: Frozen,
        motion: Callable[[int], Motion | Held],
        accuracy: float,
        guess: Array | None,
    ) -> Array:
        """Return the value of a motion at some prices, by solving backward."""
        with np.errstate(all="ignore"):
            return self.stepper.backward(-prices.terminal, motion, prices.running, accuracy, guess)

    def sweep(self, frozen: Frozen, accuracy: float, guess: Response | None = None) -> Response:
        """Return the best response: solve backward for φ, then forward for q."""

        def motion(step: int) -> Motion:
            u = self.velocity.total(frozen.flow[step, None], self.time.middles[step, None])
            return Motion(self.control, u)

        value = self.adjoint(frozen, motion, accuracy, guess.value if guess else None)
        density = self.transport(
            self.carrier(value, frozen), accuracy, guess.density if guess else None
        )
        return Response(density, value, frozen)

    def transport(
        self, carrier: Carrier, accuracy: float, guess: Array | None = None, add_own: bool = False
    ) -> Array:
        """Return the density that ``carrier`` moves. With ``add_own``, Tq is added to it."""

        def induced(q: Array) -> Array:
            state = self.velocity.state(self.pricing.net(q)[None])
            return self.velocity.induced(state)[:, 0]

        with np.errstate(all="ignore"):
            return self.stepper.forward(
                self.initial,
                lambda step: carrier(slice(step, step + 1))[:, :, 0],
                accuracy,
                guess,
                self.resolved_density,
                induced if add_own and self.velocity.coupled else None,
            )

    def free(self, accuracy: float) -> Response:
        """Return the uncontrolled flow, which is the best response to zero prices."""
        frozen = self.blank()
        value = np.zeros((len(self.initial), self.time.steps + 1, self.space.size))
        density = self.transport(self.carrier(value, frozen), accuracy, add_own=True)
        frozen.flow[:] = self.flow_states(density)
        return Response(density, value, frozen, own_flow=True)

    def flow_states(self, density: Array) -> Array:
        """Return the state of Tq at the midpoints."""
        if not self.velocity.coupled:
            return np.zeros((self.time.steps, 0))
        middles = (self.pricing.net(self.time.density(density, steps)) for steps in self.batches)
        return np.concatenate([self.velocity.state(self.space.values(q)) for q in middles])

    def still_density(self) -> Array:
        """Return the initial density at every time level."""
        return np.repeat(self.initial[:, None], self.time.steps + 1, axis=1)

    def still(self) -> Frozen:
        """Return the flow and the prices of the initial density, held still with no control."""
        density = self.still_density()
        frozen = self.blank()
        frozen.flow[:] = self.flow_states(density)
        self.price(density, self.carrier(0 * density, frozen), frozen, frozen.flow)
        return frozen

    def price(
        self, density: Array, carrier: Carrier, out: Frozen | None = None, flow: Array | None = None
    ) -> Cost:
        """Return the cost of a density and its velocity, and put their own data in ``out``.

        The control is α = b − u(q). ``flow`` is the state of Tq, if it is known.
        """
        pricing, widths, sums = self.pricing, self.time.widths, np.zeros(3)
        own = self.problem.on == "density"
        with np.errstate(all="ignore"):
            for steps in self.batches:
                state = flow[steps] if flow is not None and self.velocity.coupled else None
                batch = Batch(
                    pricing, self.time.density(density, steps), self.time.middles[steps], state
                )
                alpha, u = carrier(steps), batch.velocity
                alpha = alpha if u is None else alpha - u[:, None]
                work = (self.control.cost(alpha) * batch.populations) @ self.grid.weights
                sums[0] += work.sum(axis=0) @ widths[steps]
                if own:
                    coupled, pull = out is not None and self.velocity.coupled, None
                    if coupled:
                        marginal = self.control.marginal(alpha)
                        pull = np.einsum("dktp,ktp->dtp", marginal, -batch.populations)
                    priced = pricing(self.problem.running, batch, out is not None, pull)
                    sums[1] += priced.values @ widths[steps]
                    if out is not None and priced.loads is not None:
                        out.running[:, steps] = self.space.assemble(priced.loads) / self.lumped
                        if coupled:
                            out.flow[steps] = batch.state
            if own:
                sums[2] = self._price_end(density[:, -1], out)
            else:
                sums[1:] = self._pay(density, out)
        return Cost(*self.grid.sum(sums).tolist())

    def terminal_cost(self) -> float:
        """Return G of the initial density."""
        if self.exact:
            raise InputError("t: at the horizon an exact target has no finite value function")
        if self.problem.on == "flow":
            return float(self.grid.sum(self._pay(self.still_density(), None)[1]))
        return float(self.grid.sum(self._price_end(self.initial, None)))

    def _price_end(self, final: Array, out: Frozen | None) -> float:
        batch = Batch(self.pricing, final[:, None], self.time.times[-1:])
        priced = self.pricing(self.problem.terminal, batch, out is not None)
        if out is not None and priced.loads is not None:
            out.terminal[:] = self.mass_solve(priced.loads[:, 0])
        return float(priced.values[0])

    @cached_property
    def _flow_prices(self) -> Frozen:
        """The prices of the paper's MFG-1, from the given vorticity. It has one stage only."""

        def loads(terms: tuple[Term, ...], times: Array) -> Array:
            return np.asarray(self.pricing(terms, FlowBatch(self.pricing, times), True).loads)

        prices = self.blank()
        for steps in self.batches:
            running = loads(self.problem.running, self.time.middles[steps])
            prices.running[:, steps] = self.space.assemble(running) / self.lumped
        final = loads(self.problem.terminal, self.time.times[-1:])[:, 0]
        prices.terminal[:] = self.mass_solve(final)
        return prices

    def _pay(self, density: Array, out: Frozen | None) -> tuple[float, float]:
        """Return this rank's part of ∫∫ P q and of ∫ G′ q(T), at MFG-1's prices."""
        prices, values = self._flow_prices, self.space.values
        if out is not None:
            out.vector[:] = prices.vector
        running = (prices.running * self.time.density(density)).sum(axis=0) @ self.space.lumped
        final = (values(prices.terminal) * values(density[:, -1])) @ self.grid.weights
        return float(running @ self.time.widths), float(final.sum())

    def assess(self, response: Response) -> Assessment:
        """Price a best response, and measure how far its data are from the frozen ones."""
        own = self.blank()
        carrier = self.carrier(response.value, response.frozen)
        flow = response.frozen.flow if response.own_flow else None
        cost = self.price(response.density, carrier, own, flow)
        with np.errstate(all="ignore"):
            assessment = residual.assess(self, response, own, cost)
        if not math.isfinite(assessment.residual + cost.total):
            raise SweepFailed("the cost or its price is not finite")
        return assessment
