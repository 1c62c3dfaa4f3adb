"""The right-hand sides of the HJB and the Fokker–Planck equation, as loads.

Each is made for a batch, and is called with one of its steps and the unknown's coefficients there.
They leave a plain diffusion to the stepper, which treats it implicitly.
"""

from __future__ import annotations

from typing import Protocol

from femfg.arrays import Array
from femfg.discretization.quantities import CHANGE, DENSITY, LIFTING, VALUE
from femfg.discretization.semidiscrete import Semidiscrete
from femfg.symbolic.batch import Batch

_ONLY = slice(0, 1)


class Operator(Protocol):
    linear: bool

    def __call__(self, step: slice, x: Array, /) -> Array: ...

    def linearised(self, step: slice, x: Array, /) -> tuple[OneStep | None, Array]:
        """Return its tangent at x, unless it is nearly linear, and the velocity in it."""


class OneStep:
    """An operator on one step of its batch: a `femfg.discretization.stepping.StepOperator`."""

    def __init__(self, operator: Operator, step: slice) -> None:
        self._operator = operator
        self._step = step
        self.linear = operator.linear

    def __call__(self, x: Array) -> Array:
        return self._operator(self._step, x)

    def linearised(self, x: Array) -> tuple[OneStep, Array]:
        tangent, velocity = self._operator.linearised(self._step, x)
        return tangent or self, velocity


class FokkerPlanckOperator:
    """The load of ∂q/∂t under a batch's policy."""

    linear = False

    def __init__(self, game: Semidiscrete, batch: Batch) -> None:
        self._game = game
        self._batch = batch
        self._load = game.equations.fokker_planck(batch, not game.diffusion_operator.plain)

    def __call__(self, step: slice, q: Array) -> Array:
        batch = self._batch.replace(DENSITY, q, step)
        return self._load(
            batch, (batch[LIFTING] if self._game.boundaries.exits else self._game.space).load
        )

    def linearised(self, step: slice, q: Array) -> tuple[None, Array]:
        return None, self._game.equations.speed(self._batch.replace(DENSITY, q, step))


class HJBOperator:
    """The load of −∂φ/∂t + rφ + P at a batch's mean fields."""

    linear = False

    def __init__(self, game: Semidiscrete, batch: Batch) -> None:
        self._game = game
        self._batch = batch
        self._load = game.equations.hjb(not game.diffusion_operator.plain)

    def __call__(self, step: slice, phi: Array) -> Array:
        return self._load(self._batch.replace(VALUE, phi, step), self._game.boundaries.load)

    def linearised(self, step: slice, phi: Array) -> tuple[OneStep, Array]:
        batch = self._batch.replace(VALUE, phi, step)
        return OneStep(PolicyEvaluation(self._game, batch), _ONLY), self._game.equations.speed(
            batch
        )


class PolicyEvaluation:
    """The same for agents who keep to the best response to a batch's potential p.

    If ``coupled``, it also has the change of the coupling P from p to φ.
    """

    linear = True

    def __init__(self, game: Semidiscrete, batch: Batch, coupled: bool = False) -> None:
        self._game = game
        self._batch = batch
        self._load = game.equations.linear_hjb(not game.diffusion_operator.plain, coupled)

    def __call__(self, step: slice, phi: Array) -> Array:
        batch = self._batch.replace(CHANGE, phi - self._batch[VALUE][:, step], step)
        return self._load(batch, self._game.boundaries.load)

    def linearised(self, step: slice, phi: Array) -> tuple[None, Array]:
        return None, self._game.equations.speed(self._batch.replace(CHANGE, None, step))
