"""Both equations at all times, as Newton's method sees them."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Protocol

from femfg.arrays import Array
from femfg.discretization.coupled import equations
from femfg.discretization.coupled.size import linear_method
from femfg.discretization.game import Game


class LinearSteps(Protocol):
    iterations: int
    """Those of a Krylov method, so far."""

    def step(self, residual: Array) -> Array:
        """Return the change of state that removes a residual."""


class CoupledSystem:
    """The functions of `equations` for one game. Every call is collective."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self.residual = partial(equations.residual_at, game)
        self.norm = partial(equations.norm, game)
        self.unsolved = partial(equations.unsolved, game)
        self.advance = partial(equations.advance, game)

    @cached_property
    def linear_method(self) -> str | None:
        """How Newton's steps are solved: "direct", "krylov", or None if they are out of reach."""
        return linear_method(self._game)

    def linearise(
        self, at: equations.Residual, alone: bool = False, inertia: float = 0.0
    ) -> LinearSteps:
        """``alone`` and ``inertia`` are those of `jacobian.Jacobian`."""
        # It loads PETSc, which the spectral backend does without.
        from femfg.discretization.coupled.linear import Linearisation

        return Linearisation(self._game, at, self.linear_method == "direct", alone, inertia)
