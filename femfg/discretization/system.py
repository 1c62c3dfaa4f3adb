"""All that an iteration sees of a game. Every call is collective."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from femfg.arrays import Array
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
from femfg.discretization.interface import Assessment, Property, Response, Scales, Stage
from femfg.discretization.paths import Path as Path
from femfg.discretization.reduced_functional import ReducedFunctional
from femfg.discretization.scales import actions, cost_scales, measure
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
_LOOSEST = 0.01
"""The greatest tolerance under which an exact target counts as met."""
_UNEQUAL = 100
"""The ratio of two populations' typical costs from which the total hides the smaller."""


class Traits(NamedTuple):
    """What decides which method is the fastest, and how it starts."""

    dim: int
    size: int
    """The length of the frozen data on all ranks together."""
    history: float
    """The most iterates for which the memory has room."""
    decoupled: bool
    """Whether the HJB equation is independent of the density, so that one sweep solves the game."""
    steady: bool
    unique: bool
    """Whether it is known to have only one solution."""
    exits: bool
    signed: bool
    """Whether a flux control acts where q is zero."""
    unequal: bool
    """Whether one population's costs are so small that the total says nothing about them."""
    congested: bool
    """Whether the Hamiltonian depends on the density at its own place."""
    plain_transport: bool
    """See `convexity.is_plain_transport`."""


class FirstGuess(NamedTuple):
    state: Array
    uniform: bool
    cost: float
    """The most that a planner's steady state may cost, since holding the guess costs this."""
    duration: float
    """A time in which it would change."""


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
        self.asked = game.settings.tolerance
        """The user's tolerance. That of ``settings`` may be tighter."""
        if game.selfish or time.steady:
            factor = _STEADY if time.steady else _SELFISH
            tolerance = max(self.asked * factor, min(self.asked, _TIGHTEST))
            self.settings = game.settings.replace(tolerance=tolerance)
        if game.exact and self.settings.tolerance > _LOOSEST:
            self.settings = game.settings.replace(tolerance=_LOOSEST)
        self.actions = partial(actions, game)
        self.total = game.grid.sum
        self.best_responses = BestResponses(game)
        self.reduced = ReducedFunctional(game)
        self.coupled = CoupledSystem(game)
        self.logarithms = Logarithms(game) if game.logarithmic else None
        fields = (field for crowd in problem.crowds for _, field in crowd.fields())
        local = all(field.local for field in fields if isinstance(field, Reactive))
        sizes = game.amounts * game.value_scales
        self.traits = Traits(
            dim=game.grid.mesh.cell_dim,
            size=game.space.dofs * time.steps * (len(game.initial) + game.coupled),
            history=game.history,
            decoupled=game.decoupled,
            steady=time.steady,
            unique=game.convex_costs and not (game.coupled or game.depends_on_density),
            exits=any(exits.has_tolls for _, exits in game.boundaries.exits),
            signed=bool(game.floor.any()),
            unequal=bool(sizes.max() > _UNEQUAL * sizes.min()),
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
            Property.POSITIVE_TARGET: lambda: not (game.exact and self.traits.signed),
            Property.MIXABLE: lambda: game.fully_actuated and not self.traits.exits,
            Property.FREE_END: lambda: not game.exact,
            Property.EXACT_ADJOINT: lambda: game.settings.scheme != "imex",
            Property.FACTORISABLE: lambda: linear_method(game) is not None,
        }
        return None if holds[wanted]() else wanted.value

    def first_guess(self) -> FirstGuess:
        """Return that of a steady game."""
        game, still = self._game, self._game.still_density()
        spread = game.largest(game.initial) + game.largest(-game.initial)
        planned = game.closed and not (game.selfish or any(c.discount for c in game.problem.crowds))
        return FirstGuess(
            np.array([still, 0 * still]),
            bool((spread < 1e-6 * game.peaks).all()),
            steady.holding_cost(game) if planned and not self.traits.unique else np.inf,
            game.time.duration,
        )

    def saddle(self, start: Response | None) -> Saddle:
        # It loads DOLFINx, which the spectral backend does without.
        from femfg.discretization.convex.saddle import Saddle

        if start is not None and self.traits.steady:
            start = replace(start, value=steady.with_true_means(self._game, start.value))
        return Saddle(self._game, start)

    def findings(self, response: Response) -> list[Finding]:
        """Return what the health checks say of an iterate."""
        policy = self._game.policy(response)
        return check_health(self._game, response.density, policy, response.frozen, False).findings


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
        running, terminal = game.reference_mobilities.ravel() * [
            [sum(t.weight for t in getattr(c, when) if isinstance(t, KL)) for c in crowds]
            for when in ("running", "terminal")
        ]
        area = game.grid.mesh.measure ** (2 / game.grid.mesh.cell_dim)
        self.kl_weight = (terminal + 0.1 * running * duration).max() * duration / area
        """That of the KL costs, over the action of crossing the domain."""
        self.strong_end = terminal.max() * game.stage.diffusion > 4 * game.diffusion
        """Whether that of the terminal one outweighs the diffusion."""

    @property
    def smoothing(self) -> float:
        """The entropy's ε over the peak density."""
        return max(self._game.smoothing, self._game.stage.smoothing)

    @cached_property
    def depth(self) -> float:
        """The most e-folds by which a KL target lies below the peak, at the end."""
        game = self._game
        terms = ((c, t) for c in game.problem.crowds for _, t in c.terms() if isinstance(t, KL))
        peaks = dict(zip(game.problem.crowds, np.log(game.peaks).flat, strict=True))
        return game.grid.largest(
            np.array([peaks[c] - term.log_goal(c, game.grid, c.end) for c, term in terms])
        )

    def bias(self, response: Response) -> float:
        """Return about the share of its scale by which the smoothing moves a population's cost."""
        game, density = self._game, response.density
        scales = cost_scales(game, density, game.policy(response), response.frozen)
        return float((abs(smoothing_bias(game, density)) / np.maximum(scales, 1e-300)).max())

    def noisy(self, response: Response) -> bool:
        """Tell whether a density dips below −2ε, once rough data have had time to decay."""
        later = response.density[:, response.density.shape[1] // 4 :]
        return bool((self._game.largest(-later) > 2 * self._game.epsilons).any())
