"""Running an iteration on one game, and judging how it ended."""

from __future__ import annotations

import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from femfg.discretization.analysis.findings import Finding
from femfg.discretization.analysis.health import Health, check_health, explain_failure
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage, SweepFailed
from femfg.discretization.system import System
from femfg.driver.best import BestIterates, simulated
from femfg.driver.solution import Solution
from femfg.errors import InputError
from femfg.iteration.iterate import GaveUp, Iterate
from femfg.iteration.methods import choose
from femfg.iteration.methods import iterate as sweeps_of
from femfg.problem.settings import Settings
from femfg.result.capture import RESTART, capture, hamiltonian, restore
from femfg.result.summary import of_players, summarise

logger = logging.getLogger(__name__)
_LOOSE = 1e-3
"""Over this tolerance, the time steps are solved too loosely for the cost to be its control's."""
_NEAR = 0.1
"""Over this residual an iterate is no answer under any tolerance."""
NO_STEADY_STATE = "No steady state was found, and the game may have none."
UNBLAMED = "No health check blames the resolution."
_LAST = "last_"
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
        self._best = BestIterates(game)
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
        if not self.game.coarse:
            self._best.note(iterate)
        self.history.append(entry)
        return entry

    def _health(self, iterate: Iterate) -> Health:
        game, response = self.game, iterate.response
        game.stage, policy = iterate.stage, game.policy(response)
        return check_health(
            game, response.density, policy, response.frozen, iterate.converged, response.integrals
        )

    def _answer(self, last: Iterate, status: str) -> tuple[Iterate, Iterate | None]:
        """Return the iterate to report, and the same simulated anew, where that is needed."""
        game = self.game
        if game.coarse or status in ("running", "interrupted"):
            return last, None
        if not last.converged:
            return self._best.choose(last)
        # Descent's cost holds the penalty of an exact target.
        rough = game.settings.tolerance > _LOOSE or (game.exact and last.method == "descent")
        return last, simulated(game, last, last.stage) if rough else None

    def _verdict(self, status: str, reason: str, findings: list[Finding]) -> tuple[str, str]:
        """Add what the health checks say of the last iterate."""
        assert self.last is not None
        severe = [finding.message for finding in findings if finding.severe]
        ringing = [finding.message for finding in findings if finding.name == "spectral_tail"]
        if severe and status == "converged":
            status, reason = "under-resolved", " ".join(severe)
        elif ringing and status in ("stalled", "diverged", "max-sweeps"):
            status, reason = "under-resolved", f"It did not converge. {ringing[0]}"
        elif status in ("stalled", "diverged"):
            game, warnings = self.game, [finding.message for finding in findings] or self.stuck
            bounded = game.exact or any(crowd.cap is not None for crowd in game.problem.crowds)
            unreachable = [_UNREACHABLE] * (bounded and self.last.method == "convex")
            reason += f" {_advice([*unreachable, *warnings], game.settings.method, self.last)}"
        if self.game.problem.steady and status not in ("converged", "running", "interrupted"):
            reason = f"{NO_STEADY_STATE} {reason}"
        return status, reason

    def solution(self, status: str = "running", reason: str = "") -> Solution:
        game, last, running, cut = self.game, self.last, status == "running", status == "max-sweeps"
        assert last is not None
        chosen, anew = self._answer(last, status)
        answer, priced = anew or chosen, anew is not None
        health = self._health(answer)
        judged = health if answer is last or last.converged else self._health(last)
        status, reason = self._verdict(status, reason, judged.findings)
        game.stage, response = answer.stage, answer.response
        feasible = priced or last.converged or answer.method not in ("newton", "convex")
        if chosen.stage.easier and not running and not last.converged:
            what = "control and the residual belong" if priced else "iterate belongs"
            reason += f" The {what} to an easier problem: {_describe(chosen.stage)}."
        if not (feasible or running):
            reason += (
                " Its density does not solve the forward equation, so no control has its cost."
            )
        elif answer.method == "convex" and game.exact and status == "converged":
            reason = (
                "The convex method meets the target in its own discretisation. A simulation of "
                "the control blurs the density, and may miss it."
            )
        summary = summarise(
            game,
            status,
            answer.cost,
            health,
            reason=reason.strip(),
            residual=answer.residual,
            sweeps=len(self.history),
            history=list(self.history),
            stage=dataclasses.asdict(answer.stage),
            method=answer.method or None,
            feasible=feasible,
        )
        if answer.gap is not None:
            summary["duality_gap"] = answer.gap
        if not (running or game.coarse):
            summary["hamiltonian"] = hamiltonian(game, response).tolist()
            summary |= of_players(game, response)
        record = capture(game, response, lazy=running, loose=priced or status == "interrupted")
        same = response.value is last.response.value and answer.stage == last.stage
        if cut and (not same or (priced and last.method == "newton")):
            summary["last"] = {"stage": dataclasses.asdict(last.stage), "method": last.method}
            state = capture(game, last.response, lazy=True).series
            record.series.update({_LAST + k: state[k].held() for k in RESTART if k in state})
        summary["seconds"] = game.comm.bcast(time.perf_counter() - self._began)
        return Solution(game.problem, game.settings, record, summary)


def _where_it_stopped(run: Solution) -> Solution:
    """Return a run's last iterate, if it reports another."""
    if "last" not in run.summary:
        return run
    stored = run.record.series.items()
    series = {name.removeprefix(_LAST): each for name, each in stored if name.startswith(_LAST)}
    record = dataclasses.replace(run.record, series=series)
    return Solution(run.problem, run.settings, record, run.summary | run.summary["last"])


def _advice(warnings: Sequence[str], method: str, last: Iterate) -> str:
    """Blame the resolution only where a health check does."""
    if warnings:
        return " ".join(warnings)
    advice = "Start from an easier problem"
    if method != "auto":
        advice = 'Try solver.method = "auto", or start from an easier problem'
    elif last.residual < _NEAR and last.stage.diffusion == 1:
        advice = "Try a larger solver.tolerance, or start from an easier problem"
    return f"{UNBLAMED} {advice}."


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
    start = _where_it_stopped(start) if resuming and start is not None else start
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


def report_sweep(
    history: list[dict[str, Any]],
    settings: Settings,
    converged: bool,
    observer: Observer | None,
    so_far: SoFar,
) -> tuple[str, str] | None:
    """Log the last sweep and show it. Return the status and the reason, if the run ends with it."""
    sweep = (len(history), history[-1], settings.tolerance)
    logger.info("sweep %d: %s", *sweep[:2], extra={"sweep": sweep})
    try:
        if observer is not None:
            observer(*sweep[:2], None if converged else so_far)
    except Stop as stop:
        if not converged:
            return "interrupted", str(stop)
    return ("converged", "") if converged else None


def _follow(run: _Run, iterates: Iterator[Iterate], observer: Observer | None) -> tuple[str, str]:
    settings = run.game.settings
    for _, iterate in zip(range(settings.max_sweeps), iterates, strict=False):
        run.note(iterate)
        if end := report_sweep(run.history, settings, iterate.converged, observer, run.solution):
            return end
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
