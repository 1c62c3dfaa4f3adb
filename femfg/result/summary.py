"""The numbers of a result, as summary.json holds them."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.analysis.exploitability import exploitability
from femfg.discretization.analysis.health import Health
from femfg.discretization.analysis.mass_balance import MassBalance
from femfg.discretization.analysis.model_warnings import model_warnings
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response
from femfg.mesh.projection import distortion
from femfg.version import __version__

SUMMARY_FORMAT = 1


def cost_table(cost: Cost) -> dict[str, float | None]:
    """JSON has no infinity, so an infinite cost is null."""
    parts = {"total": cost.total} | cost._asdict()
    return {name: value if math.isfinite(value) else None for name, value in parts.items()}


def summarise(game: Game, status: str, cost: Cost, health: Health, **more: Any) -> dict[str, Any]:
    """Return what every result reports. ``more`` adds the iteration's own entries."""
    mesh, problem, balance = game.grid.mesh, game.problem, health.mass_balance
    diffusions = {crowd.diffusion for crowd in problem.crowds}
    summary = {
        "format": SUMMARY_FORMAT,
        "version": __version__,
        "status": status,
        "cost": cost_table(cost),
        "cost_scales": health.scales.ravel().tolist(),
        **_masses(game, balance, slice(None)),
        "mass_drift": balance.drift,
        "min_density": health.min_density,
        "health": health.measures,
        "warnings": [*(finding.message for finding in health.findings), *model_warnings(game)],
        "measure": mesh.measure,
        "dofs": game.space.dofs,
        "steps": game.time.steps,
        **game.time.ends,
        "diffusion": d if isinstance(d := diffusions.pop(), float) and not diffusions else None,
        "ranks": game.comm.size,
    }
    for crowd, rows in zip(problem.crowds, game.model.rows, strict=True):
        if crowd.name:
            summary |= _named(crowd.name, _masses(game, balance, rows))
        if crowd.boundaries:
            kinds = {name: way.kind for name, way in crowd.boundaries.items()}
            summary |= _named(crowd.name, {"boundaries": kinds})
        if not crowd.control.usual:
            summary["control"] = crowd.control.kind
    flags = {"steady": problem.steady, "signed": game.signed, "selfish": game.model.nash}
    flags["discounted"] = game.time.discounted
    summary |= {name: True for name, holds in flags.items() if holds}
    if problem.extensions:
        summary["extensions"] = problem.extensions
    if mesh.projection is not None:
        summary["projection"] = asdict(mesh.projection) | {"distortion": distortion(mesh.points)}
    if len(game.masses) > 1:
        summary["masses"] = game.masses.tolist()
    return summary | more


def _named(name: str, entries: dict[str, Any]) -> dict[str, Any]:
    return {f"{key}_{name}" if name else key: value for key, value in entries.items()}


def _masses(game: Game, balance: MassBalance, rows: slice) -> dict[str, Any]:
    """Return the balance of some populations. In a steady state it is that of a unit of time."""
    # The parts of a split vorticity both count, but one field of negative sign is as it is.
    sign, widths = game.model.signs[0], game.time.widths
    masses = sign * balance.masses[rows].sum(axis=0)
    first = masses[-1] if game.problem.steady else sign * game.masses[rows].sum()
    entries: dict[str, Any] = {"mass": float(first), "final_mass": float(masses[-1])}
    if not game.closed:
        outflow = {name: sign * rates[rows].sum(axis=0) for name, rates in balance.outflow.items()}
        rates = {"source": balance.source, "inflow": balance.inflow, "decay": balance.decay}
        totals = {key: float(sign * rate[rows].sum(axis=0) @ widths) for key, rate in rates.items()}
        entries["mass_balance"] = totals | {
            "outflow": float(sum(r @ widths for r in outflow.values()))
        }
        entries["outflow"] = {name: float(rate @ widths) for name, rate in outflow.items()}
        entries["outflow_rates"] = {name: rate.tolist() for name, rate in outflow.items()}
    return entries


def spending(costs: Array) -> dict[str, list[float]]:
    """Return each part of `Game.cost_by_step` over time, for all crowds together."""
    return dict(zip(Cost._fields, costs.sum(axis=0).tolist(), strict=True))


def of_costs(game: Game, costs: Array) -> dict[str, Any]:
    """Return the entries that follow from the costs of each step."""
    entries: dict[str, Any] = {} if game.problem.steady else {"spending": spending(costs)}
    for crowd, row in zip(game.problem.crowds, costs.sum(axis=2).tolist(), strict=True):
        if crowd.name:
            entries[f"cost_{crowd.name}"] = cost_table(Cost(*row))
    return entries


def of_ergodic(game: Game, constants: dict[int, float]) -> dict[str, Any]:
    """Return those of the ergodic constants of some parts."""
    entries: dict[str, Any] = {}
    for row, constant in constants.items():
        entries |= _named(game.problem.parts[row].name, {"ergodic_constant": constant})
    return entries


def of_exploitability(game: Game, gains: Array | None) -> dict[str, Any]:
    """Return those of what each crowd could gain by deviating, if that is known."""
    entries: dict[str, Any] = {}
    names = [*(crowd.name for crowd in game.problem.crowds), ""]
    for name, gain in () if gains is None else zip(names, [*gains, gains.max()], strict=True):
        entries |= _named(name, {"exploitability": float(gain)})
    return entries


def of_players(game: Game, response: Response) -> dict[str, Any]:
    """Return what a finished solve adds for each crowd, and for all together. Collective."""
    entries = of_costs(game, game.costs_of(response))
    entries |= of_ergodic(game, steady.centred(game, response)[1])
    gains = exploitability(game, response) if game.model.nash else None
    return entries | of_exploitability(game, gains)
