"""The populations at some times, with all that follows from them, computed when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.discretization import entropy
from femfg.errors import InputError
from femfg.problem import consistency
from femfg.problem.controls import Mobility
from femfg.problem.costs import KL, Distance
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.formulas.tracing import Trace

if TYPE_CHECKING:
    from femfg.discretization.pricing import Pricing


class Batch:
    """Scalars broadcast to (populations, times, points), and vectors have their components first.

    ``state`` is that of Tq, if it is known. ``shares`` weigh the populations' costs against each
    other, if their discounts differ. Collective.
    """

    held: Batch | None = None
    """If set, the nonlocal parts of formulas keep the values that they have there."""

    find_state: Callable[[], Array] | None = None
    """If set, a cheaper way to the state."""

    def __init__(
        self,
        pricing: Pricing,
        coefficients: Array,
        times: Array,
        state: Array | None = None,
        shares: Array | None = None,
    ) -> None:
        self.pricing, self.coefficients, self.times = pricing, coefficients, times
        self.shares = shares
        self.traces: dict[tuple[int, int], Trace] = {}
        if state is not None:
            self.state = state

    def nudged(self, change: Array) -> Batch:
        """Return a batch with other densities at the points, and the same nonlocal fields."""
        other = Batch(self.pricing, self.coefficients, self.times, shares=self.shares)
        other.populations, other.held = self.populations + change, self
        if self.pricing.velocity.coupled:
            other.state, other.induced = self.state, self.induced
        return other

    def views(self) -> Iterator[View]:
        return (View(self, index) for index in range(len(self.pricing.rows)))

    @cached_property
    def populations(self) -> Array:
        return self.pricing.space.values(self.coefficients)

    @cached_property
    def density(self) -> Array:
        return self.pricing.net(self.populations)

    @cached_property
    def state(self) -> Array:
        velocity = self.pricing.velocity
        if self.find_state is not None:
            return self.find_state()
        if "populations" in vars(self):
            return velocity.state(self.density)
        return velocity.state_of(self.pricing.net(self.coefficients))

    @cached_property
    def induced(self) -> Array:
        """Tq, with shape (dim, times, points)."""
        return self.pricing.velocity.induced(self.state)

    @cached_property
    def flow(self) -> Array | None:
        """u, or None if there is no flow."""
        if self.pricing.one_flow:
            given = self.pricing.velocity.given(self.times)
            given = None if given is None else given[:, None]
        else:
            given = np.stack(np.broadcast_arrays(*(view.given() for view in self.views())), axis=1)
        if not self.pricing.velocity.coupled:
            return given
        return self.induced[:, None] if given is None else self.induced[:, None] + given

    @cached_property
    def velocity(self) -> Array | None:
        """What carries the density besides the control: u, less ∇D in Itô's form."""
        if (noise := self.pricing.ito(self.times)) is None:
            return self.flow
        return -noise if self.flow is None else self.flow - noise

    @cached_property
    def mobilities(self) -> list[Mobility]:
        """That of each crowd."""
        if (numbers := self.pricing.mobilities) is not None:
            return numbers
        return [view.sample(view.crowd.control.mobility) for view in self.views()]


class View:
    """A batch as one crowd's costs and formulas see it: a `costs.State`."""

    def __init__(self, batch: Batch, index: int) -> None:
        self.batch, self._index, self._pricing = batch, index, batch.pricing
        self.crowd, self.rows = batch.pricing.problem.crowds[index], batch.pricing.rows[index]
        self._grid, self._alone = batch.pricing.space.grid, len(batch.pricing.rows) == 1

    @property
    def populations(self) -> Array:
        return self.batch.populations[self.rows]

    @property
    def density(self) -> Array:
        return self.batch.density if self._alone else self.batch.populations[self._index]

    @property
    def share(self) -> Array | float:
        return 1.0 if self.batch.shares is None else self.batch.shares[self.rows.start]

    def sample(self, field: Field) -> Array:
        if isinstance(field, Reactive):
            return self._trace(field).value
        return self._pricing.samples.of(field, self.batch.times)

    def _row(self, name: str) -> int:
        return self._index if name == "q" else self.crowd.names.index(name) - 1

    def _guards(self, field: Reactive) -> bool:
        """Tell whether it sees positive densities. The mobility 1/(1 + q) has a pole below."""
        crowd = self.crowd
        agents = crowd.control.carries and not crowd.signs.free and len(crowd.parts) == 1
        return field.singular or (agents and field is crowd.control.mobility)

    def _trace(self, field: Reactive) -> Trace:
        batch, key = self.batch, (self._index, id(field))
        if key not in batch.traces:
            each = batch.density[None] if self._alone else batch.populations
            seen = {name: each[self._row(name)] for name in field.densities}
            if self._guards(field):
                seen = {
                    name: entropy.positive(q, self._pricing.epsilon) for name, q in seen.items()
                }
            held = View(batch.held, self._index)._trace(field) if batch.held else None
            spread = self._pricing.velocity.calculus.spreader(len(batch.times))
            batch.traces[key] = field.trace(self._grid, batch.times, seen, spread, held)
        return batch.traces[key]

    def effect(self, field: Field, seed: Array) -> Array | None:
        if self._pricing.selfish or not isinstance(field, Reactive):
            return None
        effect, epsilon = np.zeros(self.batch.populations.shape), self._pricing.epsilon
        for name, part in self._trace(field).pull(seed).items():
            q = self.batch.density if self._alone else self.batch.populations[self._row(name)]
            if self._guards(field):
                part = part * entropy.positive(q, epsilon) / np.hypot(q, 2 * epsilon)
            rows = self._pricing.rows[self._row(name)]
            effect[rows] += self._pricing.signs[rows, None, None] * part
        return effect

    def given(self) -> Array:
        """Return the part of its flow that is not Tq, which broadcasts to (dim, times, points)."""
        velocity = self._pricing.velocities[self._index]
        given = velocity.given(self.batch.times)
        given = np.zeros((self._grid.dim, 1, len(self._grid.weights))) if given is None else given
        if not velocity.reacts:
            return given
        parts = (self.sample(component) + 0 * given[0] for component in self.crowd.flow.drift or ())
        return given + self._grid.in_plane(np.array(np.broadcast_arrays(*parts)))

    def _steady(self, term: Distance) -> bool:
        target = self.crowd.target if term.target is None else term.target
        return term.gamma == 1 or target is None or target.steady

    def _of_goal(self, name: str, term: Distance, compute: Callable[[float], Array]) -> Array:
        key = (name, self._index, id(term))
        return self._pricing.samples(key, self._steady(term), self.batch.times, compute)

    def _goal_at(self, term: Distance, t: float) -> Array:
        parts = consistency.goal_parts(self.crowd, term, t)
        return np.sum([share * field.sample(self._grid, s) for share, field, s in parts], axis=0)

    def goal(self, term: Distance) -> Array:
        return self._of_goal("goal", term, lambda t: self._goal_at(term, t))

    def log_goal(self, term: KL) -> Array:
        def compute(t: float) -> Array:
            return consistency.finite_log_goal(self.crowd, term, self._grid, t)

        return self._of_goal("log", term, compute)

    def velocity_gap(self, term: Distance) -> Array:
        velocity = self._pricing.velocity

        def compute(t: float) -> Array:
            return velocity.induced(velocity.state(self._goal_at(term, t)[None]))[:, 0]

        own = self.batch.induced if self._alone else velocity.induced(velocity.state(self.density))
        return own - self._of_goal("velocity", term, compute)

    def entropy(self) -> tuple[Array, Array]:
        return entropy.entropy(self.populations, self._pricing.epsilon)

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        pricing, key = self._pricing, (self._index, id(term))
        goal = pricing.goal_terms(self.log_goal(term), key, self._steady(term))
        return entropy.relative_entropy(self.density, goal, pricing.epsilon, pricing.stage.guarded)


class FlowBatch(Batch):
    """The given vorticity in the density's place, for the paper's MFG-1."""

    def __init__(self, pricing: Pricing, times: Array) -> None:
        super().__init__(pricing, np.empty(0), times)
        assert pricing.problem.flow.source is not None
        sample = pricing.samples.of(pricing.problem.flow.source, times)
        self.populations = np.broadcast_to(sample, (1, len(times), sample.shape[-1]))

    def views(self) -> Iterator[View]:
        yield _FlowView(self, 0)


class _FlowView(View):
    def entropy(self) -> tuple[Array, Array]:
        assert self.crowd.flow.source is not None
        log = np.array([[self.crowd.flow.source.log(self._grid, t) for t in self.batch.times]])
        if place := self._grid.where(~np.isfinite(log).all(axis=(0, 1))):
            raise InputError(f"flow.vorticity: a logarithmic price needs it positive at {place}")
        return self.populations * log, log + 1

    def relative_entropy(self, term: KL) -> tuple[Array, Array]:
        ((value,), (slope,)), log = self.entropy(), self.log_goal(term)
        return value - self.density * log, slope - log
