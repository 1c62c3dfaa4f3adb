"""All that an iteration sees of a game. Every call is collective."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femfg.discretization import residual, steady
from femfg.discretization.analysis.findings import Finding
from femfg.discretization.analysis.health import check_health, smoothing_bias
from femfg.discretization.convex.requirements import obstacles
from femfg.discretization.coupled.equations import Residual as Residual
from femfg.discretization.coupled.size import linear_method
from femfg.discretization.coupled.system import CoupledSystem
from femfg.discretization.coupled.system import LinearSteps as LinearSteps
from femfg.discretization.gains import Gains as Gains
from femfg.discretization.game import Game
from femfg.discretization.interface import Assessment, Cost, Property, Response, Scales, Stage
from femfg.discretization.paths import Path as Path
from femfg.discretization.reduced_functional import ReducedFunctional
from femfg.discretization.scales import measure
from femfg.errors import InputError
from femfg.problem import convexity
from femfg.problem.costs import KL
from femfg.problem.fields.reactive import Reactive
from femfg.problem.signs import BOTH_SIGNS

if TYPE_CHECKING:
    from femfg.discretization.convex.saddle import Saddle

_SELFISH, _STEADY, _TIGHTEST = 0.1, 1e-4, 1e-9
"""Where J is not least at the solution, its error is of first order. So the tolerance takes these
factors, down to this value. A steady state's further steps cost next to nothing."""


class Traits(NamedTuple):
    """What decides which method is the fastest, and how it starts."""

    dim: int
    size: int
    """The length of the frozen data on all ranks together."""
    history: float
    """The most iterates for which the memory has room."""
    decoupled: bool
    """Whether the HJB equation is independent of the density, so that one sweep solves the game."""
    exits: bool
    signed: bool
    """Whether a flux control acts where q is zero."""
    congested: bool
    """Whether the Hamiltonian depends on the density at its own place."""
    plain_transport: bool
    """See `convexity.is_plain_transport`."""


class System:
    """A game at the current ``stage``, in each of the forms that some method works on.

    Those are a fixed point of ``best_responses``, a ``reduced`` functional to minimise, a
    ``coupled`` system of equations, and a `saddle` point.
    """

    def __init__(self, game: Game) -> None:
        problem, time = game.problem, game.time
        if problem.signs.mixed and game.is_velocity:
            raise InputError(f"control: the usual one moves a field of one sign. {BOTH_SIGNS}")
        steady.closed_components(game)  # It refuses a game that can have no steady state.
        self._game = game
        self.settings = game.settings
        if game.selfish or time.steady:
            asked, factor = game.settings.tolerance, _STEADY if time.steady else _SELFISH
            tolerance = max(asked * factor, min(asked, _TIGHTEST))
            self.settings = game.settings.replace(tolerance=tolerance)
        self.action = game.action
        self.total = game.grid.sum
        self.best_responses = BestResponses(game)
        self.reduced = ReducedFunctional(game)
        self.coupled = CoupledSystem(game)
        self.logarithms = Logarithms(game) if game.logarithmic else None
        fields = (field for crowd in problem.crowds for _, field in crowd.fields())
        local = all(field.local for field in fields if isinstance(field, Reactive))
        self.traits = Traits(
            dim=game.grid.mesh.cell_dim,
            size=game.space.dofs * time.steps * (len(game.initial) + game.coupled),
            history=game.history,
            decoupled=game.decoupled,
            exits=any(exits.has_tolls for _, exits in game.boundaries.exits),
            signed=bool(game.floor),
            congested=game.depends_on_density and local,
            plain_transport=convexity.is_plain_transport(problem),
        )

    @property
    def stage(self) -> Stage:
        return self._game.stage

    @stage.setter
    def stage(self, stage: Stage) -> None:
        self._game.stage = stage

    @cached_property
    def scales(self) -> Scales:
        return measure(self._game)

    def lacks(self, wanted: Property) -> str | None:
        """Return why a method that needs a property cannot serve the game, or None if it can."""
        game = self._game
        if wanted is Property.CONVEX:
            obstacle = game.once("not convex", lambda: next(obstacles(game), None))
            return obstacle and f"{wanted.value} {obstacle}"
        holds = {
            Property.ELEMENTS: lambda: game.settings.backend == "fem",
            Property.PARABOLIC: lambda: not convexity.demands(game.problem),
            Property.EVOLUTION: lambda: not game.time.steady,
            Property.VARIATIONAL: lambda: not game.selfish,
            Property.POSITIVE_TARGET: lambda: not (game.exact and game.floor),
            Property.MIXABLE: lambda: game.fully_actuated and not self.traits.exits,
            Property.FREE_END: lambda: not game.exact,
            Property.EXACT_ADJOINT: lambda: game.settings.scheme != "imex",
            Property.FACTORISABLE: lambda: linear_method(game) is not None,
        }
        return None if holds[wanted]() else wanted.value

    def saddle(self, start: Response | None) -> Saddle:
        # It loads DOLFINx, which the spectral backend does without.
        from femfg.discretization.convex.saddle import Saddle

        return Saddle(self._game, start)

    def findings(self, response: Response, cost: Cost) -> list[Finding]:
        """Return what the health checks say of an iterate."""
        policy = self._game.policy(response)
        return check_health(self._game, response.density, policy, cost.scale, final=False).findings


class BestResponses:
    """The map from frozen mean fields to the agents' best response, and back."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self.blank = game.blank
        self.at_rest = game.at_rest
        self.uncontrolled = game.uncontrolled
        self.sweep = game.sweep

    def assess(self, response: Response) -> Assessment:
        return residual.assess(self._game, response)

    def gains(self, response: Response) -> Gains:
        return Gains(self._game, response.density)

    def negative(self, response: Response) -> float:
        """Return the largest share of the mass that is negative, once rough data have decayed."""
        return residual.negative_share(self._game, response.density, self._game.time.steps // 4)

    def path(self, response: Response) -> Path:
        return Path.of(self._game, response)


class Logarithms:
    """What a continuation in the smoothing of logarithmic costs needs to know."""

    def __init__(self, game: Game) -> None:
        self._game = game
        crowds, duration = game.problem.crowds, game.time.duration
        running, terminal = (
            max(sum(t.weight for t in getattr(c, when) if isinstance(t, KL)) for c in crowds)
            for when in ("running", "terminal")
        )
        area = game.grid.mesh.measure ** (2 / game.grid.mesh.cell_dim)
        self.kl_weight = (terminal + 0.1 * running * duration) * duration / area
        self.kl_weight *= game.reference_mobility
        """That of the KL costs, over the action of crossing the domain."""
        self.strong_end = terminal * game.stage.diffusion > 4 * game.value_scale
        """Whether that of the terminal one outweighs the diffusion."""

    @property
    def smoothing(self) -> float:
        """The entropy's ε over the peak density."""
        return self._game.epsilon / self._game.peak

    @cached_property
    def depth(self) -> float:
        """The most e-folds by which a KL target lies below the peak, at the end."""
        game = self._game
        terms = ((c, t) for c in game.problem.crowds for _, t in c.terms() if isinstance(t, KL))
        logs = [term.log_goal(crowd, game.grid, crowd.end) for crowd, term in terms]
        return float(np.log(game.peak) + game.grid.largest(-np.array(logs)))

    def bias(self, response: Response) -> float:
        """Return about how far the smoothing moves the cost."""
        return smoothing_bias(self._game, response.density)

    def noisy(self, response: Response) -> bool:
        """Tell whether the density dips below −2ε, once rough data have had time to decay."""
        later = response.density[:, response.density.shape[1] // 4 :]
        return self._game.grid.largest(-np.min(later, initial=0)) > 2 * self._game.epsilon
