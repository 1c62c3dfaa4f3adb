"""The right-hand sides of both equations on some time steps, as loads.

Unless they are ``whole``, they leave a plain diffusion to the stepper.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from femfg.arrays import Array
from femfg.discretization.agents import Agents
from femfg.discretization.batch import Batch
from femfg.discretization.doors import Gate

if TYPE_CHECKING:
    from femfg.discretization.game import Game


class Plan(NamedTuple):
    """How the populations are driven on some steps.

    The control is the best response to the ``slope`` of a ``potential``, unless it is ``given``,
    or is whatever makes the total ``velocity`` u + α.
    """

    gate: Gate
    potential: Array | None = None
    slope: Array | None = None
    given: Array | None = None
    velocity: Array | None = None

    def control(self, agents: Agents, batch: Batch) -> Array:
        if self.velocity is not None:
            return self.velocity if batch.velocity is None else self.velocity - batch.velocity
        if self.given is not None:
            return self.given
        assert self.slope is not None
        return agents.answer(batch, self.slope)

    def speed(self, agents: Agents, batch: Batch) -> Array:
        """Return the velocity that carries q."""
        if self.velocity is not None:
            return self.velocity
        return agents.speed(batch, self.control(agents, batch))


type Drive = Callable[[slice], Plan]


def flux(game: Game, batch: Batch, plan: Plan, whole: bool = True) -> Array:
    """Return the flux of q."""
    if plan.velocity is None:
        carried = game.agents.flux(batch, plan.control(game.agents, batch))
    else:
        carried = plan.velocity * batch.populations
    if game.spreading.plain and not whole:
        return carried
    return carried - game.diffusivity(batch.times) * game.doors.gradients(batch.coefficients)


def growth(game: Game, batch: Batch, plan: Plan, whole: bool = True) -> Array:
    """Return the load of ∂q/∂t."""
    load = plan.gate.load(game.agents.births(batch), flux(game, batch, plan, whole))
    return load + game.doors.inflow(batch.times) if game.doors.inflows else load


class Transport:
    """`growth` on some steps, as a function of q's coefficients."""

    def __init__(self, game: Game, plan: Plan, steps: slice) -> None:
        self._game, self._plan, self._steps = game, plan, steps
        self.linear = plan.velocity is not None

    def linearised(self, q: Array) -> tuple[Transport, Array]:
        """Return itself, as it is nearly linear, and the velocity that carries q."""
        return self, self._plan.speed(self._game.agents, self._game.batch(q, self._steps))

    def __call__(self, q: Array) -> Array:
        game = self._game
        if self._plan.velocity is not None and game.closed and game.spreading.plain:
            # The same, in one pass over the cells.
            return game.space.carried(q, self._plan.velocity)
        return growth(game, game.batch(q, self._steps), self._plan, whole=False)


class Valuation:
    """The load of −∂φ/∂t + P + rφ, as a function of φ's coefficients.

    Agents answer φ at their best, or keep to a ``policy``, which makes it ``linear``. If
    ``stirred``, it also has the change of P's part through the flows, from the policy's p to φ.
    """

    def __init__(
        self, game: Game, batch: Batch, policy: Plan | None = None, stirred: bool = False
    ) -> None:
        self._game, self._batch, self._policy = game, batch, policy
        self.linear, self._stirred = policy is not None, stirred and game.agents.stirs
        self._hamiltonian = game.agents.hamiltonian(batch, policy.slope if policy else None)
        self._decay = game.agents.decay(batch.times)
        simple = self._decay is None and game.spreading.plain and policy is None
        self._eagerness = game.agents.eagerness if simple else None

    def linearised(self, phi: Array) -> tuple[Valuation, Array]:
        """Return the tangent at φ, and the velocity in it."""
        game, batch = self._game, self._batch
        policy = self._policy or game.plan(phi, batch.times)
        tangent = self if self._policy else Valuation(game, batch, policy)
        return tangent, policy.speed(game.agents, batch)

    def __call__(self, phi: Array, whole: bool = False) -> Array:
        game, batch, policy = self._game, self._batch, self._policy
        if self._eagerness is not None and not whole:  # The same, in one pass over the cells.
            return game.space.climbed(phi, batch.velocity, self._eagerness)
        slope = (policy.gate if policy else game.gate(phi, batch.times)).slope(phi)
        rate = self._hamiltonian(slope)
        if self._decay is not None:
            rate -= self._decay * game.space.values(phi)
        if self._stirred and policy:
            effects = game.agents.effects(batch, slope - policy.slope, phi - policy.potential)
            rate -= game.pricing.felt(effects) / (1.0 if batch.shares is None else batch.shares)
        if game.spreading.plain and not whole:
            return game.space.load(rate)
        return game.doors.load(rate, -game.diffusivity(batch.times) * slope)
