"""All that an iteration may do with a game."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

from femfg.discretization import steering
from femfg.discretization.coupled import equations
from femfg.discretization.coupled.equations import Balance as Balance
from femfg.discretization.coupled.size import is_complete, linear_method
from femfg.discretization.findings import Finding
from femfg.discretization.game import Game
from femfg.discretization.health import examine, smoothing_bias
from femfg.discretization.interface import Cost, Response, Scales, Stage
from femfg.discretization.paths import Path as Path
from femfg.discretization.residual import negative_share
from femfg.discretization.scales import measure
from femfg.discretization.stiffness import Gains as Gains
from femfg.errors import InputError
from femfg.problem import convexity
from femfg.problem.costs import KL
from femfg.problem.signs import BOTH_SIGNS

if TYPE_CHECKING:
    from femfg.discretization.convex.saddle import Saddle
    from femfg.discretization.coupled.linear import Linearisation

_SELFISH, _STEADY, _TIGHTEST = 0.1, 1e-4, 1e-9
"""Where J is not least at the solution, its error is of first order. So the tolerance takes these
factors, down to this value. A steady state's further steps cost next to nothing."""


class Operations:
    """A game's scales, and its passes at the current ``stage``. Every call is collective."""

    def __init__(self, game: Game) -> None:
        self._game, self.settings, problem = game, game.settings, game.problem
        if game.selfish or problem.steady:
            asked, factor = game.settings.tolerance, _STEADY if problem.steady else _SELFISH
            self.settings = game.settings.replace(
                tolerance=max(asked * factor, min(asked, _TIGHTEST))
            )
        self.selfish, self.steady, self.signed = game.selfish, problem.steady, bool(game.floor)
        self.action, self.congested = game.action, problem.reacts and is_complete(game)
        """Whether a mobility or a velocity depends on the density at its own place."""
        if problem.signs.mixed and game.agents.carries:
            raise InputError(f"control: the usual one moves a field of one sign. {BOTH_SIGNS}")
        self.exits = any(w.kind == "exit" for c in problem.crowds for w in c.boundaries.values())
        self.mixable = game.absorbing and not self.exits
        """Whether a mixture of two densities and their velocities has a control of finite cost."""
        self.needs_convex = bool(convexity.demands(problem))
        self.not_convex = next(convexity.obstacles(problem), None)
        """A feature that the convex method cannot serve, if there is one."""
        self.total, self.largest = game.grid.sum, game.grid.largest
        """A sum and a maximum over the ranks."""
        self.blank, self.still, self.assess = game.blank, game.still, game.assess
        self.uncontrolled, self.best_response, self.middles = game.free, game.sweep, game.time.value
        self.forward, self.adjoint = (
            partial(steering.forward, game),
            partial(steering.adjoint, game),
        )
        self.shortfall = partial(steering.shortfall, game)
        self.balance, self.norm = partial(equations.balance, game), partial(equations.norm, game)
        self.unsolved, self.advance = (
            partial(equations.unsolved, game),
            partial(equations.advance, game),
        )
        self.exact, self.logarithmic, self.decoupled = game.exact, game.logarithmic, game.decoupled
        self.dim = game.grid.mesh.cell_dim
        self.mass, self.peak, self.duration = game.mass, game.peak, game.time.duration
        self.size = game.space.dofs * game.time.steps * (len(game.initial) + game.velocity.coupled)
        """The length of the frozen data on all ranks together."""
        self.history = game.history
        self.crossing = game.grid.mesh.measure ** (2 / self.dim) / (self.duration * game.agility)
        """The action of crossing the domain, against which prices are weighed."""
        self.kl_weights = [
            max(
                sum(t.weight for t in getattr(c, part) if isinstance(t, KL)) for c in problem.crowds
            )
            for part in ("running", "terminal")
        ]

    @property
    def stage(self) -> Stage:
        return self._game.stage

    @stage.setter
    def stage(self, stage: Stage) -> None:
        self._game.stage = stage

    @property
    def temperature(self) -> float:
        return self._game.temperature

    @property
    def smoothing(self) -> float:
        """The entropy's ε over the peak density."""
        return self._game.pricing.epsilon / self.peak

    @cached_property
    def deepest(self) -> float:
        return self._game.pricing.deepest

    @cached_property
    def scales(self) -> Scales:
        return measure(self._game)

    @cached_property
    def newton(self) -> str | None:
        """How Newton's steps are solved: "direct", "krylov", or None if they are out of reach."""
        return linear_method(self._game)

    def linearise(self, at: Balance) -> Linearisation:
        # It loads PETSc, which the spectral backend does without.
        from femfg.discretization.coupled.linear import Linearisation

        return Linearisation(self._game, at, direct=self.newton == "direct")

    def saddle(self, start: Response | None) -> Saddle:
        # It loads DOLFINx, which the spectral backend does without.
        from femfg.discretization.convex.saddle import Saddle

        return Saddle(self._game, start)

    def findings(self, response: Response, cost: Cost) -> list[Finding]:
        """Return what the health checks say of an iterate."""
        drive = self._game.drive(response)
        return examine(self._game, response.density, drive, cost.scale, final=False).findings

    def gains(self, response: Response) -> Gains:
        return Gains(self._game, response.density)

    def negative(self, response: Response) -> float:
        """Return the largest share of the mass that is negative, once rough data have decayed."""
        return negative_share(self._game, response.density, self._game.time.steps // 4)

    def path(self, response: Response) -> Path:
        return Path.of(self._game, response)

    def smoothing_bias(self, response: Response) -> float:
        return smoothing_bias(self._game, response.density)
