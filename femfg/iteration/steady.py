"""Newton's method for a steady state: the one nearest to the first guess, if there are several."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.discretization.system import FirstGuess, Residual, System
from femfg.iteration.iterate import GaveUp, Iterate, Sweeps
from femfg.iteration.newton import Newton
from femfg.iteration.stages import staged

_POLICY_STEPS, _SOLVED = 40, 0.01
"""The most steps of policy iteration, and the size of one that ends it."""
_RELAXING_STEPS = 150
_FIRST, _LAST = 0.01, 1e3
"""The first step in pseudo-time and the last, over the game's typical time."""
_LONGEST = 0.5
"""The greatest size of such a step, in the norm of Newton's method."""
_DEARER = 0.01
"""The share of the action by which a planner's answer may cost more than its first guess."""


def steady_state(system: System, start: Response | None) -> Iterator[Iterate]:
    """Yield after each step until it converges.

    With φ = 0 the first step would flatten any guess, so φ starts as the best response to it.
    If that fails, or a planner pays more than for the guess, the agents move on from the guess.
    """
    guess = system.first_guess()
    most = guess.cost if start is None else float("inf")
    if start is None and not (guess.uniform or system.traits.unique):
        start = (at := _best_response(system, guess)) and at.response
    try:
        yield from _no_dearer(system, start, most)
    except GaveUp as failure:
        if (relaxed := (yield from _relaxed(system, guess))) is None:
            raise
        try:
            yield from _no_dearer(system, relaxed, most, cold=False)
        except GaveUp:
            raise failure from None


def _no_dearer(
    system: System, start: Response | None, most: float, cold: bool = True
) -> Iterator[Iterate]:
    for last in staged(Newton, system, start, cold):
        if (
            last.converged
            and last.cost.total > most + _DEARER * system.actions(last.response).sum()
        ):
            yield replace(last, converged=False, rejected=True)
            raise GaveUp("stalled", f"it finds only one that costs more than the guess, {most:.4g}")
        yield last


def _best_response(system: System, guess: FirstGuess) -> Residual | None:
    """Solve the HJB equation at the guess by policy iteration."""
    coupled, system.stage = system.coupled, Stage()
    try:
        at = coupled.residual(guess.state)
        for _ in range(_POLICY_STEPS):
            step = coupled.linearise(at, alone=True).step(at.loads)
            step[0] = 0
            at = coupled.residual(at.state + step)
            if coupled.norm(at, step) < _SOLVED:
                return at
    except SweepFailed:
        pass
    return None


def _relaxed(system: System, guess: FirstGuess) -> Sweeps[Response | None]:
    """Let the density follow its best response in pseudo-time, in ever longer steps."""
    coupled, length = system.coupled, _FIRST
    if (at := _best_response(system, guess)) is None:
        return None
    for _ in range(_RELAXING_STEPS):
        try:
            step = coupled.linearise(at, inertia=1 / (length * guess.duration)).step(at.loads)
            size = coupled.norm(at, step)
            if accepted := size < 2 * _LONGEST:
                at = coupled.residual(coupled.advance(at.state, step))
        except SweepFailed:
            return None
        # The size of a short step says little of the distance that is left.
        yield Iterate(at.response, at.cost, max(size, 1.0), Stage(), rejected=not accepted)
        length *= min(2.0, _LONGEST / size) if size else 2.0
        if not _FIRST**3 < length < _LAST:
            break
    return at.response
