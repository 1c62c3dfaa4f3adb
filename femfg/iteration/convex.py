"""The method for convex games: steps of a splitting, whose lengths follow the iterate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from femfg.discretization.interface import Cost, Property, Response, Stage
from femfg.discretization.system import System
from femfg.iteration.iterate import GaveUp, Iterate

REQUIRES = (Property.ELEMENTS, Property.CONVEX)
_STEPS, _STEADY_STEPS = 10, 50
"""The steps of the splitting in a sweep. Only the last is measured, which costs as much again."""
_RARER = 1.25
"""The lengths change at sweeps this many times apart, since convergence needs them to settle."""
_FIRST_BALANCE, _BALANCES, _CHANGES = 0.5, (1e-3, 30.0), (0.5, 2.0)
"""The factor on the length that suits the iterate: at first, its range, and that of one change.
A longer step serves the HJB equation, and a shorter one the Fokker–Planck equation."""
_TRANSIENT = 2
"""The sweeps whose errors say nothing yet about the balance."""
_PATIENCE, _PROGRESS = 100, 0.9
"""A run has stalled if its best residual has not fallen to this share in so many sweeps, nor in
the later half of all."""
_SMALL, _POLISHING, _POLISH = 60_000, 25, 0.2
"""Under this many nodes × steps a sweep takes next to no time. So until this sweep the run aims at
this share of the tolerance, which leaves less of an error than the grids do."""


def convex(system: System, start: Response | None) -> Iterator[Iterate]:
    """Yield after each sweep, until every population's duality gap is small and it has settled."""
    system.stage = Stage()
    saddle = system.saddle(start)
    del start
    splittings = saddle.splittings
    balances = [_FIRST_BALANCE] * len(splittings)
    due, best = 1.0, (math.inf, 0)
    polishing = min(_POLISHING, system.settings.max_sweeps) if system.traits.size < _SMALL else 0
    count = _STEADY_STEPS if system.lacks(Property.EVOLUTION) else _STEPS
    totals: list[list[float]] = []
    for sweep in itertools.count(1):
        for splitting, _ in itertools.product(splittings, range(count - 1)):
            splitting.advance()
        now = [splitting.evaluate() for splitting in splittings]
        gap = sum(each.gap for each in now)
        if not math.isfinite(gap + sum(each.distance for each in now)):
            raise GaveUp("diverged", "the cost or its derivative is not finite")
        # The gap's first part has a sign, and may pass through zero while the cost still drifts.
        totals.append([each.costs.sum() for each in now])
        drifts = np.ptp(totals[(sweep - 1) // 2 :], axis=0).tolist()
        residual = max(
            max(each.primal + each.dual, each.distance, drift / each.scale)
            for each, drift in zip(now, drifts, strict=True)
        )
        aim = saddle.tolerance * (_POLISH if sweep < polishing else 1)
        converged = sweep > 1 and residual < aim
        cost = Cost(*np.sum([each.costs for each in now], axis=(0, 2)).tolist())
        yield Iterate(saddle.response(now), cost, residual, Stage(), converged=converged, gap=gap)
        if converged:
            return
        if residual < _PROGRESS * best[0]:
            best = (residual, sweep)
        elif sweep - best[1] > max(_PATIENCE, best[1]):
            raise GaveUp("stalled", f"the residual stays at {residual:.2g}")
        if sweep >= due:
            for n, each in enumerate(now):
                if sweep > _TRANSIENT:
                    change = math.sqrt(each.dual / max(each.primal, each.distance, 1e-300))
                    balances[n] = _within(balances[n] * _within(change, *_CHANGES), *_BALANCES)
                splittings[n].tune(balances[n] * each.steps[0], each.steps[1])
            due = _RARER * sweep


def _within(factor: float, least: float, most: float) -> float:
    return min(max(factor, least), most)
