"""The method for convex games: steps of a splitting, whose lengths follow the iterate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from femfg.discretization.interface import Property, Response, Stage
from femfg.discretization.system import System
from femfg.iteration.iterate import GaveUp, Iterate

REQUIRES = (Property.ELEMENTS, Property.CONVEX)
_STEPS = 10
"""The steps of the splitting in a sweep. Only the last is measured, which costs as much again."""
_RARER = 1.25
"""The lengths change at sweeps this many times apart, since convergence needs them to settle."""
_FIRST_BALANCE, _BALANCES, _CHANGES = 0.5, (1e-3, 30.0), (0.5, 2.0)
"""The factor on the length that suits the iterate: at first, its range, and that of one change.
A longer step serves the backward equation, and a shorter one the forward."""
_TRANSIENT = 2
"""The sweeps whose errors say nothing yet about the balance."""
_PATIENCE, _PROGRESS = 100, 0.9
"""A run has stalled if its best residual has not fallen to this share in so many sweeps, nor in
the later half of all."""
_SMALL, _POLISHING, _POLISH = 60_000, 25, 0.2
"""Under this many nodes × steps a sweep takes next to no time. So until this sweep the run aims at
this share of the tolerance, which leaves less of an error than the grids do."""


def convex(system: System, start: Response | None) -> Iterator[Iterate]:
    """Yield after each sweep, until the duality gap is small and the iterate has settled."""
    system.stage = Stage()
    saddle = system.saddle(start)
    del start
    balance, due, best = _FIRST_BALANCE, 1.0, (math.inf, 0)
    tolerance = system.settings.tolerance
    polishing = min(_POLISHING, system.settings.max_sweeps) if system.traits.size < _SMALL else 0
    costs: list[float] = []
    for sweep in itertools.count(1):
        for _ in range(_STEPS - 1):
            saddle.advance()
        now = saddle.measure()
        if not math.isfinite(now.gap + now.distance):
            raise GaveUp("diverged", "the cost or its price is not finite")
        # The gap's first part has a sign, and may pass through zero while the cost still drifts.
        costs.append(now.cost.total)
        later = costs[(sweep - 1) // 2 :]
        residual = max(now.primal + now.dual, now.distance, (max(later) - min(later)) / now.typical)
        converged = sweep > 1 and residual < tolerance * (_POLISH if sweep < polishing else 1)
        yield Iterate(now.response, now.cost, residual, Stage(), converged=converged, gap=now.gap)
        if converged:
            return
        if residual < _PROGRESS * best[0]:
            best = (residual, sweep)
        elif sweep - best[1] > max(_PATIENCE, best[1]):
            raise GaveUp("stalled", f"the residual stays at {residual:.2g}")
        if sweep >= due:
            if sweep > _TRANSIENT:
                change = math.sqrt(now.dual / max(now.primal, now.distance, 1e-300))
                balance = _within(balance * _within(change, *_CHANGES), *_BALANCES)
            saddle.tune(balance * now.steps[0], now.steps[1])
            due = _RARER * sweep


def _within(factor: float, least: float, most: float) -> float:
    return min(max(factor, least), most)
