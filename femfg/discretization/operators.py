"""The right-hand sides of the HJB and the Fokker–Planck equation on one time step, as loads.

They leave a plain diffusion to the stepper, which treats it implicitly.
"""

from __future__ import annotations

from femfg.arrays import Array
from femfg.discretization.model.quantities import CHANGE, DENSITY, LIFTING, VALUE
from femfg.discretization.semidiscrete import Semidiscrete
from femfg.symbolic.batch import Batch


class FokkerPlanckOperator:
    """The load of ∂q/∂t under a batch's policy, as a function of q's coefficients."""

    linear = False

    def __init__(self, game: Semidiscrete, batch: Batch) -> None:
        self._equations = game.equations
        self._batch = batch
        self._load = game.equations.fokker_planck(batch, not game.diffusion_operator.plain)
        self._test = batch[LIFTING].load if game.boundaries.exits else game.space.load

    def linearised(self, q: Array) -> tuple[FokkerPlanckOperator, Array]:
        """Return itself, as it is nearly linear, and the velocity that carries q."""
        return self, self._equations.speed(self._batch.replace(DENSITY, q))

    def __call__(self, q: Array) -> Array:
        return self._load(self._batch.replace(DENSITY, q), self._test)


class HJBOperator:
    """The load of −∂φ/∂t + rφ + P at a batch's mean fields, as a function of φ's coefficients."""

    linear = False

    def __init__(self, game: Semidiscrete, batch: Batch) -> None:
        self._game = game
        self._batch = batch
        self._load = game.equations.hjb(not game.diffusion_operator.plain)
        self._test = game.boundaries.load

    def linearised(self, phi: Array) -> tuple[PolicyEvaluation, Array]:
        """Return the tangent at φ, and the velocity in it."""
        return PolicyEvaluation(self._game, self._batch.replace(VALUE, phi)).linearised(phi)

    def __call__(self, phi: Array) -> Array:
        return self._load(self._batch.replace(VALUE, phi), self._test)


class PolicyEvaluation:
    """The same for agents who keep to the best response to a batch's potential p.

    If ``coupled``, it also has the change of the coupling P from p to φ.
    """

    linear = True

    def __init__(self, game: Semidiscrete, batch: Batch, coupled: bool = False) -> None:
        self._equations = game.equations
        self._batch = batch
        self._load = game.equations.linear_hjb(not game.diffusion_operator.plain, coupled)
        self._test = game.boundaries.load

    def linearised(self, phi: Array) -> tuple[PolicyEvaluation, Array]:
        return self, self._equations.speed(self._batch)

    def __call__(self, phi: Array) -> Array:
        return self._load(self._batch.replace(CHANGE, phi - self._batch[VALUE]), self._test)
