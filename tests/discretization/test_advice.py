"""Following a warning's advice ends it, and an accurate run gets none."""

import math
import re

import numpy as np
import pytest
from problems import game, on_a_line

import femfg as fg
from femfg.discretization.analysis.health import explain_failure
from femfg.discretization.interface import SweepFailed


def factor(text):
    return float(re.search(r"cells about ([\d.]+) times", text)[1])


def test_a_failed_step_asks_for_the_cells_that_its_peclet_number_needs():
    coarse, failure = game(on_a_line(diffusion=1e-4)), SweepFailed("no solution")
    # The nodes of 16 cubic cells are 1/48 apart, so this speed gives 3,500.
    failure.velocity = np.full((1, len(coarse.grid.weights)), 3500 * 2e-4 * 48)
    (advice,) = explain_failure(coarse, failure)
    assert 3500 / 6 <= factor(advice) < 2 * 3500 / 6


def test_the_cells_that_a_peclet_warning_asks_for_end_it():
    def warnings(cells):
        problem = on_a_line(fg.Box([(0, 1)], cells), diffusion=2e-5, horizon=0.4, initial=1)
        run = fg.simulate(problem, ["0.2*(x > 0.3)*(x < 0.7)"], steps=10, strict=False)
        return [text for text in run.warnings if "Péclet" in text]

    (warning,) = warnings(10)
    assert factor(warning) > 16 and not warnings(10 * math.ceil(factor(warning)))


def test_a_smooth_and_accurate_run_has_no_peclet_warning():
    ring, wave = fg.Torus([(0, 1)], 16), "1 + 0.5*sin(2*pi*x)"
    run = fg.simulate(on_a_line(ring, diffusion=1e-5, flow={"velocity": [1]}, initial=wave))
    assert run.density([0.25], 1) == pytest.approx(1.5, abs=1e-3)
    assert run.summary["health"]["peclet"] > 1000 and not run.warnings
