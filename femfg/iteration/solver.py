"""What the methods have in common at one stage of a problem: they begin, step and stall."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Property, Response, SweepFailed
from femfg.discretization.system import System
from femfg.iteration.iterate import Iterate, Sweeps

INTERMEDIATE_TOLERANCE = 0.5
"""The mismatch at which a stage is solved well enough to start the next one from."""
NEGATIVE = 0.01
"""A step may make this share of the mass negative, or twice as much as before. More can make any
cost look good."""
_LARGE = 1e6
"""The size of a state from which its copies take a noticeable share of the memory."""
_PROGRESS = 0.9
"""A mismatch counts as progress under this much of the best one so far."""


class Solver(ABC):
    """Holds the current iterate, and improves it. Collective.

    Its *state* is the one array that it iterates on.
    """

    requires: ClassVar[tuple[Property, ...]] = (Property.PARABOLIC, Property.EVOLUTION)
    """What it needs of a game. Any other game is refused."""
    first_ratio = 0.5
    """The first ratio by which a continuation tries to lower D."""
    extrapolates = True
    """Whether its state is so nearly linear in D that stages predict the next."""
    free_restart = False
    """Whether beginning from a state takes no sweep."""
    patience = 25.0
    """The sweeps without progress after which a stage has stalled."""
    noisy_patience = math.inf
    """The sweeps without coming nearer, after which a warning from the health checks ends it."""
    arrived = False
    """Whether the state that it last began from was found to solve the game."""
    current: Iterate
    mismatch: float
    """How far the stage is from solved. The residual may be less, where costs are stiff."""

    def __init__(self, system: System) -> None:
        self.system, self.failure, self.sweeps = system, "", 0
        self.warnings: list[str] = []
        """What the health checks said of the last stall that they had anything to say of."""

    @abstractmethod
    def state_of(self, response: Response) -> Array: ...

    @abstractmethod
    def _begin(self, state: Array | None, guess: Response | None) -> None:
        """Forget all, and make the iterate of a state, or that of no control, the current one."""

    @abstractmethod
    def _step(self) -> Sweeps[bool]:
        """Move to a better iterate, yielding for each sweep but the last, or return False."""

    def initial_diffusion_factor(self) -> float:
        """Return the factor on D from which to start, judging by the uncontrolled flow."""
        return 1.0

    def _certain(self, tolerance: float) -> bool:
        """Tell whether a residual under the tolerance can be believed."""
        return True

    def restage(self) -> Sweeps[bool]:
        """Go on from the current iterate, after the logarithms have changed."""
        return self.begin(self.state_of(self.current.response))

    def snapshot(self) -> Array:
        """Return a compact copy of the state, to begin from later."""
        # In single precision a large constant in the prices would drown the rest of them.
        large = self.system.traits.size > _LARGE
        return self.state_of(self.current.response).astype(np.float32 if large else float)

    def begin(self, state: Array | None, guess: Response | None = None) -> Sweeps[bool]:
        """Start afresh from a state, or from no control. Return whether that worked."""
        known, started = hasattr(self, "current"), True
        try:
            self._begin(
                None if state is None else np.asarray(state, dtype=float),
                guess or (self.current.response if known else None),
            )
        except SweepFailed as failure:
            self.failure, started = str(failure), False
        silent = started and self.free_restart and state is not None
        del state, guess
        if (known or started) and not silent:
            yield self._report(rejected=not started, converged=started and self.arrived)
        return started

    def converge(
        self,
        tolerance: float = INTERMEDIATE_TOLERANCE,
        final: bool = False,
        stop_on_noise: bool = False,
    ) -> Sweeps[bool]:
        """Step until the mismatch is under ``tolerance``. Return False once it has stalled.

        If this stage is ``final`` the residual counts instead, and the last iterate says that it
        has converged. If ``stop_on_noise``, slow progress amid noise above ε counts as a stall.
        """
        if not final and self.mismatch < tolerance:
            return True
        best = halved = (self.mismatch, self.sweeps)
        while self.sweeps - best[1] <= self.patience and (yield from self._step()):
            met = self.mismatch < tolerance
            if final:
                met = self.current.residual < tolerance and self._certain(tolerance)
            yield self._report(converged=met and final)
            if met:
                return True
            if self.mismatch < _PROGRESS * best[0]:
                best = (self.mismatch, self.sweeps)
            if self.mismatch < halved[0] / 2:
                halved = (self.mismatch, self.sweeps)
            slow = stop_on_noise and self.sweeps - halved[1] > self.patience / 3
            if slow and (logs := self.system.logarithms) and logs.noisy(self.current.response):
                break
        if final and self.system.traits.steady and self.current.residual < self.system.asked:
            yield self._report(converged=True)  # Only rounding keeps it from its tighter aim.
            return True
        findings = self.system.findings(self.current.response)
        self.warnings = [finding.message for finding in findings] or self.warnings
        return False

    def _report(self, rejected: bool = False, converged: bool = False) -> Iterate:
        self.sweeps += 1
        return replace(self.current, rejected=rejected, converged=converged)
