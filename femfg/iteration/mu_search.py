"""The paper's Algorithm 3: mix the iterate with its best response, μ weighting the old one."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace

from femfg.discretization.interface import Property, Response, Stage, SweepFailed
from femfg.discretization.system import Path, System
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.smoothing import first_stages, sharper

REQUIRES = (
    Property.PARABOLIC,
    Property.EVOLUTION,
    Property.VARIATIONAL,
    Property.MIXABLE,
    Property.FREE_END,
)
_PATIENCE = 60
"""Sweeps without a lower residual or cost, after which the iteration has stalled."""
_WEAKEST = 1e-5
_BLIND = 1e-5
"""Under this residual the cost's fall is lost in rounding, and μ follows the last searches."""


def mu_search(system: System, start: Response | None = None) -> Iterator[Iterate]:
    """Yield after each sweep until it converges. With ``start``, the game's stage is kept."""
    tolerance, searched = system.settings.tolerance, system.settings.mu is None
    if start is None:
        system.stage = first_stages(system)[0]
    # Mixing keeps a path feasible only under one diffusion.
    system.stage = replace(system.stage, diffusion=1.0)
    response = _first_guess(system, start)
    path = system.best_responses.path(response)
    residual, lowest, idle = 1.0, (math.inf, math.inf), 0
    steps: list[float] = []
    while True:
        frozen = system.best_responses.blank()
        cost = path.evaluate(frozen)
        try:
            response = system.best_responses.sweep(frozen, 1e-3 * min(residual, 0.1), response)
        except SweepFailed as failure:
            if not searched or system.stage.weight < _WEAKEST:
                raise GaveUp("diverged", str(failure)) from None
            current = path.response(response.value, response.frozen)
            yield Iterate(current, cost, residual, system.stage, 1.0, rejected=True)
            system.stage = replace(system.stage, weight=system.stage.weight / 4)
            continue
        best = system.best_responses.path(response)
        residual = path.distance(best, system.actions(path.response(response.value, frozen)))
        if searched and residual < _BLIND and len(steps) >= 2 and system.settings.mu_grid is None:
            mu = 1 - 0.8 * statistics.harmonic_mean(steps[-4:])
        elif (mu := _choose(system, path, best, cost.total)) < 1:
            steps.append(1 - mu)
        if mu < 1:
            path = path.mixed(best, mu)
            cost = path.evaluate()
        if not math.isfinite(residual + cost.total):
            raise GaveUp("diverged", "the cost is no longer finite")
        done = residual < tolerance and not system.stage.easier
        current = path.response(response.value, frozen)
        yield Iterate(current, cost, residual, system.stage, mu, converged=done)
        better = residual < 0.99 * lowest[0] or cost.total < lowest[1] - 1e-3 * cost.scale
        idle, lowest = (
            0 if better else idle + 1,
            (min(residual, lowest[0]), min(cost.total, lowest[1])),
        )
        if (harder := _harder(system, residual, stuck=mu == 1)) != system.stage:
            system.stage, lowest = harder, (math.inf, math.inf)
        elif mu == 1 or idle > _PATIENCE:
            advice = "" if searched else ". Drop solver.mu to search for it"
            raise GaveUp("stalled", f"the cost no longer falls at residual {residual:.2g}{advice}")


def _first_guess(system: System, start: Response | None) -> Response:
    if start is not None:
        return system.best_responses.sweep(start.frozen, 1e-5, start)
    if system.settings.first_guess == "mfg-1":
        return system.best_responses.sweep(system.best_responses.at_rest(), 1e-5)
    return system.best_responses.uncontrolled(1e-5)


def _harder(system: System, residual: float, stuck: bool) -> Stage:
    stage = system.stage
    if stage.weight < 1:
        return replace(stage, weight=min(1.0, 2 * stage.weight)) if residual < 0.3 else stage
    logs = system.logarithms
    if logs and stage.soft and (stuck or residual < 10 * math.sqrt(logs.smoothing)):
        return sharper(system)
    return stage


def _choose(system: System, old: Path, new: Path, cost: float) -> float:
    """Return the μ to take. It is 1 if no μ lowers the cost."""

    def total(mu: float) -> float:
        value = old.mixed(new, mu).evaluate().total
        return value if math.isfinite(value) else math.inf

    if system.settings.mu is not None:
        return system.settings.mu
    if (count := system.settings.mu_grid) is not None:
        least, mu = min((total(i / count), i / count) for i in range(1, count))
        return mu if least < cost else 1.0
    return _search(total, cost)


def _search(total: Callable[[float], float], cost: float) -> float:
    from scipy.optimize import minimize_scalar

    # The best step 1 − μ can be tiny, so the search runs over its square root.
    for longest in (1.0, 0.1, 0.01):
        found = minimize_scalar(
            lambda root: total(1 - root**2),
            bounds=(0, longest),
            method="bounded",
            options={"xatol": 0.03 * longest, "maxiter": 12},
        )
        if found.fun < cost:
            return float(1 - found.x**2)
    return 1.0
