"""Run folders: what is written, what is never destroyed, and resuming."""

import errno
import os
import signal
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from runs import CASE, contents, summary_of, tiny

import femfg as fg
from femfg.driver import extras, signals, views, watcher

pytestmark = pytest.mark.usefixtures("workplace", "no_second_look")
RUN = Path("run")
FINISHED = {"case.toml", "fields", "fields.pvd", "overview.png", "solution.npz", "summary.json"}


class Crash(BaseException):
    """Ends a run as abruptly as a test can from within."""


def solve(problem=None, **options):
    return fg.solve(problem or tiny(), **{"steps": 10, "output": RUN} | options)


def at_sweep(when, act):
    return lambda number, entry: act() if number == when else None


def crash(*args, **kwargs):
    raise Crash


@pytest.fixture(scope="module")
def cost():
    return pytest.approx(fg.solve(tiny(), steps=10, tolerance=1e-6).cost.total, rel=1e-5)


def test_a_run_is_replaced_only_when_asked_and_then_wholly():
    solve(particles=50)
    assert set(os.listdir(RUN)) == FINISHED | {"particles", "particles.pvd"}
    assert "[particles]\ncount = 50" in (RUN / "case.toml").read_text()
    assert fg.load(RUN).particles.cost == summary_of(RUN)["particles"]["cost"]
    (RUN / "notes.txt").write_text("mine")
    (RUN / "fields/stale.vtu").touch()
    before = contents(RUN)
    with pytest.raises(fg.InputError, match="already holds a run"):
        solve(steps=6)
    assert contents(RUN) == before
    solve(steps=6, overwrite=True)
    assert set(os.listdir(RUN)) == FINISHED | {"notes.txt"}
    assert summary_of(RUN)["steps"] == 6 and not (RUN / "fields/stale.vtu").exists()


def test_bad_input_found_late_leaves_nothing_and_destroys_nothing():
    bad = {"problem": tiny(terminal=fg.Exact()), "method": "mu-search"}
    with pytest.raises(fg.InputError):
        solve(**bad, output="deep/down")
    assert os.listdir() == ["tiny.toml"]
    solve()
    before = contents(RUN)
    with pytest.raises(fg.InputError):
        solve(**bad, overwrite=True)
    assert contents(RUN) == before


def test_a_users_own_files_are_kept():
    (RUN / "fields").mkdir(parents=True)
    with pytest.raises(fg.InputError, match="holds the folder fields, which is not from a run"):
        solve(overwrite=True)
    (RUN / "fields").rmdir()
    (RUN / "summary.json").write_text("mine")
    with pytest.raises(fg.InputError, match="already holds summary.json"):
        solve()
    (RUN / "case.toml").write_text(CASE)
    solve(overwrite=True)
    edited = (RUN / "resolved.toml").read_text().replace("steps = 10", "steps = 20")
    (RUN / "resolved.toml").write_text(edited)
    solve(overwrite=True)
    assert (RUN / "case.toml").read_text() == CASE
    assert (RUN / "resolved.toml").read_text() == edited


def test_a_live_run_is_locked():
    refused = []

    def intrude():
        for attempt in (lambda: solve(overwrite=True), lambda: fg.resume(RUN)):
            with pytest.raises(fg.InputError, match="a run is writing there now"):
                attempt()
        refused.append(fg.load(RUN).status)

    assert solve(progress=at_sweep(2, intrude)).converged
    assert refused == ["running"]


def test_a_failure_to_draw_costs_one_warning_and_resume_makes_it_good(monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(views, "_overview", lambda *_: 1 / 0)
        solution = solve()
    assert caplog.messages == ["overview.png could not be written: division by zero"]
    assert set(os.listdir(RUN)) == FINISHED - {"overview.png"}
    (RUN / "summary.json").write_text('{"cut')
    assert fg.resume(RUN).summary == solution.summary == summary_of(RUN)
    assert set(os.listdir(RUN)) == FINISHED


def test_an_infinite_cost_is_null_in_the_summary():
    solution = fg.simulate(tiny(terminal=fg.Exact()), steps=10)
    solution.summary["health"]["odd"] = np.float64("nan")
    solution.save(RUN)
    assert summary_of(RUN)["cost"]["total"] is summary_of(RUN)["health"]["odd"] is None
    assert fg.resume(RUN).cost.total == np.inf


def test_an_unconverged_run_is_written_and_goes_on(cost):
    with pytest.raises(fg.NotConverged):
        solve(max_sweeps=2, baseline=True)
    first = summary_of(RUN)
    assert first["status"] == "max-sweeps" and set(os.listdir(RUN)) == FINISHED
    with pytest.raises(fg.InputError, match="steps: a resumed run keeps"):
        fg.resume(RUN, steps=20)
    with pytest.raises(fg.InputError, match="not the one that this run solves"):
        fg.resume(RUN, tiny(diffusion=0.7))
    assert fg.resume(RUN, tiny(), max_sweeps=100).cost.total == cost
    assert summary_of(RUN)["history"][:2] == first["history"] and "baseline" in summary_of(RUN)
    assert fg.resume(RUN, tolerance=1e-6).residual <= 1e-6
    assert "tolerance = 1e-06" in (RUN / "case.toml").read_text()


def test_a_run_that_dies_before_its_first_sweep_resumes(monkeypatch, cost):
    old = solve(steps=5)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(extras, "Game", crash)
        solve(estimate_error=True, overwrite=True)
    assert fg.load(RUN).cost == old.cost
    assert fg.resume(RUN).cost.total == cost
    assert "error" in summary_of(RUN) and set(os.listdir(RUN)) == FINISHED


def test_python_code_must_be_given_again(cost):
    problem = tiny(running=fg.Potential(lambda x: 0 * x[0]))
    with pytest.raises(Crash):
        solve(problem, progress=at_sweep(3, crash))
    with pytest.raises(fg.InputError, match="holds Python code"):
        fg.resume(RUN)
    assert fg.resume(RUN, problem).cost.total == cost


def test_a_full_disk_leaves_the_last_checkpoint(monkeypatch, cost):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(fg.StorageError, match="No space left"):
        patch.setattr(watcher, "_WORK_PER_CHECKPOINT", 0)
        solve(progress=at_sweep(3, lambda: patch.setattr(os, "fsync", full)))
    assert set(os.listdir(RUN)) == {"case.toml", "checkpoint.npz"}
    assert fg.load(RUN).sweeps == 3
    assert fg.resume(RUN).cost.total == cost


@pytest.mark.parametrize(
    ("number", "stop"),
    [
        (signal.SIGINT, KeyboardInterrupt),
        (signal.SIGTERM, SystemExit),
        (signal.SIGUSR1, SystemExit),
    ],
)
def test_a_signal_ends_the_run_after_its_sweep_and_then_its_caller(number, stop, cost):
    handlers = [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    with pytest.raises(stop):
        solve(strict=False, progress=at_sweep(2, lambda: signal.raise_signal(number)))
    assert (summary_of(RUN)["status"], summary_of(RUN)["sweeps"]) == ("interrupted", 2)
    assert [
        signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
    ] == handlers
    assert fg.resume(RUN).cost.total == cost


def test_a_signal_during_the_extras_leaves_them_to_resume(monkeypatch):
    refine_to = extras.refine_to
    with monkeypatch.context() as patch:
        patch.setattr(
            extras, "refine_to", lambda *a: signal.raise_signal(signal.SIGTERM) or refine_to(*a)
        )
        # A program that handles the signal itself goes on.
        before = signal.signal(signal.SIGTERM, lambda *_: None)
        try:
            assert solve(accuracy=1e-4, particles=20, strict=False).status == "interrupted"
        finally:
            signal.signal(signal.SIGTERM, before)
    summary = fg.resume(RUN).summary
    assert summary["error"]["relative"] <= 1e-4 and "particles" in summary
    assert f"steps = {summary['steps']}\n" in (RUN / "case.toml").read_text()


def test_a_program_keeps_its_own_use_of_sigusr1():
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda number, _: heard.append(number))
    try:
        with signals.deferred() as noted:
            signal.raise_signal(signal.SIGUSR1)
            assert heard == [signal.SIGUSR1] and noted.agreed(MPI.COMM_SELF) is None
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_a_second_ctrl_c_quits_at_once(monkeypatch):
    monkeypatch.setattr(signals, "_ECHO", -1)
    with pytest.raises(KeyboardInterrupt):
        solve(progress=at_sweep(2, lambda: [signal.raise_signal(signal.SIGINT) for _ in "12"]))
    assert fg.load(RUN).status == "running"


def test_a_signal_that_comes_too_late_is_not_swallowed():
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        with signals.deferred() as noted:
            signal.raise_signal(signal.SIGTERM)
            assert noted.agreed(MPI.COMM_SELF) == "SIGTERM" and not heard
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM]
