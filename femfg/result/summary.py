"""The numbers of a result, as summary.json holds them."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from femfg.discretization.game import Game
from femfg.discretization.health import Health
from femfg.discretization.interface import Cost
from femfg.mesh.projection import distortion
from femfg.problem.controls import QUADRATIC
from femfg.version import __version__

SUMMARY_FORMAT = 1


def cost_table(cost: Cost) -> dict[str, float | None]:
    """JSON has no infinity, so an infinite cost is null."""
    parts = {"total": cost.total} | cost._asdict()
    return {name: value if math.isfinite(value) else None for name, value in parts.items()}


def summarise(game: Game, status: str, cost: Cost, health: Health, **more: Any) -> dict[str, Any]:
    """Return what every result reports. ``more`` adds the iteration's own entries."""
    mesh = game.grid.mesh
    summary = {
        "format": SUMMARY_FORMAT,
        "version": __version__,
        "status": status,
        "cost": cost_table(cost),
        "mass": game.mass,
        "mass_drift": health.mass_drift,
        "min_density": health.min_density,
        "health": health.measures,
        "warnings": [*(finding.message for finding in health.findings), *mesh.warnings],
        "measure": mesh.measure,
        "dofs": game.space.dofs,
        "steps": game.time.steps,
        **game.time.ends,
        "diffusion": game.problem.diffusion,
        "ranks": game.comm.size,
    }
    if game.control is not QUADRATIC:
        summary["control"] = type(game.control).__name__
    if mesh.projection is not None:
        summary["projection"] = asdict(mesh.projection) | {"distortion": distortion(mesh.points)}
    if len(game.masses) > 1:
        summary["masses"] = game.masses.tolist()
    return summary | more
