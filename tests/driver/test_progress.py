"""What a solve shows while it runs."""

import logging
import sys
from types import SimpleNamespace

import pytest
from runs import tiny

import femfg as fg
from femfg.driver import progress


def solve(**options):
    return fg.solve(tiny(), steps=10, **options)


def test_a_file_gets_a_line_for_each_sweep_and_only_on_request(capsys, caplog):
    caplog.handler.setLevel(logging.NOTSET)
    solve(), solve(progress=False)
    assert not capsys.readouterr().out
    sweeps, said = solve(progress=True, baseline=True).sweeps, capsys.readouterr().out
    assert [line.split()[0] for line in said.splitlines()] == ["sweep"] * sweeps + ["Running"]
    assert not [record for record in caplog.records if record.levelno < logging.WARNING]
    with pytest.raises(fg.InputError, match="progress: must be true, false or a function"):
        solve(progress="bar")


def test_a_terminal_gets_a_bar_with_the_stage_and_the_residual(capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    solution = solve(progress=True, estimate_error=True)
    said = capsys.readouterr().out
    assert f"sweep 1, residual {solution.history[0]['residual']:.1e}" in said
    assert "%|" in said and "estimating the error in time" in said and said.count("\n") == 2


def test_a_notebook_gets_a_bar_unasked_once_the_solve_is_long(capsys, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "_PATIENCE", 1e3)
    solve()
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    solve(progress=False)
    assert not capsys.readouterr().out
    assert f"sweep {solve().sweeps}, residual" in capsys.readouterr().out
