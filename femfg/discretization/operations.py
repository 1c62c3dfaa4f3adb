"""All that an iteration may do with a game."""

from functools import cached_property

from femfg.discretization.game import Game
from femfg.discretization.health import smoothing_bias
from femfg.discretization.interface import Response, Stage
from femfg.discretization.paths import Path as Path
from femfg.discretization.stiffness import Gains
from femfg.problem.costs import KL


class Operations:
    """A game's scales, and its passes at the current ``stage``. Every call is collective."""

    def __init__(self, game: Game) -> None:
        self._game, self.settings = game, game.settings
        self.total, self.largest = game.grid.sum, game.grid.largest
        """A sum and a maximum over the ranks."""
        self.blank, self.still, self.assess = game.blank, game.still, game.assess
        self.forward, self.adjoint, self.best_response = game.free, game.adjoint, game.sweep
        self.exact, self.logarithmic, self.decoupled = game.exact, game.logarithmic, game.decoupled
        self.mass, self.peak, self.duration = game.mass, game.peak, game.time.duration
        self.size = game.space.dofs * game.time.steps * (len(game.initial) + game.velocity.coupled)
        """The length of the frozen data on all ranks together."""
        self.crossing = game.grid.mesh.measure ** (2 / game.grid.dim) / self.duration
        """The action of crossing the domain, against which prices are weighed."""
        self.kl_weights = [
            sum(term.weight for term in terms if isinstance(term, KL))
            for terms in (game.problem.running, game.problem.terminal)
        ]

    @property
    def stage(self) -> Stage:
        return self._game.stage

    @stage.setter
    def stage(self, stage: Stage) -> None:
        self._game.stage = stage

    @property
    def diffusion(self) -> float:
        return self._game.diffusion

    @property
    def smoothing(self) -> float:
        """The entropy's ε over the peak density."""
        return self._game.pricing.epsilon / self.peak

    @cached_property
    def deepest(self) -> float:
        return self._game.pricing.deepest

    def linearise(self, response: Response) -> Gains:
        return Gains(self._game, response.density)

    def path(self, response: Response) -> Path:
        return Path.of(self._game, response)

    def smoothing_bias(self, response: Response) -> float:
        return smoothing_bias(self._game, response.density)
