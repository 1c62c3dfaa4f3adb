"""Values and prices of the cost terms on a space."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization import entropy
from femfg.discretization.batch import Batch, View
from femfg.discretization.interface import Stage
from femfg.discretization.samples import Samples
from femfg.discretization.space import Space
from femfg.discretization.velocity import Velocity
from femfg.errors import InputError
from femfg.problem import checks
from femfg.problem.controls import Mobility
from femfg.problem.costs import KL, Energy, Exact, Functional, Integrand, Term
from femfg.problem.fields.plain import Field
from femfg.problem.populations import net
from femfg.problem.problem import Problem

if TYPE_CHECKING:
    from femfg.discretization.fem.functional import CompiledFunctional

NUDGE = 1e-4
"""The relative step of a central difference of prices."""


class Priced(NamedTuple):
    values: Array
    """This rank's part of each crowd's cost: (crowds, times)."""
    direct: Array | None = None
    """The load of the price, (populations, times, nodes), without the part through ψ."""
    by_stream: Array | None = None
    """The load of the derivative by ψ: (times, nodes). `Pricing.loads` joins the two."""
    shares: Array | None = None


class Effects(NamedTuple):
    """Derivatives of a cost that a planner heeds. Both are weighed by the batch's shares."""

    by_flow: Array | None = None
    """By Tq: (dim, times, points)."""
    by_density: Array | None = None
    """By each population, apart from that."""


class Pricing:
    """What batches of a game have in common, and the sums of its cost terms. Collective."""

    def __init__(
        self, problem: Problem, space: Space, velocity: Velocity, peak: float, smoothing: float
    ) -> None:
        self.problem, self.space, self.velocity, self.peak = problem, space, velocity, peak
        self.stage, self.smoothing, self.samples = Stage(), smoothing, Samples(space.grid)
        self.signs = np.array([population.sign for population in problem.parts])
        self.net, self.selfish = partial(net, problem.parts), problem.players == "selfish"
        crowds, width = problem.crowds, len(self.signs) // len(problem.crowds)
        self.rows = [slice(width * n, width * (n + 1)) for n in range(len(crowds))]
        """The populations of each crowd."""
        self.velocities = [velocity, *(Velocity(c, space, velocity.calculus) for c in crowds[1:])]
        self.one_flow = not velocity.reacts and all(c.flow is crowds[0].flow for c in crowds)
        numbers = [m for crowd in crowds if (m := crowd.control.uniform) is not None]
        self.mobilities: list[Mobility] | None = [*numbers] if len(numbers) == len(crowds) else None
        self._noises = [
            c.diffusion if c.ito and isinstance(c.diffusion, Field) else None for c in crowds
        ]
        self._goals: dict[Hashable, tuple[Hashable, Array]] = {}
        self._functionals: dict[tuple[str, int], CompiledFunctional] = {}
        faults = checks.Faults()
        for crowd in crowds:
            for key, term in crowd.terms():
                if isinstance(term, Functional):
                    with faults.at(key):
                        self._functionals[crowd.name, id(term)] = self._compile(term, crowd)
        faults.raise_any()

    def _compile(self, term: Functional, crowd: Problem) -> CompiledFunctional:
        from femfg.discretization.fem.functional import CompiledFunctional
        from femfg.discretization.fem.space import FemSpace

        if not isinstance(self.space, FemSpace):
            raise InputError('a UFL cost needs the backend "fem"')
        return CompiledFunctional(term, crowd, self.space)

    @property
    def epsilon(self) -> float:
        return self.peak * max(self.smoothing, self.stage.smoothing)

    @property
    def deepest(self) -> float:
        """The most e-folds by which a KL target lies below the peak, at the end. Collective."""
        views = Batch(self, np.empty(0), np.array([self.problem.end])).views()
        logs = [v.log_goal(t) for v in views for _, t in v.crowd.terms() if isinstance(t, KL)]
        lowest = min((log.min(initial=np.inf) for log in logs), default=np.inf)
        return float(np.log(self.peak) + self.space.grid.largest(-np.array(lowest)))

    def goal_terms(self, log_goal: Array, name: Hashable, steady: bool) -> Array:
        """Return `entropy.goal_terms`. Those of a steady goal are kept until ε changes."""
        key = (self.epsilon, np.log(self.peak) - (self.stage.depth or np.inf))
        if not steady or self._goals.get(name, (None,))[0] != key:
            self._goals[name] = (key, entropy.goal_terms(log_goal, *key))
        return self._goals[name][1]

    def ito(self, times: Array) -> Array | None:
        """Return ∇D for the crowds whose diffusion is Δ(Dq), if there are any."""
        if not any(self._noises):
            return None

        def at(t: float) -> Array:
            return self.velocity.calculus.gradient(
                self.samples.each(self._noises, np.array([t]))[:, 0]
            )

        return self.samples("ito", all(d.steady for d in self._noises if d), times, at)

    def _terms(self, part: str, batch: Batch) -> Iterator[tuple[int, View, Term, float]]:
        for index, view in enumerate(batch.views()):
            for term in getattr(view.crowd, part):
                if term.weight and not isinstance(term, Exact):
                    yield index, view, term, term.weight * self.stage.weight

    def __call__(
        self,
        part: str,
        batch: Batch,
        prices: bool,
        effects: Effects = Effects(),  # noqa: B008
        only: Callable[[Term], bool] = bool,
    ) -> Priced:
        """Price the "running" or the "terminal" terms. Further ``effects`` share their T*."""
        shape, weights = batch.populations.shape, self.space.grid.weights
        values, local = np.zeros((len(self.rows), shape[1])), cache(partial(np.zeros, shape))
        signs, loads = self.signs[:, None, None], np.zeros((*shape[:2], self.space.size))
        pull = effects.by_flow
        for index, view, term, weight in self._terms(part, batch):
            if not only(term):
                continue
            worth, by_stream, shared = weight * view.share, None, len(self.rows) == 1
            if isinstance(term, Functional):
                value, load, by_velocity, by_stream = self._functional(term, view)
                loads[view.rows] += worth * signs[view.rows] * load
                shared |= not self.selfish
            else:
                integrand = term.integrand(view)
                value, by_velocity = integrand.value @ weights, integrand.by_velocity
                if prices:
                    self._add(local, integrand, view, worth)
            values[index] += weight * value
            if not prices:
                continue
            if by_stream is not None:
                rows = slice(None) if shared else view.rows
                local()[rows] += worth * signs[rows] * self.velocity.stream_transpose(by_stream)
            if by_velocity is not None and shared:
                by_velocity = _times(worth, by_velocity)
                pull = by_velocity if pull is None else pull + by_velocity
            elif by_velocity is not None:
                local()[view.rows] += self.velocity.transpose(worth * by_velocity)
        if not prices:
            return Priced(values)
        by_stream = None
        if pull is not None and self.velocity.has_stream:
            by_stream = self.velocity.calculus.by_stream(pull)
            pull = None
        if pull is not None or effects.by_density is not None:
            local()[:] += self.felt(Effects(pull, effects.by_density))
        if local.cache_info().currsize:
            loads += self.space.load(local())
        return Priced(values, loads, by_stream, batch.shares)

    def loads(self, *batches: Priced) -> Array:
        """Return the load of the price, (populations, times, nodes), for batches in a row."""
        _, *parts = zip(*batches, strict=True)
        loads, by_stream, shares = (
            None if part[0] is None else np.concatenate(part, axis=-2) for part in parts
        )
        assert loads is not None
        if by_stream is not None:
            through = self.space.form(self.velocity.stream_of(by_stream))
            loads += _times(self.signs[:, None, None], through)
        return loads if shares is None else loads / shares

    def felt(self, effects: Effects) -> Array | float:
        """Return the whole derivative by each population."""
        total = 0.0 if effects.by_density is None else effects.by_density
        if effects.by_flow is None:
            return total
        return total + self.signs[:, None, None] * self.velocity.transpose(effects.by_flow)

    def local_price(self, part: str, batch: Batch) -> Array:
        """Return the price of the terms that are not linear, without what needs a solve."""
        price = np.zeros(batch.populations.shape)
        for _, view, term, weight in self._terms(part, batch):
            if not (term.linear or isinstance(term, Energy | Functional)):
                self._add(lambda: price, term.integrand(view), view, weight * view.share)
        return price if batch.shares is None else price / batch.shares

    def uniform_curvature(self, part: str, batch: Batch) -> Array | float:
        """Return how the UFL costs' prices answer a uniform change of their own density."""
        total, step = np.zeros(batch.populations.shape), NUDGE * self.peak
        for index, view, term, weight in self._terms(part, batch):
            if isinstance(term, Functional):
                change = np.zeros((len(self.signs), 1, 1))
                change[view.rows.start] = step * self.signs[view.rows.start]
                above, below = (
                    self._functional(term, View(Batch(self, q, batch.times), index))[1]
                    for q in (batch.coefficients + change, batch.coefficients - change)
                )
                rate = self.velocity.calculus.solver(0.0)((above - below) / (2 * step))
                total[view.rows] += weight * self.space.values(rate)
        return total

    def _add(
        self, price: Callable[[], Array], integrand: Integrand, view: View, worth: Array | float
    ) -> None:
        """Add a term's price, apart from its T*."""
        if integrand.by_density is not None:
            signed = worth * self.signs[view.rows, None, None]
            price()[view.rows] += _times(signed, integrand.by_density)
        if integrand.by_population is not None:
            price()[view.rows] += _times(worth, integrand.by_population)
        if integrand.on_others is not None:
            price()[:] += worth * integrand.on_others

    def _functional(
        self, term: Functional, view: View
    ) -> tuple[Array, Array, Array | None, Array | None]:
        """Return its value, its load, its derivative by u, and the load of that by ψ."""
        compiled, batch = self._functionals[view.crowd.name, id(term)], view.batch
        velocity = self.velocities[self.rows.index(view.rows)]
        u = batch.flow if compiled.uses_velocity else None
        if u is not None:
            u = np.broadcast_to(u, (len(u), *batch.populations.shape))[:, view.rows.start]
        densities = np.tensordot(self.signs[view.rows], batch.coefficients[view.rows], 1)
        results = []
        for n, (q, t) in enumerate(zip(densities, batch.times, strict=True)):
            psi = None
            if compiled.uses_stream:
                psi = velocity.stream(batch.state[n] if velocity.coupled else None, t)
            results.append(compiled(q, None if u is None else u[:, n], psi, float(t)))
        values, loads, by_u, by_psi = zip(*results, strict=True)
        return (
            np.array(values),
            np.array(loads),
            np.stack(by_u, axis=1) if velocity.coupled and by_u[0] is not None else None,
            np.array(by_psi) if velocity.coupled and by_psi[0] is not None else None,
        )


def _times(factor: Array | float, values: Array) -> Array:
    """Multiply, but spare the pass over memory if the factor is the number 1."""
    return values if np.size(factor) == 1 and factor == 1 else factor * values
