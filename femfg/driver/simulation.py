"""The flow with no control, or under a given one."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization.analysis.health import check_health
from femfg.discretization.analysis.quadrature_error import DataError
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import SweepFailed
from femfg.driver.best import FORWARD_ACCURACY, with_exact_target
from femfg.driver.data_error import report_data_error
from femfg.driver.memory import require_memory
from femfg.driver.solution import Solution, load
from femfg.errors import InputError, NotConverged
from femfg.parallel import collective
from femfg.problem import checks, convexity
from femfg.problem.fields.binding import bound_velocity
from femfg.problem.fields.plain import FieldLike, as_field, vector_values
from femfg.problem.formulas.formula import Formula
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings
from femfg.result.capture import capture_controlled, restore
from femfg.result.probe import Probe
from femfg.result.record import Record
from femfg.result.summary import of_costs, summarise
from femfg.storage.fingerprint import difference, fingerprint


@collective
def simulate(
    problem: Problem,
    control: Solution | os.PathLike[str] | FieldLike | None = None,
    *,
    strict: bool = True,
    comm: MPI.Comm | None = None,
    **settings: object,
) -> Solution:
    """Run the density forward in its flow, and evaluate its cost. Collective.

    ``control`` is None, a field for each axis (these may use t), or a `Solution` or its
    folder, whose control is replayed.
    ``settings`` are those of `solve`. An exact target's cost is infinite unless
    it is met to 1 % of the mass.
    """
    began, comm = time.perf_counter(), comm or MPI.COMM_WORLD
    require_problem(problem)
    if problem.steady:
        raise InputError("horizon: a simulation marches in time, so it needs a finite horizon")
    chosen = checks.from_table(Settings, settings)
    control = _opened(control, comm)
    if chosen.monotone is None and _calls_for_monotone(problem, chosen, control):
        chosen = chosen.replace(monotone=True)
    require_memory(problem, chosen, comm)
    if chosen.monotone:
        # It loads DOLFINx, which the spectral backend does without.
        from femfg.driver.monotone import on_one_rank, simulate_monotone

        run = on_one_rank(control, comm) if isinstance(control, Solution) else control
        return simulate_monotone(problem, chosen, comm, partial(_on_vertices, run))
    game = Game(problem, chosen, comm)
    require_memory(problem, chosen.replace(steps=game.time.steps), comm)
    alpha = _control(game, control)
    schedule = _own_policy(game, control) or game.given_control(alpha)
    with threadpool_limits(1):
        try:
            density = game.solve_fokker_planck(
                schedule, min(chosen.tolerance / 1000, FORWARD_ACCURACY)
            )
        except SweepFailed as failure:
            raise NotConverged(f"{failure}. Raise discretization.steps") from None
        cost = game.evaluate(density, schedule, prices := game.blank())
        costs = game.cost_by_step(density, schedule)
        health = check_health(game, density, schedule, prices)
        record = capture_controlled(game, density, alpha, idle=control is None)
    cost = with_exact_target(game, density, cost)
    reason = " ".join(finding.message for finding in health.findings if finding.severe)
    status, seconds = "under-resolved" if reason else "converged", time.perf_counter() - began
    more = {
        "reason": reason,
        "residual": 0.0,
        "sweeps": 0,
        "history": [],
        **of_costs(game, costs),
    }
    summary = summarise(game, status, cost, health, seconds=comm.bcast(seconds), **more)
    solution = Solution(problem, chosen, record, summary)
    data_error = DataError(game, lambda: (density, None), health.scales.min())
    report_data_error(solution, game, data_error)
    if strict and reason:
        raise NotConverged(f"{status}: {reason}", solution)
    return solution


def _calls_for_monotone(problem: Problem, settings: Settings, control: object) -> bool:
    """Tell whether the control comes from that scheme, or only it would solve the game."""
    alone = bool(convexity.demands(problem)) and any(convexity.obstacles(problem))
    own = isinstance(control, Solution) and bool(control.settings.monotone)
    return (alone or own) and settings.backend == "fem"


def _on_vertices(control: object, game: Game) -> Record | Callable[[float], Array]:
    if isinstance(control, Solution) and _solved_here(game, control):
        return control.record
    return _control(game, control)


def _is_run(text: str, comm: MPI.Comm) -> bool:
    """Tell a path from a formula."""
    try:
        Formula(text)
    except InputError:
        return bool(comm.bcast(os.path.exists(os.path.expanduser(text))))
    return False


def _opened(control: Any, comm: MPI.Comm) -> Any:
    """Load a control that is given as the path of a run."""
    if isinstance(control, os.PathLike) or (isinstance(control, str) and _is_run(control, comm)):
        try:
            return load(control, comm)
        except InputError as error:
            raise InputError(f"control: {error}") from None
    return control


def _solved_here(game: Game, run: Solution) -> bool:
    """Tell whether a run solved this game on these grids, with a control that answers its φ."""
    method, series = run.summary.get("method"), run.record.series
    if run.problem is None or "value" not in series:
        return False
    if method == "convex" or (method == "mu-search" and "control" in series):
        return False
    spaces = [
        (s.degree, s.backend, s.modes, bool(s.monotone)) for s in (run.settings, game.settings)
    ]
    if spaces[0] != spaces[1] or not np.array_equal(run.times, game.time.times):
        return False
    both = (fingerprint(p, game.settings, game.comm) for p in (run.problem, game.problem))
    return run.problem is game.problem or not difference(*both)


def _own_policy(game: Game, run: object) -> PolicySchedule | None:
    """Return the very policy that a run priced, if it is `_solved_here`.

    Its field ``control`` is a projection of that, and does not tell which exits agents avoid.
    """
    if isinstance(run, Solution) and _solved_here(game, run):
        return game.policy(restore(game, run.record))
    return None


def _control(game: Game, control: object) -> Callable[[float], Array]:
    """Return α at a time, with shape (dim, populations, points)."""
    grid, count = game.grid, len(game.initial)
    shape = (grid.dim, count, len(grid.weights))
    if control is None:
        return lambda t: np.zeros(shape)
    if isinstance(control, Solution):
        names = [name for name in control.fields if name.startswith("control")]
        record = control.record
        if len(names) != count or record.basis.mesh.dim != grid.dim:
            raise InputError("control: that solution has another dimension or other populations")
        if (record.basis.mesh.projection is not None) != grid.geographic:
            raise InputError('control: only one of the two domains has coordinates = "lonlat"')
        try:
            control.checked_times(game.time.times)
        except InputError:
            (start, end), (first, last) = control.times[[0, -1]], game.time.times[[0, -1]]
            raise InputError(
                f"control: that solution runs from t = {start:g} to {end:g}, "
                f"but this problem needs a control from {first:g} to {last:g}"
            ) from None
        points = record.basis.mesh.from_mesh(grid.mesh, grid.points.T)
        probe = Probe(record, *record.basis.locator.locate(points, nearest=True))
        return lambda t: np.stack([grid.in_plane(probe(name, t).T) for name in names], axis=1)
    faults = checks.Faults()
    with faults.at("control"):
        fields = bound_velocity(game.problem, checks.each(as_field)(control))
        vector_values(fields, grid, game.problem.start)
    faults.raise_any()
    return lambda t: np.broadcast_to(vector_values(fields, grid, t)[:, None], shape)
