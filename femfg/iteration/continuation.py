"""Reaching a hard problem through easier ones: more diffusion or weaker costs, then less smoothing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from femfg.discretization.game import Game
from femfg.discretization.interface import Frozen, Stage
from femfg.iteration.accelerator import Accelerator, Sweeps
from femfg.iteration.damping import P
from femfg.iteration.iterate import first_stage, next_stage



class Continuation:
    """Lowers the *ease* to 1. It is a factor on D, or with ``by="weight"`` a divisor of the costs."""

    def __init__(self, accelerator: Accelerator, by: str) -> None:
        self._accelerator, self._game, self._by = accelerator, accelerator.game, by
        self._solved: list[tuple[float, Frozen]] = []
        self.reached = math.inf
        """The lowest ease that has been solved."""

    def _set(self, ease: float) -> None:
        stage = first_stage(self._game)
        self._game.stage = replace(stage, **{self._by: ease if self._by == "diffusion" else 1 / ease})

    def from_rest(self) -> Sweeps[bool]:
        """Start from zero prices, at an ease where the first best responses stay tame."""
        accelerator, ease = self._accelerator, 1.0
        self._set(ease)
        started = yield from accelerator.begin(None, P["nd"])
        if started and accelerator.mismatch > 1.5 * P["nu"]:
            ease, started = accelerator.mismatch / P["nu"], False
        for _ in range(5):
            self._set(ease)
            if started or (yield from accelerator.begin(None, P["nd"])):
                if (yield from accelerator.converge(P["stol"], P["pat"])):
                    return (yield from self.descend(ease))
            ease, started = 4 * ease, False
        return False

    def descend(self, ease: float) -> Sweeps[bool]:
        """Go from the current point, which solves this ease roughly, down to an ease of 1."""
        accelerator, ratio = self._accelerator, 0.5
        while ease > 1:
            frozen = accelerator.current.response.frozen
            self._solved = [*self._solved[-1:], (ease, frozen.like(frozen.vector.astype(np.float32)))]
            self.reached, solved = ease, ease
            del frozen
            while True:
                ease = solved * ratio if solved * ratio > 1 + (1 - ratio) / 4 else 1.0
                self._set(ease)
                before = accelerator.sweeps
                if (yield from accelerator.begin(self._predict(ease), P["nd2"])) and (
                    yield from accelerator.converge(P["stol"], P["pat"])
                ):
                    break
                ratio = math.sqrt(ease / solved)
                if ratio > 0.9:
                    return False
            spent = accelerator.sweeps - before
            ratio = max(0.25, ratio ** (1.3 if spent <= 5 else 0.7 if spent > 15 else 1))
        self.reached = 1.0
        return True

    def _predict(self, ease: float) -> Frozen:
        """Extrapolate the last two stages' data, which are nearly linear in D and in the weights."""
        last, known = self._solved[-1]
        guess = known.like(known.vector.astype(float))
        if len(self._solved) == 2 and P["pred"]:
            before, older = self._solved[0]
            a, b, c = (e if self._by == "diffusion" else 1 / e for e in (before, last, ease))
            guess.vector += (known.vector - older.vector) * ((c - b) / (b - a))
        return guess


def finish(accelerator: Accelerator) -> Sweeps[bool]:
    """Lower the entropy's smoothing, and meet the tolerance.

    Where the mesh does not resolve the tails, their noise keeps a small ε from converging. The
    run then ends at the smallest ε that does, and the health check reports what that costs.
    """
    game, tolerance = accelerator.game, accelerator.game.settings.tolerance
    earlier: tuple[Stage, Frozen] | None = None
    while game.stage != Stage():
        if not (yield from accelerator.converge(P["low"] * math.sqrt(max(game.stage.smoothing, 1e-5)), P["pat"])):
            break
        frozen = accelerator.current.response.frozen
        earlier = game.stage, frozen.like(frozen.vector.astype(np.float32))
        del frozen
        game.stage = next_stage(game)
        accelerator.reprice()
    else:
        if (yield from accelerator.converge(tolerance, 2 * P["pat"], final=True)):
            return True
    if game.logarithmic:
        stage = earlier[0] if earlier else Stage(smoothing=10 * game.pricing.epsilon / game.peak)
        smoothing = stage.smoothing or game.settings.smoothing
        start = earlier[1] if earlier else accelerator.current.response.frozen
        while smoothing <= 1.5e-3:
            game.stage, smoothing = replace(stage, smoothing=smoothing), 10 * smoothing
            if (yield from accelerator.begin(start.like(start.vector.astype(float)), 1)) and (
                yield from accelerator.converge(tolerance, 2 * P["pat"], final=True)
            ):
                return True
    elif accelerator.mismatch < P["stol"]:
        frozen = accelerator.current.response.frozen
        if (yield from accelerator.begin(frozen, 1)):
            return (yield from accelerator.converge(tolerance, 4 * P["pat"], final=True))
    return False
