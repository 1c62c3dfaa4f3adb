"""Temporary."""

from __future__ import annotations

import math
from collections.abc import Iterator

from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.mixing import Mixer


def anderson(game: Game, start: Response | None = None) -> Iterator[Iterate]:
    tolerance = game.settings.tolerance
    if start is None and game.logarithmic:
        game.stage = Stage(smoothing=1e-3)
    if game.decoupled:
        r = game.sweep(game.still(), tolerance / 100)
    else:
        r = game.free(1e-3) if start is None else game.sweep(start.frozen, 1e-3, start)
    a = game.assess(r)
    mixer, k = Mixer(len(a.change.vector), 30, game.grid.sum), 0
    while True:
        yield Iterate(
            r,
            a.cost,
            a.residual,
            game.stage,
            converged=a.residual < tolerance and game.stage == Stage(),
        )
        if game.stage.smoothing and a.residual < 30 * math.sqrt(game.stage.smoothing):
            s = game.stage.smoothing / 10
            game.stage = Stage(smoothing=s if s > 1.5e-6 else 0)
            a = game.assess(r)
        beta = 0.1 if k < 6 else 0.3
        step = (
            mixer.propose(a.change.vector, a.weights.vector, beta)
            if k >= 6
            else beta * a.change.vector
        )
        for t in (1, 0.3, 0.1, 0.03):
            try:
                r2 = game.sweep(
                    r.frozen.like(r.frozen.vector + t * step), 0.03 * min(a.residual, 1), r
                )
                a2 = game.assess(r2)
                if a2.residual < 5 * a.residual:
                    break
            except SweepFailed:
                pass
        else:
            raise GaveUp("diverged", "no step")
        if k >= 4:
            mixer.remember(r2.frozen.vector - r.frozen.vector, a2.change.vector - a.change.vector)
        r, a, k = r2, a2, k + 1
