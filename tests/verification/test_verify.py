"""``femfg verify``: its checks pass, and they fail when the solver is broken on purpose."""

import argparse
import re
from dataclasses import replace

import pytest
from problems import FEWER_POINTS, IDENTITY_STEPS

import femfg as fg
from femfg.cli import verify
from femfg.discretization.model.model import Model
from femfg.discretization.model.point import SymbolicPoint
from femfg.result import probe
from femfg.verification import backends, hamilton_jacobi, manufactured
from femfg.verification.suite import CHECKS, run_check, select

# The command runs these, which take long. Here the 1D cases and the quadrilaterals stand for them.
SLOW = {"spectral-2d-l2", "order-sphere-triangles"}
# These show their orders on coarser meshes too. An order needs only the ratios of the sizes.
COARSER = {
    "order-degree-1": 1 / 2,
    "order-degree-2": 2 / 3,
    "order-degree-3": 3 / 4,
    "order-time": 5 / 8,
}
DATA_CHECKS = {
    "femfg.discretization.analysis.quadrature_error.sensitivities": (),
    "femfg.discretization.game.time_profiles": {},
}


def command(*words):
    parser = argparse.ArgumentParser()
    verify.configure(parser)
    return verify.run(parser.parse_args(words))


@pytest.fixture
def cheaper(name, monkeypatch, request):
    """Run the check ``name`` at a smaller size, where it has one, against the same limits."""
    torus, solve = manufactured.scattered_torus, fg.solve

    def coarser(periods, count):
        return torus(periods, round(COARSER[name] * count))

    def shorter(problem, steps, **options):
        return solve(problem, steps=round(0.6 * steps), **options)

    if name.startswith("order"):  # Their data are smooth, and slow to sample.
        for function, nothing in DATA_CHECKS.items():
            monkeypatch.setattr(function, lambda *_, nothing=nothing: nothing)
    if name in COARSER:
        request.getfixturevalue("fewer_points")
        monkeypatch.setattr(manufactured, "scattered_torus", coarser)
    elif name == "imex":
        monkeypatch.setattr(fg, "solve", shorter)
    elif name == "hamilton-jacobi":
        monkeypatch.setitem(hamilton_jacobi.SETTINGS, "steps", IDENTITY_STEPS)
    elif name == "spectral-1d-kl":
        levels, *rest = backends._RESOLUTIONS["flow-1d-kl"]
        monkeypatch.setitem(backends._RESOLUTIONS, "flow-1d-kl", (levels[:2], *rest))


@pytest.mark.parametrize("name", [name for name in CHECKS if name not in SLOW])
def test_check_passes(cheaper, name):
    report = run_check(name)
    assert report.passed, str(report)


def test_command_reports_the_chosen_checks(capsys):
    assert command("bessel", "Steady_Burgers") == 0
    output = capsys.readouterr().out
    assert re.findall(r"^(\S+):", output, re.MULTILINE) == ["steady-burgers", "bessel"]
    assert "2 of 2 checks passed" in output


def test_command_lists_its_checks(capsys):
    assert command("--list") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(CHECKS)


def test_the_start_of_a_name_selects_a_group():
    assert select(["spectral-1d"]) == ["spectral-1d-l2", "spectral-1d-kl"]


@pytest.mark.parametrize(("name", "hint"), [("besel", "Did you mean 'bessel'"), ("", "Choose")])
def test_an_unknown_check_is_refused(name, hint):
    with pytest.raises(fg.InputError, match=hint):
        command("annulus", name)


def test_two_ranks_print_one_report(mpirun):
    script = f"""
import runpy
from unittest import mock
from femfg.discretization import densities
from femfg.verification import manufactured
densities._MOST_POINTS = {FEWER_POINTS}
for function, nothing in {DATA_CHECKS}.items():
    mock.patch(function, return_value=nothing).start()
torus = manufactured.scattered_torus
manufactured.scattered_torus = lambda periods, count: torus(periods, count // 2)
runpy.run_module("femfg", run_name="__main__")
"""
    names = ["at-rest", "bessel", "order-degree-1"]
    result = mpirun(2, "-c", script, "verify", *names)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.findall(r"^(\S+):", result.stdout, re.MULTILINE) == names


@pytest.fixture
def reversed_flow(monkeypatch):
    """Negate T and T* together in both backends, which no Taylor test or comparison can see."""
    curl, velocity = probe.curl, SymbolicPoint._velocity_of
    monkeypatch.setattr(probe, "curl", lambda *given: -curl(*given))
    monkeypatch.setattr(SymbolicPoint, "_velocity_of", lambda *given: -velocity(*given))


@pytest.mark.parametrize(
    "name", ["steady-burgers", "signed-burgers", "vortex-in-disc", "annulus", "order-degree-1"]
)
def test_the_wrong_sign_of_t_fails(cheaper, reversed_flow, name, capsys):
    assert command(name) == 1
    assert capsys.readouterr().out.endswith(f"FAILED: {name}\n")


def test_the_wrong_sign_of_t_in_one_backend_fails(monkeypatch):
    from femfg.discretization.spectral.space import FourierSpace

    original = FourierSpace.stream_solver

    def negated(self, radius):
        solve = original(self, radius)
        return lambda load, circulations: -solve(load, circulations)

    monkeypatch.setattr(FourierSpace, "stream_solver", negated)
    assert command("spectral-1d-l2") == 1


# A check that sees the term dropped also sees it negated, which is twice the error.
@pytest.mark.parametrize(
    ("name", "factor"), [("order-degree-1", 0), ("order-degree-1", -1), ("hamilton-jacobi", 0)]
)
def test_a_wrong_adjoint_term_in_both_backends_fails(cheaper, monkeypatch, factor, name):
    original = Model.by_density

    def broken(self, statements, derivative):
        if derivative == self.variables.indirect:
            scaled = (replace(s, form=s.form.map(lambda f: factor * f)) for s in statements)
            costs = [*self.costs["running"], *self.costs["terminal"]]
            statements = [
                s if s in costs else new for s, new in zip(statements, scaled, strict=True)
            ]
        return original(self, statements, derivative)

    monkeypatch.setattr(Model, "by_density", broken)
    assert command(name) == 1


def test_a_solve_that_fails_is_a_failed_check(monkeypatch, capsys):
    solve = fg.solve
    monkeypatch.setattr(fg, "solve", lambda problem, **options: solve(problem, max_sweeps=1))
    assert command("bessel") == 1
    assert "FAILED: max-sweeps" in capsys.readouterr().out
