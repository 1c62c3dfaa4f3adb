"""Measures of a discrete solution, and the warnings that follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Carrier, Game
from femfg.discretization.interface import Stage
from femfg.discretization.pricing import Batch

_WIDTH_LIMIT = {1: 0.25, 2: 0.45, 3: 0.6, 4: 0.7}
"""The node spacing over the density's width, up to which each degree is accurate."""
NEGATIVE_MASS, PECLET, TIME_ERROR, SPECTRAL_TAIL, SMOOTHING = 2e-3, 6.0, 0.15, 1e-3, 3e-4
TAIL_NOISE = 2.0
_RINGING, _LASTING = 0.65, 0.9
"""The share of a negative part that lasts, under which the steps alone, or too, are at fault."""


@dataclass(frozen=True)
class Finding:
    """A warning. If it is ``severe``, the numbers must not be used."""

    name: str
    message: str
    severe: bool = False


@dataclass(frozen=True)
class Health:
    mass_drift: float
    min_density: float
    measures: dict[str, float]
    findings: list[Finding]


def examine(
    game: Game, density: Array, carrier: Carrier, scale: float, final: bool = True
) -> Health:
    """Measure a density that ``carrier`` moves. ``scale`` is that of its cost. Collective.

    The smoothing is judged only for a ``final`` answer, and the tails' noise only for others.
    """
    grid = game.grid
    masses = grid.sum(density @ game.volumes)
    measures = _in_space(game, density, carrier) | {"time_error": _in_time(game, density)}
    if game.settings.backend == "spectral":
        samples = density[:, :: max(1, game.time.steps // 20)]
        measures["spectral_tail"] = game.space.tail(samples)  # type: ignore[attr-defined]
    if game.logarithmic and final:
        least = 1e-3 * game.diffusion * game.mass
        measures["smoothing_bias"] = smoothing_bias(game, density) / max(scale, least)
    if (game.logarithmic or game.exact) and not final:
        later = density[:, game.time.steps // 4 :]
        measures["tail_noise"] = max(grid.largest(-later), 0) / game.pricing.epsilon
    negative = measures["negative_mass"] > NEGATIVE_MASS
    return Health(
        float(abs(masses - game.masses[:, None]).max() / game.mass),
        -grid.largest(-density),
        measures,
        _findings(game, measures, _lasting(game, density) if negative else 1.0),
    )


def _in_space(game: Game, density: Array, carrier: Carrier) -> dict[str, float]:
    space, weights, sums = game.space, game.grid.weights, np.zeros(5)
    for steps in game.batches:
        coefficients = game.time.density(density, steps)
        q, slopes = space.values(coefficients), space.gradients(coefficients)
        integrands = [
            np.maximum(-q, 0),
            abs(q) * (carrier(steps) ** 2).sum(axis=0) * _reach(space.spacing) ** 2,
            (slopes**2).sum(axis=0) * _reach(space.spacing) ** 2,
            q**2,
        ]
        sums[:4] += [(f @ weights).sum(axis=0) @ game.time.widths[steps] for f in integrands]
    sums[4] = (np.maximum(-space.values(density[:, -1]), 0) @ weights).sum()
    negative, speed, slope, square, final = game.grid.sum(sums).tolist()
    total = game.mass * game.time.duration
    return {
        "negative_mass": max(negative / total, final / game.mass),
        "peclet": math.sqrt(speed / total) / (2 * game.problem.diffusion),
        "spacing_over_width": math.sqrt(slope / square / game.grid.dim),
    }


def _lasting(game: Game, density: Array) -> float:
    """Return the negative part at the midpoints over that at the levels.

    A mesh's wiggles last from level to level. Those of the midpoint rule change sign at every
    step, and so largely cancel at the midpoints.
    """
    dips = (
        np.minimum(q, 0) @ game.space.lumped for q in (density[:, 1:], game.time.density(density))
    )
    levels, middles = game.grid.sum(np.array([dip.sum() for dip in dips]))
    return float(middles / levels) if levels else 1.0


def _reach(spacing: Array) -> Array:
    """One node spacing for each point. The geometric mean spares cells stretched along a layer."""
    return np.asarray(spacing.prod(axis=0) ** (1 / len(spacing)))


def _in_time(game: Game, density: Array) -> float:
    """Return the sum of the steps' local errors, Δt³ ‖q‴‖₁ / 12, over the mass."""
    times, total = game.time.middles, 0.0
    if len(times) < 4:
        change = abs(np.diff(density, axis=1)) @ game.space.lumped
        return float(game.grid.sum(change.sum())) / game.mass
    for first in range(len(times) - 3):
        near = times[first : first + 4]
        shares = [1 / math.prod(t - other for other in near if other != t) for t in near]
        third = np.tensordot(shares, game.time.density(density, slice(first, first + 4)), (0, 1))
        total += (near[2] - near[1]) ** 3 / 2 * (abs(third) @ game.space.lumped).sum()
    return float(game.grid.sum(total)) / game.mass


def smoothing_bias(game: Game, density: Array) -> float:
    """Return about how far the entropy's smoothing moves the cost: twice what half of it does."""
    pricing, time = game.pricing, game.time
    running, terminal = (
        tuple(term for term in terms if term.logarithmic)
        for terms in (game.problem.running, game.problem.terminal)
    )

    def cost() -> float:
        total = pricing(terminal, Batch(pricing, density[:, -1:], time.times[-1:]), False).values[0]
        for steps in game.batches if running else ():
            batch = Batch(pricing, game.time.density(density, steps), time.middles[steps])
            total += pricing(running, batch, False).values @ time.widths[steps]
        return float(game.grid.sum(total))

    smoothed, kept = cost(), (pricing.stage, pricing.smoothing)
    pricing.stage, pricing.smoothing = (
        Stage(guarded=kept[0].guarded),
        pricing.epsilon / game.peak / 2,
    )
    try:
        return 2 * (smoothed - cost())
    finally:
        pricing.stage, pricing.smoothing = kept


def _findings(game: Game, measures: dict[str, float], lasting: float) -> list[Finding]:
    settings, findings = game.settings, []
    spectral = settings.backend == "spectral"

    def finer(factor: float) -> str:
        factor = min(max(factor, 1.5), 16)
        if spectral:
            return f"Raise discretization.modes about {factor:.2g} times"
        if hasattr(game.problem.domain, "cells"):
            return f"Raise domain.cells about {factor:.2g} times along each axis"
        return f"Raise domain.refine by {math.ceil(math.log2(factor))}"

    def check(name: str, limit: float, severe: float, text: str, advice: str) -> None:
        if (size := abs(measures.get(name, 0.0))) > limit:
            message = f"{text.format(size)}, over the limit {limit:g}. {advice}."
            findings.append(Finding(name, message, size > severe * limit))

    def excess(name: str, limit: float, order: float) -> float:
        return float(1.3 * (abs(measures.get(name, 0.0)) / limit) ** (1 / order))

    width = 0.8 if spectral else _WIDTH_LIMIT[settings.degree]
    steps = math.ceil(settings.steps * min(max(excess("time_error", TIME_ERROR, 2), 1.5), 16))
    more_steps = f"Raise discretization.steps to about {max(steps, 2 * settings.steps)}"
    more_cells = finer(excess("negative_mass", NEGATIVE_MASS, settings.degree + 1))
    more_cells += (
        ", and the steps too" if measures["time_error"] > TIME_ERROR or lasting < _LASTING else ""
    )
    check(
        "negative_mass",
        NEGATIVE_MASS,
        15,
        "The density's negative part is {:.2g} of its mass",
        more_steps if lasting < _RINGING else more_cells,
    )
    check(
        "spacing_over_width",
        width,
        4,
        "The node spacing is {:.2g} of the density's width",
        finer(excess("spacing_over_width", width, 1)),
    )
    check(
        "peclet",
        PECLET,
        math.inf,
        "The cell Péclet number is {:.2g} where the mass is",
        finer(excess("peclet", PECLET, 1)),
    )
    check(
        "time_error",
        TIME_ERROR,
        20,
        "The time steps' local errors add up to {:.2g} of the mass",
        f"Raise discretization.steps to about {steps}",
    )
    check(
        "spectral_tail",
        SPECTRAL_TAIL,
        20,
        "The highest Fourier modes hold {:.2g} of the density's largest amplitude",
        finer(2),
    )
    text = "The density dips {:.2g} times its smoothing below zero, which spoils its logarithm"
    check("tail_noise", TAIL_NOISE, math.inf, text, finer(2))
    lower = settings.smoothing / max(10.0, 3 * excess("smoothing_bias", SMOOTHING, 1))
    advice = f"Lower discretization.smoothing to about {lower:.0e}"
    if game.stage.soft:
        kept = game.pricing.epsilon / game.peak
        advice = f"The tails are too noisy for a smoothing under {kept:.0e}. {finer(2)}"
    text = "The entropy's smoothing moves the cost by {:.2g} of its scale"
    check("smoothing_bias", SMOOTHING, 100, text, advice)
    return findings
