"""The warnings that follow from the measures of `health`, each with advice that is true."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game

NEGATIVE_MASS, PECLET, TIME_ERROR = 2e-3, 6.0, 0.15
_WIDTH_LIMIT = {1: 0.25, 2: 0.45, 3: 0.6, 4: 0.7}
"""The node spacing over the density's width, up to which each degree is accurate."""
_RINGING, _LASTING = 0.65, 0.9
"""The share of a negative part that lasts, under which the steps alone, or too, are at fault."""
_SMOOTH = 1e-3
"""The relative jumps between cells under which a solution does not oscillate."""
SPARE = 1.3
"""Advice aims this far beyond what would just meet a limit."""
_GATHERS = (
    ". If the warning stays, the mass truly gathers on a line or in a point, as it may with no "
    "diffusion; then only the cost converges, and an error estimate tells how far it has"
)
_CHANGES_SIGN = (
    "The flow makes vorticity of the other sign, which the usual control cannot move. Take the "
    'control { kind = "flux", mobility = "hypot(q, δ)" } with a small δ, and one unsplit field'
)


@dataclass(frozen=True)
class Finding:
    """A warning. If it is ``severe``, the numbers must not be used."""

    name: str
    message: str
    severe: bool = False


class _Rule(NamedTuple):
    text: str
    limit: float
    severe: float = math.inf
    """The multiple of the limit from which a run fails."""


_RULES = {
    "negative_mass": _Rule("The density's negative part is {} of its mass", NEGATIVE_MASS, 15),
    "negative_mobility": _Rule(
        "The mobility's negative part is {} of the whole, and controls earn money there", 2e-3, 15
    ),
    "spacing_over_width": _Rule("The node spacing is {} of the density's width", 0.8, 4),
    "peclet": _Rule("The cell Péclet number is {} where the mass is", PECLET),
    "time_error": _Rule("The time steps' local errors add up to {} of the mass", TIME_ERROR, 20),
    "over_cap": _Rule("A simulation does not heed the cap, and {} of the mass is above it", 0.03),
    "over_limit": _Rule("The given control exceeds control.limit by {} of its flux", 0.01),
    "immobile": _Rule("The given control has {} of its flux where the mobility is 0", 1e-12),
    "edge_bias": _Rule(
        "The grids blur the exact target's edges, which lowers the cost by about {} of it", 5e-3
    ),
    "turnover": _Rule("Each time step takes {} of the mass from its place", 0.2),
    "spectral_tail": _Rule(
        "The highest Fourier modes hold {} of the density's largest amplitude", 1e-3, 20
    ),
    "discount_step": _Rule("The discount times the longest time step is {}", 0.3),
    "terminal_edge": _Rule(
        "The final density cannot follow its target's edges, which costs {} of the scale", 5e-3
    ),
    "shut_exit": _Rule(
        "Agents shun an exit in a layer thinner than a cell, which costs {} of the scale", 5e-3, 20
    ),
    "tail_noise": _Rule(
        "The density dips {} times its smoothing below zero, which spoils its logarithm", 2.0
    ),
    "smoothing_bias": _Rule("The entropy's smoothing moves the cost by {} of its scale", 3e-4, 100),
}


def findings(game: Game, measures: dict[str, Array | float], lasting: float) -> list[Finding]:
    """Judge the measures. ``lasting`` is the share of a negative part that outlasts a step."""
    found = []
    for name, (text, limit, severe) in _RULES.items():
        if name == "spacing_over_width" and game.settings.backend == "fem":
            limit = _WIDTH_LIMIT[game.settings.degree]
        sizes = np.ravel(np.abs(measures.get(name, 0.0)))
        if name == "peclet":  # It does no harm to a solution that is smooth across the cells.
            sizes = sizes * (np.ravel(measures.get("oscillation", 0.0)) > _SMOOTH)
        if (size := float(sizes.max())) > limit:
            time_error = float(np.max(measures.get("time_error", 0.0)))
            advice = _advice(game, name, size / limit, time_error, lasting)
            if name == "spacing_over_width" and "turnover" in measures and not game.diffusion:
                advice, severe = advice + _GATHERS, math.inf
            who = game.problem.crowds[sizes.argmax()].name
            where = f" for the population {who}" if who else ""
            message = f"{text.format(f'{size:.2g}')}{where}, over the limit {limit:g}. {advice}."
            found.append(Finding(name, message, size > severe * limit))
    return found


def _advice(game: Game, name: str, excess: float, time_error: float, lasting: float) -> str:
    """Return what ends a warning whose measure is ``excess`` times its limit."""
    steps, cells = game.time.steps, finer(game, SPARE * excess)
    match name:
        case "negative_mass" if (
            game.problem.crowds[0].flow.has_background_vorticity or game.problem.signs.mixed
        ):
            return _CHANGES_SIGN
        case "negative_mass" if lasting < _RINGING:
            return raise_steps(game, max(needed_steps(steps, time_error), 2 * steps))
        case "negative_mass":
            cells = finer(game, SPARE * excess ** (1 / (game.settings.degree + 1)))
            return cells + ", and the steps too" * (time_error > TIME_ERROR or lasting < _LASTING)
        case "negative_mobility":
            return "Give one that is never negative, as with max"
        case "time_error":
            return raise_steps(game, needed_steps(steps, time_error))
        case "immobile":
            return "Its cost is infinite there; multiply it by a field that is 0 in that place"
        case "over_cap" | "over_limit":
            return "Its cost is not one that the game allows"
        case "edge_bias":
            return f"{cells}, and the steps too"
        case "terminal_edge":
            return f"{cells}, and the steps by its square"
        case "turnover":
            return raise_steps(game, math.ceil(steps * SPARE * excess ** (1 / 0.7)))
        case "discount_step":
            return raise_steps(game, math.ceil(steps * SPARE * excess))
        case "spectral_tail" | "tail_noise":
            return finer(game, 2)
        case "smoothing_bias" if game.stage.soft:
            kept = game.stage.smoothing or game.smoothing
            return f"The tails are too noisy for a smoothing under {kept:.0e}. {finer(game, 2)}"
        case "smoothing_bias":
            lower = game.settings.smoothing / max(10.0, 3 * SPARE * excess)
            return f"Lower discretization.smoothing to about {lower:.0e}"
    return cells


def finer(game: Game, factor: float) -> str:
    factor = float(f"{max(factor, 1.5):.2g}")
    if game.settings.backend == "spectral":
        return f"Raise discretization.modes about {factor:g} times"
    if hasattr(game.problem.domain, "cells"):
        return f"Raise domain.cells about {factor:g} times along each axis"
    return f"Raise domain.refine by {math.ceil(math.log2(factor))}"


def needed_steps(steps: int, time_error: float) -> int:
    """Return how many steps bring that measure under its limit."""
    return math.ceil(steps * max(SPARE * math.sqrt(time_error / TIME_ERROR), 1.5))


def raise_steps(game: Game, steps: int) -> str:
    """Return advice. Giving the steps alone would stop them following the data."""
    follows = game.settings.follow_data and game.time.adjusted
    return f"Raise discretization.steps to about {steps}" + ", with follow_data = true" * follows
