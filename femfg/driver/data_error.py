"""Telling the user what the grids miss of the data."""

from __future__ import annotations

import numpy as np

from femfg.discretization.analysis.findings import raise_steps
from femfg.discretization.analysis.quadrature_error import DataError, QuadratureError, State
from femfg.discretization.data_error.subfields import named
from femfg.discretization.game import Game
from femfg.problem.tables import in_case_terms
from femfg.result.capture import restore_state
from femfg.result.result import Result

UNSEEN = 3e-3
"""The share of the cost's scale by which unresolved data may change it without a warning."""
_NAMED = 0.25
"""A warning names each field that has this share of the worst one's effect."""


def check_data_error(result: Result, game: Game) -> DataError:
    """Report on a solve, and return what was found. Collective."""

    def state() -> State:
        density, value = restore_state(game, result.record)
        return density, value

    data_error = DataError(game, state, min(result.summary["cost_scales"]))
    report_data_error(result, game, data_error)
    return data_error


def report_data_error(result: Result, game: Game, data_error: DataError) -> None:
    """Add the measure ``unseen_data`` to a summary, and a warning for each field at fault."""
    summary = result.summary
    sizes = [error.size / summary["cost_scales"][error.population] for error in data_error.errors]
    summary["health"]["unseen_data"] = sum(sizes, 0.0)
    if data_error.sampled:
        summary["only_sampled"] = data_error.sampled
    for error, size in zip(data_error.errors, sizes, strict=True):
        if sum(sizes) > UNSEEN and size >= _NAMED * max(sizes):
            summary["warnings"].append(_warning(game, error, size))


def _warning(game: Game, error: QuadratureError, size: float) -> str:
    worst, mesh, times = int(np.argmax(abs(error.effects))), game.space.basis.mesh, game.time.times
    key = in_case_terms(f"{error.key}:").removesuffix(":")
    if error.axis == "space":
        nodes = mesh.to_places(mesh.points[mesh.cells[worst]]).T
        place = ", ".join(f"{n} = {x.min():.4g} to {x.max():.4g}" for n, x in named(nodes).items())
        knob = "domain.cells" if hasattr(game.problem.domain, "cells") else "domain.refine"
        knob = knob if game.settings.backend == "fem" else "discretization.modes"
        grid, advice = (
            "cells",
            (
                f"Ask for an accuracy, which refines there, or raise {knob} until the cells "
                "are narrower than the feature or have edges on its jumps"
            ),
        )
    else:
        place, grid = f"t = {times[worst]:.4g} to {times[worst + 1]:.4g}", "time steps"
        advice = "Leave discretization.steps out, or set discretization.follow_data = true"
        if game.settings.follow_data:
            advice = raise_steps(game, 2 * game.time.steps)
    is_opaque = " It is no formula and can only be sampled, so it may hide more." * error.opaque
    return (
        f"The {grid} miss a feature of {key}, most of all at {place}. That is worth about "
        f"{size:.2g} of the cost's scale.{is_opaque} {advice}."
    )
