"""Running an iteration on one game, and judging how it ended."""

from __future__ import annotations

import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from femfg.discretization.analysis.health import check_health, explain_failure
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.discretization.system import System
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.methods import choose
from femfg.iteration.methods import iterate as sweeps_of
from femfg.result.capture import capture, hamiltonian, restore
from femfg.result.summary import of_players, summarise

logger = logging.getLogger(__name__)
_UNREACHABLE = (
    "The cap or the exact target may be out of reach: look for a limit, or a place with no room or "
    "no mobility, that holds the mass back. If there is none, raise the cells or solver.tolerance."
)


class Stop(Exception):
    """An observer raises this on every rank to end the run with the status "interrupted"."""


type SoFar = Callable[[], Solution]
type Observer = Callable[[int, dict[str, Any], SoFar | None], None]
"""Called on every rank after each sweep, with its number, its entry in the history, and a
collective function that returns the run so far. That solution is valid until the call returns.
After the sweep that converges there is None in its place, as the result itself follows."""


class _Run:
    def __init__(self, game: Game, earlier: dict[str, Any]) -> None:
        self.game, self.history = game, list(earlier.get("history", ()))
        self._began = time.perf_counter() - earlier.get("seconds", 0.0)
        self.last: Iterate | None = None
        self.stuck: Sequence[str] = ()
        """The health checks' warnings where the iteration got stuck."""

    def note(self, iterate: Iterate) -> dict[str, Any]:
        entry: dict[str, Any] = {"cost": iterate.cost.total, "residual": iterate.residual}
        if iterate.method:
            entry["method"] = iterate.method
        if iterate.mu is not None:
            entry["mu"] = iterate.mu
        if self.game.logarithmic and iterate.method != "convex":
            entry["smoothing"] = max(iterate.stage.smoothing, self.game.settings.smoothing)
        if (iterate.stage.diffusion, iterate.stage.weight) != (1, 1):
            entry["stage"] = dataclasses.asdict(iterate.stage)
        if iterate.rejected:
            entry["rejected"] = True
        self.last = iterate
        self.history.append(entry)
        return entry

    def solution(self, status: str = "running", reason: str = "") -> Solution:
        game, last, running = self.game, self.last, status == "running"
        assert last is not None
        game.stage, response = last.stage, last.response
        schedule = game.policy(response)
        convex = last.method == "convex"
        health = check_health(
            game, response.density, schedule, last.cost.scale, last.converged, response.integrals
        )
        severe = [finding.message for finding in health.findings if finding.severe]
        ringing = [
            finding.message for finding in health.findings if finding.name == "spectral_tail"
        ]
        if severe and status == "converged":
            status, reason = "under-resolved", " ".join(severe)
        elif ringing and status in ("stalled", "diverged", "max-sweeps"):
            status, reason = "under-resolved", f"It did not converge. {ringing[0]}"
        elif status in ("stalled", "diverged"):
            warnings = [finding.message for finding in health.findings] or self.stuck
            bounded = game.exact or any(crowd.cap is not None for crowd in game.problem.crowds)
            advice = [_UNREACHABLE, *warnings] if convex and bounded else warnings
            reason += f" {_advice(advice, game.settings.method)}"
        if game.problem.steady and status in (
            "stalled",
            "diverged",
            "under-resolved",
            "max-sweeps",
        ):
            reason = f"No steady state was found, and the game may have none. {reason}"
        if last.stage.easier and not running and not last.converged:
            reason += f" The last iterate solves an easier problem: {_describe(last.stage)}."
        summary = summarise(
            game,
            status,
            last.cost,
            health,
            reason=reason.strip(),
            residual=last.residual,
            sweeps=len(self.history),
            history=list(self.history),
            stage=dataclasses.asdict(last.stage),
            method=last.method or None,
        )
        if last.gap is not None:
            summary["duality_gap"] = last.gap
        if not (running or game.coarse):
            summary["hamiltonian"] = hamiltonian(game, response).tolist()
            summary |= of_players(game, response)
        record = capture(game, response, lazy=running)
        summary["seconds"] = game.comm.bcast(time.perf_counter() - self._began)
        return Solution(game.problem, game.settings, record, summary)


def _advice(warnings: Sequence[str], method: str) -> str:
    """Blame the resolution only where a health check does."""
    if warnings:
        return " ".join(warnings)
    other = 'solver.method = "auto"' if method != "auto" else "a larger solver.tolerance"
    return f"No health check blames the resolution. Try {other}, or start from an easier problem."


def sweep_line(number: int, entry: dict[str, Any]) -> str:
    """Return an entry of the history as a line of progress."""
    line = f"sweep {number:4}   cost {entry['cost']:<14.8g} residual {entry['residual']:.2e}"
    line += f"   mu {entry['mu']:.3f}" if "mu" in entry else f"   {entry.get('method', '')}"
    line += "   easier problem" if "stage" in entry else ""
    return (line + ("   rejected" if entry.get("rejected") else "")).rstrip()


def _describe(stage: Stage) -> str:
    changed = {k: v for k, v in vars(stage).items() if v != getattr(Stage(), k) and v is not True}
    times = ("diffusion", "weight")
    return ", ".join(f"{k} {'times ' if k in times else ''}{v:.3g}" for k, v in changed.items())


def run_sweeps(
    game: Game,
    start: Solution | None = None,
    *,
    resuming: bool = False,
    factor: float = 1.0,
    observer: Observer | None = None,
    methods: list[str] | None = None,
    coarser: bool = False,
) -> Solution:
    """Iterate until the game is solved or cannot be. The status says which. Collective.

    When ``resuming``, the history and the stage of ``start`` carry on, and ``max_sweeps``
    counts from there. Otherwise ``start`` is known to have ``factor`` times the diffusion.
    A coarse game is only to give a start, which is not worth falling back to the convex method.
    With ``coarser``, the ``start`` is the run of such a game, made for this one.
    """
    system = System(game)
    methods = methods or [
        method for method in choose(system) if not (game.coarse and method == "convex")
    ]
    if resuming and start is not None and (last := start.summary.get("method")) in methods:
        methods = methods[methods.index(last) :]
    run = _Run(game, start.summary if resuming and start is not None else {})
    with threadpool_limits(1):
        guess = None if start is None else restore(game, start.record)
        if start is not None and guess is not None:
            guess.near = coarser and start.summary["residual"] < game.settings.tolerance
            stage = Stage(**start.summary.get("stage", {}))
            if not game.logarithmic or not (resuming or start.converged):
                stage = dataclasses.replace(stage, smoothing=0.0, depth=0.0)
            game.stage = (
                stage if resuming else dataclasses.replace(stage, diffusion=factor, weight=1.0)
            )
        iterates = sweeps_of(system, methods, guess)
        del guess
        try:
            status, reason = _follow(run, iterates, observer)
        except (GaveUp, SweepFailed) as failure:
            status = getattr(failure, "status", "diverged")
            run.stuck = (
                failure.warnings if isinstance(failure, GaveUp) else explain_failure(game, failure)
            )
            reason = f"{str(failure)[0].upper()}{str(failure)[1:]}."
        del iterates  # This frees the iteration's memory before the result takes its own.
        if run.last is None:
            run.note(_standing_still(game))
        return run.solution(status, reason)


def _follow(run: _Run, iterates: Iterator[Iterate], observer: Observer | None) -> tuple[str, str]:
    settings = run.game.settings
    for _, iterate in zip(range(settings.max_sweeps), iterates, strict=False):
        entry = run.note(iterate)
        sweep = (len(run.history), entry, settings.tolerance)
        logger.info("sweep %d: %s", *sweep[:2], extra={"sweep": sweep})
        try:
            if observer is not None:
                observer(len(run.history), entry, None if iterate.converged else run.solution)
        except Stop as stop:
            if not iterate.converged:
                return "interrupted", str(stop)
        if iterate.converged:
            return "converged", ""
    return "max-sweeps", (
        f"The residual is {run.history[-1]['residual']:.2g} after {settings.max_sweeps} sweeps, "
        f"and the tolerance is {settings.tolerance:g}. Raise solver.max_sweeps."
    )


def _standing_still(game: Game) -> Iterate:
    """Return the initial density at all times, to report on when not one sweep succeeded."""
    density = game.still_density()
    response = Response(density, 0 * density, game.blank())
    cost = game.evaluate(density, game.given_control())
    if not math.isfinite(cost.total):
        raise InputError("cost: it is not finite even for the initial density")
    return Iterate(response, cost, 1e300, game.stage, rejected=True)
