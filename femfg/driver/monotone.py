"""Running the monotone scheme. Rank 0 does its work, and tells the others how it goes."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.game import Game
from femfg.discretization.interface import Stage, SweepFailed
from femfg.discretization.lagrange import LagrangeBasis
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian
from femfg.discretization.monotone.marching import simulate
from femfg.discretization.monotone.system import MonotoneSystem
from femfg.driver.coarse import coarser_domain, shown
from femfg.driver.solution import Solution
from femfg.driver.sweeps import NO_STEADY_STATE, Observer, report_sweep
from femfg.driver.watcher import Interrupted
from femfg.errors import InputError, NotConverged
from femfg.iteration.iterate import GaveUp
from femfg.iteration.path_following import PathPoint, follow_path
from femfg.parallel import on_root, together
from femfg.problem import monotonicity
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.result.monotone import capture_chain, restore_chain, summarise_chain
from femfg.result.record import Record, Series

logger = logging.getLogger(__name__)
_TIGHTER, _TIGHTER_IF_STEADY, _TIGHTEST = 0.1, 0.01, 1e-9
"""The factors on the tolerance, as the cost's error is of first order in the residual."""
_FEWEST_CELLS, _FEWEST_STEPS, _ROUGH = {1: 40, 2: 200}, 15, 0.03
"""The coarsest grids that give a start, and the tolerance there."""
_LAST = "last_density"
_ADVICE = "Try more diffusion, or start from the solution of an easier game."


def on_one_rank(solution: Solution, comm: MPI.Comm) -> Solution:
    """Return a solution that rank 0 of ``comm`` can read alone. Collective."""
    record = solution.record
    if record.comm.size == 1:
        return solution
    root = 0 if record.comm == comm else None
    series = {
        name: Series.of(
            s.times, np.array([record.join(s.level(n), root) for n in range(len(s.times))])
        )
        for name, s in record.series.items()
    }
    return Solution(solution.problem, solution.settings, record.serial(series), solution.summary)


def _shared(
    problem: Problem,
    settings: Settings,
    comm: MPI.Comm,
    make: Callable[[], tuple[Record, dict[str, Any]]],
) -> Solution:
    """Return on all ranks what rank 0 makes. That one holds all the coefficients. Collective."""
    made: list[Record] = []

    def outline() -> tuple[Any, ...]:
        record, summary = make()
        made.append(record)
        shapes = {name: (s.times, len(s.level(0))) for name, s in record.series.items()}
        return summary | {"ranks": comm.size}, record.basis.cell_dofs, shapes

    summary, cell_dofs, shapes = on_root(comm, outline)
    if made:
        return Solution(problem, settings, dataclasses.replace(made[0], comm=comm), summary)
    series = {k: Series.of(t, np.empty((len(t), count, 0))) for k, (t, count) in shapes.items()}
    basis = LagrangeBasis(problem.domain.data, 1, cell_dofs)
    record = Record(basis, comm, np.empty(0, dtype=int), series, problem.parts)
    return Solution(problem, settings, record, summary)


def serial_game(problem: Problem, settings: Settings) -> Game:
    """Return the game on this rank alone, or raise if the scheme cannot serve it."""
    if obstacle := next(monotonicity.obstacles(problem), None):
        raise InputError(f"monotone: this scheme cannot serve {obstacle}. Drop the key")
    game = Game(problem, settings, MPI.COMM_SELF)
    steady.closed_components(game)  # It refuses a game that can have no steady state.
    return game


class _Run:
    """The iteration on rank 0."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._chain = chain = MarkovChain(serial_game(problem, settings))
        self._system = MonotoneSystem(chain)
        self.decoupled = self._system.decoupled

    def begin(self, start: Solution | None, resuming: bool) -> None:
        chain, settings = self._chain, self._chain.game.settings
        factor = _TIGHTER_IF_STEADY if chain.time.steady else _TIGHTER
        tolerance = max(factor * settings.tolerance, min(settings.tolerance, _TIGHTEST))
        state, parameter = None, 0.0
        if start is not None:
            series = start.record.series
            if resuming and _LAST in series:
                series = series | {"density": series[_LAST]}
            state = restore_chain(chain, dataclasses.replace(start.record, series=series))
            parameter = start.summary.get("regularisation", 0.0)
        self._points: Iterator[PathPoint] = follow_path(self._system, tolerance, state, parameter)
        self._point = PathPoint(chain.impose(chain.still()), 1.0, 1.0)
        self._cost: float | None = None

    def sweep(self) -> tuple[dict[str, Any], bool]:
        """Return the next entry of the history, and whether it has converged."""
        point = next(self._points)
        if self._cost is None or point.state is not self._point.state:
            with self._chain.regularised(point.parameter):
                self._cost = float(self._chain.cost_by_step(point.state).sum())
        self._point = point
        entry: dict[str, Any] = {"cost": self._cost, "residual": point.residual}
        entry |= {} if self._system.decoupled else {"method": "newton"}
        entry |= {"stage": {"regularisation": point.parameter}} if point.parameter else {}
        return entry | ({"rejected": True} if point.rejected else {}), point.converged

    def result(self, status: str, **more: Any) -> tuple[Record, dict[str, Any]]:
        """An unfinished run reports the density that its control moves in the game itself."""
        chain, jacobian, point = self._chain, self._system.jacobian, self._point
        state, parameter, feasible = point.state, point.parameter, point.converged
        if not (feasible or chain.time.steady or status in ("running", "interrupted")):
            with chain.regularised(0.0), contextlib.suppress(SweepFailed):
                state, parameter, feasible = simulate(chain, jacobian, state), 0.0, True
        more |= {"residual": point.residual, "stage": dataclasses.asdict(Stage())}
        more |= {"method": None if self._system.decoupled else "newton", "feasible": feasible}
        more |= {"regularisation": point.parameter} if point.parameter else {}
        with chain.regularised(parameter):
            record = capture_chain(chain, state)
            summary = summarise_chain(chain, jacobian, state, status, **more)
        if state is not point.state:
            record.series[_LAST] = Series.of(chain.time.times, point.state[0].swapaxes(0, 1))
        return record, summary


def _coarse_start(
    problem: Problem, settings: Settings, comm: MPI.Comm, poll: Callable[[], None]
) -> Solution | None:
    """Return the solution on half the cells and steps, whose fronts are then nearly in place."""
    domain = coarser_domain(problem.domain)
    if domain is None or problem.steady or not settings.coarse_start:
        return None
    if domain.cell_count < _FEWEST_CELLS[domain.probe.cell_dim]:
        return None
    steps = max(settings.steps // 2, min(settings.steps, _FEWEST_STEPS))
    coarse = settings.replace(steps=steps, tolerance=max(settings.tolerance, _ROUGH))
    logger.info("solving first with %d cells and %d steps", domain.cell_count, steps)
    try:
        found = run_monotone(problem.replace(domain=domain), coarse, comm, None, shown(poll), poll)
    except InputError:  # The coarser mesh loses a small feature of the data.
        return None
    logger.info("going on with %d cells and %d steps", problem.domain.cell_count, settings.steps)
    return found if found.converged else None


def run_monotone(
    problem: Problem,
    settings: Settings,
    comm: MPI.Comm,
    start: Solution | None,
    observer: Observer,
    poll: Callable[[], None],
    resuming: bool = False,
) -> Solution:
    """Iterate until the game is solved or cannot be, as `sweeps.run_sweeps` does. Collective."""
    earlier = start.summary if resuming and start is not None else {}
    history, began = (
        list(earlier.get("history", ())),
        time.perf_counter() - earlier.get("seconds", 0),
    )
    more: dict[str, Any] = {}

    def solution(status: str = "running", reason: str = "") -> Solution:
        def make() -> tuple[Record, dict[str, Any]]:
            assert run is not None
            record, summary = run.result(
                status, reason=reason, sweeps=len(history), history=[*history]
            )
            return record, summary | more | {"seconds": time.perf_counter() - began}

        return _shared(problem, settings, comm, make)

    with threadpool_limits(1), np.errstate(all="ignore"):
        with together(comm):
            run = _Run(problem, settings) if comm.rank == 0 else None
        if start is None and not comm.bcast(run and run.decoupled):
            # The run proper stores its first sweep before it answers an interruption.
            with contextlib.suppress(Interrupted):
                start = _coarse_start(problem, settings, comm, poll)
            more |= {} if start is None else {"coarse_sweeps": start.sweeps}
        start = None if start is None else on_one_rank(start, comm)
        with together(comm):
            if run is not None:
                run.begin(start, resuming)
        del start
        for _ in range(settings.max_sweeps):
            try:
                entry, converged = on_root(comm, lambda: run.sweep())  # type: ignore[union-attr]
            except (GaveUp, SweepFailed) as failure:
                reason = f"{str(failure)[0].upper()}{str(failure)[1:]}. {_ADVICE}"
                reason = f"{NO_STEADY_STATE} {reason}" if problem.steady else reason
                return solution(getattr(failure, "status", "diverged"), reason)
            history.append(entry)
            if end := report_sweep(history, settings, converged, observer, solution):
                return solution(*end)
        reason = f"It is not solved after {settings.max_sweeps} sweeps. Raise solver.max_sweeps."
        return solution("max-sweeps", reason)


def simulate_monotone(
    problem: Problem,
    settings: Settings,
    comm: MPI.Comm,
    control: Callable[[Game], Record | Callable[[float], Array]],
) -> Solution:
    """Move the density under a run's own control, or one given at the points. Collective."""
    began = time.perf_counter()

    def make() -> tuple[Record, dict[str, Any]]:
        game = serial_game(problem, settings)
        if isinstance(given := control(game), Record):
            chain = MarkovChain(game)
            state = restore_chain(chain, given)
        else:
            chain = MarkovChain(game, given)
            state = chain.still()
        jacobian = Jacobian(chain)
        try:
            state = simulate(chain, jacobian, state)
        except SweepFailed as failure:
            raise NotConverged(f"{failure}. Raise discretization.steps") from None
        more = {"reason": "", "residual": 0.0, "sweeps": 0, "history": []}
        summary = summarise_chain(chain, jacobian, state, "converged", **more)
        return capture_chain(chain, state, False), summary | {
            "seconds": time.perf_counter() - began
        }

    with threadpool_limits(1), np.errstate(all="ignore"):
        return _shared(problem, settings, comm, make)
