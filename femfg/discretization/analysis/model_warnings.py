"""Warnings about a game's statement, which no finer grid would end."""

from __future__ import annotations

from femfg.discretization.game import Game
from femfg.problem.fields.curl import Curl
from femfg.problem.fields.plain import Sum
from femfg.problem.terms import dot

_LOST = 0.05
"""The share of a given velocity that its curl may lose unremarked."""


def model_warnings(game: Game) -> list[str]:
    """Collective."""
    flows = (text for crowd in game.problem.crowds for text in crowd.flow.warnings)
    return list(
        dict.fromkeys([*flows, *_sums(game), *_lost_velocity(game), *game.grid.mesh.warnings])
    )


def _sums(game: Game) -> list[str]:
    """Warn of a list that may have been meant as a value for each axis."""
    return [
        f"The list under {key} is the sum of its entries, the same in all directions. It is not "
        "the diagonal of a `matrix`, which femfg does not take. Give the sum to end this warning."
        for crowd in game.problem.crowds
        for key, field in (("diffusion", crowd.diffusion), ("mobility", crowd.control.mobility))
        if isinstance(field, Sum) and len(field.terms) > 1
    ]


def _lost_velocity(game: Game) -> list[str]:
    """Compare the flow at the start with the velocity that was given for it."""
    initial, grid, now = game.problem.initial, game.grid, game.time.times[:1]
    if not game.coupled or not isinstance(initial, Curl):
        return []
    given, flow = initial.vectors(grid, now[0]), game.equations.flow(game.initial_batch())
    lost, whole = (grid.integrate(dot(u, u)) ** 0.5 for u in (given - flow[:, 0, 0], given))
    text = (
        f"The flow at the start differs from initial.velocity by {lost / (whole or 1):.0%}, as a "
        "curl holds no mean flow, divergence or flow through walls. Give those as flow.background, "
        "and the flow round an island as circulation."
    )
    return [text] if lost > _LOST * whole else []
