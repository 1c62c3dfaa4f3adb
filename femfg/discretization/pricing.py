"""Values and prices of the cost terms on a space."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization import entropy
from femfg.discretization.interface import Stage
from femfg.discretization.space import Space
from femfg.discretization.velocity import Velocity
from femfg.errors import InputError
from femfg.problem import checks, consistency
from femfg.problem.costs import KL, Distance, Energy, Exact, Functional, Integrand, Term
from femfg.problem.fields.plain import Field
from femfg.problem.populations import net
from femfg.problem.problem import Problem

_NUDGE = 1e-4
"""The relative step of a central difference of prices."""


class Priced(NamedTuple):
    values: Array
    """This rank's part of the cost, at each time."""
    loads: Array | None
    """The load of the price: (populations, times, nodes)."""


class Pricing:
    """Evaluates sums of terms for batches of times. Collective."""

    def __init__(
        self, problem: Problem, space: Space, velocity: Velocity, peak: float, smoothing: float
    ) -> None:
        self.problem, self.space, self.velocity, self.peak = problem, space, velocity, peak
        self.stage, self.smoothing = Stage(), smoothing
        self.signs = np.array([population.sign for population in problem.populations])
        self.net = partial(net, problem.populations)
        self._samples: dict[tuple[Hashable, float | None], Array] = {}
        self._goals: dict[int, tuple[Hashable, Array]] = {}
        self._functionals: dict[int, Any] = {}
        faults = checks.Faults()
        for key, term in problem.terms():
            if isinstance(term, Functional):
                with faults.at(key):
                    self._functionals[id(term)] = self._compile(term)
        faults.raise_any()

    def _compile(self, term: Functional) -> Any:
        from femfg.discretization.fem.functional import CompiledFunctional
        from femfg.discretization.fem.space import FemSpace

        if not isinstance(self.space, FemSpace):
            raise InputError('a UFL cost needs the backend "fem"')
        return CompiledFunctional(term, self.problem, self.space)

    @property
    def epsilon(self) -> float:
        return self.peak * max(self.smoothing, self.stage.smoothing)

    def sampled(
        self, key: Hashable, steady: bool, times: Array, compute: Callable[[float], Array]
    ) -> Array:
        """Return values that do not depend on q, with a times axis before the last one."""
        rows = []
        for t in times[:1] if steady else times:
            name = (key, None if steady else float(t))
            if name not in self._samples:
                self._samples[name] = compute(float(t))
            rows.append(self._samples[name])
        return rows[0][..., None, :] if len(rows) == 1 else np.stack(rows, axis=-2)

    @property
    def deepest(self) -> float:
        """The most e-folds by which a KL target lies below the peak, at the end. Collective."""
        end = Batch(self, np.empty(0), np.array([self.problem.horizon]))
        logs = [end.log_goal(term) for _, term in self.problem.terms() if isinstance(term, KL)]
        lowest = min((log.min(initial=np.inf) for log in logs), default=np.inf)
        return float(np.log(self.peak) + self.space.grid.largest(-np.array(lowest)))

    def goal_terms(self, log_goal: Array, term: KL, steady: bool) -> Array:
        """Return `entropy.goal_terms`. Those of a steady goal are kept until ε changes."""
        key = (self.epsilon, np.log(self.peak) - (self.stage.depth or np.inf))
        if not steady or self._goals.get(id(term), (None,))[0] != key:
            self._goals[id(term)] = (key, entropy.goal_terms(log_goal, *key))
        return self._goals[id(term)][1]

    def __call__(
        self, terms: tuple[Term, ...], batch: Batch, prices: bool, pull: Array | None = None
    ) -> Priced:
        """Price ``terms``. ``pull`` is a further derivative by Tq, which shares their T*."""
        shape, weights = batch.populations.shape, self.space.grid.weights
        values, local = np.zeros(shape[1]), np.zeros(shape) if prices else None
        signs, loads = self.signs[:, None, None], np.zeros((*shape[:2], self.space.size))
        for term in terms:
            weight = term.weight * self.stage.weight
            if isinstance(term, Exact) or weight == 0:
                continue
            if isinstance(term, Functional):
                value, load, by_velocity = self._functional(term, batch)
                loads += weight * signs * load
            else:
                integrand = term.integrand(batch)
                value, by_velocity = integrand.value @ weights, integrand.by_velocity
                if local is not None:
                    local += weight * self._local(integrand)
            values += weight * value
            if prices and by_velocity is not None:
                pull = weight * by_velocity if pull is None else pull + weight * by_velocity
        if local is None:
            return Priced(values, None)
        if pull is not None:
            local += signs * self.velocity.transpose(pull)
        return Priced(values, loads + self.space.load(local))

    def curvature(self, terms: tuple[Term, ...], batch: Batch) -> Array:
        """Return the derivatives of the local prices: (populations, populations, times, points).

        They are central differences. Of a UFL cost they hold the response to a uniform change.
        """
        q, columns = batch.populations, []
        for unit in np.eye(len(q))[..., None, None]:
            step = _NUDGE * (abs(q * unit).sum(axis=0) + self.epsilon)
            sides = []
            for side in (1, -1):
                nudged = Batch(
                    self, batch.coefficients + side * _NUDGE * self.peak * unit, batch.times
                )
                nudged.populations, price = q + side * step * unit, np.zeros(q.shape)
                for term in terms:
                    if isinstance(term, Functional):
                        load = self._functional(term, nudged)[1] / (_NUDGE * self.peak)
                        own = self.space.values(self.velocity.calculus.solver(0.0)(load)) * step
                        price += term.weight * self.signs[:, None, None] * own
                    elif not (term.linear or isinstance(term, Exact | Energy)):
                        price += term.weight * self._local(term.integrand(nudged))
                sides.append(price)
            columns.append(self.stage.weight * (sides[0] - sides[1]) / (2 * step))
        return np.stack(columns, axis=1)

    def _local(self, integrand: Integrand) -> Array | float:
        """Return a term's price for each population, apart from its T*."""
        shared, own = integrand.by_density, integrand.by_population
        price = 0.0 if shared is None else self.signs[:, None, None] * shared
        return price if own is None else price + own

    def _functional(self, term: Functional, batch: Batch) -> tuple[Array, Array, Array | None]:
        compiled, u = self._functionals[id(term)], None
        if compiled.uses_velocity:
            u = batch.velocity
        results = [
            compiled(q, None if u is None else u[:, min(index, u.shape[1] - 1)], float(t))
            for index, (q, t) in enumerate(
                zip(self.net(batch.coefficients), batch.times, strict=True)
            )
        ]
        values, loads, pulls = zip(*results, strict=True)
        pulled = self.velocity.coupled and pulls[0] is not None
        return np.array(values), np.array(loads), np.stack(pulls, axis=1) if pulled else None


class Batch:
    """The populations at some times, as the cost terms see them: a `costs.State`."""

    def __init__(
        self, pricing: Pricing, coefficients: Array, times: Array, state: Array | None = None
    ) -> None:
        self._pricing, self.coefficients, self.times = pricing, coefficients, times
        self._grid = pricing.space.grid
        if state is not None:
            self.state = state

    @cached_property
    def populations(self) -> Array:
        return self._pricing.space.values(self.coefficients)

    @cached_property
    def density(self) -> Array:
        return self._pricing.net(self.populations)

    @cached_property
    def state(self) -> Array:
        return self._pricing.velocity.state(self.density)

    @cached_property
    def induced(self) -> Array:
        return self._pricing.velocity.induced(self.state)

    @cached_property
    def velocity(self) -> Array | None:
        """u, or None if there is no flow."""
        given = self._pricing.velocity.given(self.times)
        if not self._pricing.velocity.coupled:
            return given
        return self.induced if given is None else self.induced + given

    def sample(self, field: Field) -> Array:
        return self._pricing.sampled(
            id(field), field.steady, self.times, lambda t: field.sample(self._grid, t)
        )

    def _steady(self, term: Distance) -> bool:
        target = self._pricing.problem.target if term.target is None else term.target
        return term.gamma == 1 or target is None or target.steady

    def _of_goal(self, name: str, term: Distance, compute: Callable[[float], Array]) -> Array:
        return self._pricing.sampled((name, id(term)), self._steady(term), self.times, compute)

    def _goal_at(self, term: Distance, t: float) -> Array:
        parts = consistency.goal_parts(self._pricing.problem, term, t)
        return np.sum([share * field.sample(self._grid, s) for share, field, s in parts], axis=0)

    def goal(self, term: Distance) -> Array:
        return self._of_goal("goal", term, lambda t: self._goal_at(term, t))

    def log_goal(self, term: KL) -> Array:
        def compute(t: float) -> Array:
            return consistency.finite_log_goal(self._pricing.problem, term, self._grid, t)

        return self._of_goal("log", term, compute)

    def velocity_gap(self, term: Distance) -> Array:
        velocity = self._pricing.velocity

        def compute(t: float) -> Array:
            return velocity.induced(velocity.state(self._goal_at(term, t)[None]))[:, 0]

        return self.induced - self._of_goal("velocity", term, compute)

    def entropy(self) -> tuple[Array, Array]:
        return entropy.entropy(self.populations, self._pricing.epsilon)

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        epsilon, guarded = self._pricing.epsilon, self._pricing.stage.guarded
        goal = self._pricing.goal_terms(self.log_goal(term), term, self._steady(term))
        return entropy.relative_entropy(self.density, goal, epsilon, guarded)


class FlowBatch(Batch):
    """The given vorticity in the density's place, for the paper's MFG-1."""

    def __init__(self, pricing: Pricing, times: Array) -> None:
        super().__init__(pricing, np.empty(0), times)
        assert pricing.problem.flow.source is not None
        self._vorticity = pricing.problem.flow.source
        sample = self.sample(self._vorticity)
        self.populations = np.broadcast_to(sample, (1, len(times), sample.shape[-1]))

    def entropy(self) -> tuple[Array, Array]:
        log = np.array([[self._vorticity.log(self._grid, t) for t in self.times]])
        if place := self._grid.where(~np.isfinite(log).all(axis=(0, 1))):
            raise InputError(f"flow.vorticity: a logarithmic price needs it positive at {place}")
        return self.populations * log, log + 1

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        ((value,), (slope,)), log = self.entropy(), self.log_goal(term)
        return value - self.density * log, slope - log
