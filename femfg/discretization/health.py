"""Measures of a discrete solution, and the warnings that follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.discretization.accounts import Accounts, accounts
from femfg.discretization.convex.measures import edge_bias, over_cap, turnover
from femfg.discretization.costing import end_batch
from femfg.discretization.game import Game
from femfg.discretization.interface import Stage, SweepFailed
from femfg.discretization.laws import Drive
from femfg.problem.controls import dot
from femfg.problem.costs import Term

_WIDTH_LIMIT = {1: 0.25, 2: 0.45, 3: 0.6, 4: 0.7}
"""The node spacing over the density's width, up to which each degree is accurate."""
NEGATIVE_MASS, PECLET, TIME_ERROR, SPECTRAL_TAIL, SMOOTHING = 2e-3, 6.0, 0.15, 1e-3, 3e-4
TURNOVER, OVER_CAP, EDGE_BIAS = 0.2, 0.03, 5e-3
TAIL_NOISE, SHUT_EXIT, DISCOUNT_STEP = 2.0, 5e-3, 0.3
_SMOOTH_PRICE = 1e-4
"""A terminal price of which the elements lose less is not worth the solve that blurs it."""
_EMPTY = 1e-6
"""A domain with less than this share of the game's mass holds only noise."""
_RINGING, _LASTING = 0.65, 0.9
"""The share of a negative part that lasts, under which the steps alone, or too, are at fault."""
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


@dataclass(frozen=True)
class Health:
    accounts: Accounts
    min_density: float
    measures: dict[str, float]
    findings: list[Finding]


def examine(
    game: Game, density: Array, drive: Drive, scale: float, final: bool = True, convex: bool = False
) -> Health:
    """Measure a density that ``drive`` moves. ``scale`` is that of its cost. Collective.

    The smoothing is judged only for a ``final`` answer, and the tails' noise only for others.
    The ``convex`` method has neither, and needs no diffusion to be stable.
    """
    grid, measures = game.grid, _in_space(game, density, drive)
    if convex or not game.diffusion:
        del measures["peclet"]
    if convex:
        measures["turnover"] = turnover(game, density[0])
    else:
        measures["time_error"] = _in_time(game, density)
    if convex and game.exact and game.diffusion and (target := game.problem.target):
        least = 1e-3 * game.temperature * game.mass
        measures["edge_bias"] = edge_bias(game, density[0, -1], target) / max(scale, least)
    if not convex and game.problem.cap is not None:
        measures["over_cap"] = over_cap(game, density[0], game.problem.cap)
    if game.settings.backend == "spectral":
        samples = density[:, :: max(1, game.time.steps // 20)]
        measures["spectral_tail"] = game.space.tail(samples)  # type: ignore[attr-defined]
    if game.logarithmic and final and not convex:
        least = 1e-3 * game.temperature * game.mass
        measures["smoothing_bias"] = smoothing_bias(game, density) / max(scale, least)
    if (game.logarithmic or game.exact) and not (final or game.signed or convex):
        later = density[:, game.time.steps // 4 :]
        measures["tail_noise"] = max(grid.largest(-later), 0) / game.pricing.epsilon
    if game.time.discounted:
        measures["discount_step"] = float(
            max(c.discount for c in game.problem.crowds) * game.time.widths.max()
        )
    if final and not convex and game.diffusion and game.problem.on == "density":
        least = 1e-3 * game.temperature * game.mass
        measures["terminal_edge"] = _terminal_edge(game, density[:, -1]) / max(scale, least)
    books = accounts(game, density, drive)
    if game.doors.exits:
        measures["shut_exit"] = books.shut_cost / max(scale, 1e-3 * game.temperature * game.mass)
    negative = measures["negative_mass"] > NEGATIVE_MASS and not game.problem.steady
    return Health(
        books,
        -grid.largest(-density[:, int(game.problem.steady) :]),
        measures,
        _findings(game, measures, _lasting(game, density) if negative else 1.0),
    )


def _in_space(game: Game, density: Array, drive: Drive) -> dict[str, float]:
    space, weights, agents, sums = game.space, game.grid.weights, game.agents, np.zeros(9)
    for steps in game.batches:
        batch = game.batch(game.time.density(density, steps), steps)
        q, slopes = batch.populations, space.gradients(batch.coefficients)
        control = drive(steps).control(agents, batch)
        cell = agents.speed(batch, control) * _reach(space.spacing)
        if game.diffusion:
            cell = cell * game.stage.diffusion / game.diffusivity(batch.times)
        m = np.array([m + 0 * q[0] for m in batch.mobilities]) * abs(agents.carrier(batch))
        # A field that may change sign is wrong only where its negative part is steered.
        steered = not game.signed or (agents.carries and game.grid.largest(abs(control)) > 0)
        integrands = [
            *(np.maximum(-q, 0) * steered, abs(q), abs(q) * dot(cell, cell)),
            *(dot(slopes, slopes) * _reach(space.spacing) ** 2, q**2, np.maximum(-m, 0), abs(m)),
        ]
        sums[:7] += [(f @ weights).sum(axis=0) @ game.time.widths[steps] for f in integrands]
    sums[7] = (np.maximum(-space.values(density[:, -1]), 0) @ weights).sum() * steered
    sums[8] = (abs(density) @ space.lumped).sum(axis=0)[-1]
    negative, total, speed, slope, square, backward, mobility, final, left = game.grid.sum(
        sums
    ).tolist()
    span, first = game.time.widths.sum(), abs(float(game.masses.sum()))
    total = (
        game.mass * span if game.closed and not game.signed else total + _EMPTY * game.mass * span
    )
    measures = {
        "negative_mass": max(negative / total, final / max(first, left, total / span)),
        "peclet": math.sqrt(speed / total) / 2,
        "spacing_over_width": math.sqrt(
            slope / (square + _EMPTY**2 * game.peak * total) / game.grid.mesh.cell_dim
        ),
    }
    return measures | (
        {"negative_mobility": backward / (mobility or 1)} if game.problem.reacts else {}
    )


def _terminal_edge(game: Game, final: Array) -> float:
    """Return about what a final density that could follow its price more closely would save.

    Where the elements and the last step blur the price by δ, as beside a jump of the target, log q
    would move by δ / (2D + q G″) in the last instant, and save q δ times half of that.
    """
    batch = end_batch(game, final)
    price, q = game.pricing.local_price("terminal", batch), abs(batch.populations) + game.floor
    stiffness = np.zeros(q.shape)
    for crowd, rows in zip(game.problem.crowds, game.pricing.rows, strict=True):
        for term in crowd.terminal:
            stiffness[rows] += term.weight * term.convexity(q[rows], game.pricing.epsilon)

    def saved(followed: Array) -> float:
        missed = abs(price - game.space.values(followed))
        gains = q * missed * np.minimum(missed / (4 * game.temperature + 2 * stiffness), 1)
        return float(game.grid.integrate(gains[:, 0]).sum() * game.time.last.max())

    if (in_space := saved(game.project(price))) < _SMOOTH_PRICE * game.temperature * game.mass:
        return in_space
    blur = game.diffusion * game.time.widths[-1] * game.time.implicit[-1]
    return saved(game.space.solver(blur)(game.space.load(price)))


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
    if game.problem.steady:
        return 0.0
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
    running = any(term.logarithmic for crowd in game.problem.crowds for term in crowd.running)

    def only(term: Term) -> bool:
        return term.logarithmic

    def cost() -> float:
        end = pricing("terminal", end_batch(game, density[:, -1]), False, only=only)
        total = end.values[:, 0] @ time.last
        for steps in game.batches if running else ():
            batch = game.batch(time.density(density, steps), steps)
            total += np.vdot(
                pricing("running", batch, False, only=only).values, time.weights[:, steps]
            )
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


def _finer(game: Game, factor: float) -> str:
    factor = min(max(factor, 1.5), 16)
    if game.settings.backend == "spectral":
        return f"Raise discretization.modes about {factor:.2g} times"
    if hasattr(game.problem.domain, "cells"):
        return f"Raise domain.cells about {factor:.2g} times along each axis"
    return f"Raise domain.refine by {math.ceil(math.log2(factor))}"


def blame(game: Game, failure: SweepFailed) -> list[str]:
    """Return a warning if the mesh is too coarse for the velocity of a failed step. Collective."""
    if (b := failure.velocity) is None:
        return []
    peclet = game.grid.largest(np.sqrt(dot(b, b)) * _reach(game.space.spacing)) / game.diffusion / 2
    text = f"The cell Péclet number reaches {peclet:.2g} in that step, over the limit {PECLET:g}."
    return [f"{text} {_finer(game, 2)}."] if peclet > PECLET else []


def needed_steps(steps: int, time_error: float) -> int:
    """Return how many steps bring that measure under its limit."""
    return math.ceil(steps * min(max(1.3 * math.sqrt(time_error / TIME_ERROR), 1.5), 16))


def raise_steps(game: Game, steps: int) -> str:
    """Return advice. Giving the steps alone would stop them following the data."""
    follows = game.settings.follow_data and game.time.adjusted
    return f"Raise discretization.steps to about {steps}" + ", with follow_data = true" * follows


def _findings(game: Game, measures: dict[str, float], lasting: float) -> list[Finding]:
    settings, findings = game.settings, []
    spectral = settings.backend == "spectral"

    finer = partial(_finer, game)

    def check(name: str, limit: float, severe: float, text: str, advice: str) -> None:
        if (size := abs(measures.get(name, 0.0))) > limit:
            message = f"{text.format(size)}, over the limit {limit:g}. {advice}."
            findings.append(Finding(name, message, size > severe * limit))

    def excess(name: str, limit: float, order: float) -> float:
        return float(1.3 * (abs(measures.get(name, 0.0)) / limit) ** (1 / order))

    width = 0.8 if spectral else _WIDTH_LIMIT[settings.degree]
    steps = needed_steps(game.time.steps, measures.get("time_error", 0.0))
    more_steps = raise_steps(game, max(steps, 2 * game.time.steps))
    more_cells = finer(excess("negative_mass", NEGATIVE_MASS, settings.degree + 1))
    more_cells += (
        ", and the steps too"
        if measures.get("time_error", 0) > TIME_ERROR or lasting < _LASTING
        else ""
    )
    cure = more_steps if lasting < _RINGING else more_cells
    if game.problem.crowds[0].flow.stirs or game.problem.signs.mixed:
        cure = _CHANGES_SIGN
    check(
        "negative_mass",
        NEGATIVE_MASS,
        15,
        "The density's negative part is {:.2g} of its mass",
        cure,
    )
    text = "The mobility's negative part is {:.2g} of the whole, and controls earn money there"
    check(
        "negative_mobility", NEGATIVE_MASS, 15, text, "Give one that is never negative, as with max"
    )
    gathers = "turnover" in measures and not game.diffusion
    check(
        "spacing_over_width",
        width,
        math.inf if gathers else 4,
        "The node spacing is {:.2g} of the density's width",
        finer(excess("spacing_over_width", width, 1)) + _GATHERS * gathers,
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
        raise_steps(game, steps),
    )
    text = "A simulation does not heed the cap, and {:.2g} of the mass is above it"
    check("over_cap", OVER_CAP, math.inf, text, "Its cost is not one that the game allows")
    text = "The grids blur the exact target's edges, which lowers the cost by about {:.2g} of it"
    advice = f"{finer(excess('edge_bias', EDGE_BIAS, 1))}, and the steps too"
    check("edge_bias", EDGE_BIAS, math.inf, text, advice)
    enough = math.ceil(game.time.steps * excess("turnover", TURNOVER, 0.7))
    check(
        "turnover",
        TURNOVER,
        math.inf,
        "Each time step takes {:.2g} of the mass from its place",
        raise_steps(game, enough),
    )
    check(
        "spectral_tail",
        SPECTRAL_TAIL,
        20,
        "The highest Fourier modes hold {:.2g} of the density's largest amplitude",
        finer(2),
    )
    needed = math.ceil(game.time.steps * excess("discount_step", DISCOUNT_STEP, 1))
    text = "The discount times the longest time step is {:.2g}"
    check(
        "discount_step",
        DISCOUNT_STEP,
        math.inf,
        text,
        raise_steps(game, needed),
    )
    text = "The final density cannot follow its target's edges, which costs {:.2g} of the scale"
    check(
        "terminal_edge",
        EDGE_BIAS,
        math.inf,
        text,
        f"{finer(excess('terminal_edge', EDGE_BIAS, 1))}, and the steps by its square",
    )
    text = "Agents shun an exit in a layer thinner than a cell, which costs {:.2g} of the scale"
    check("shut_exit", SHUT_EXIT, 20, text, finer(excess("shut_exit", SHUT_EXIT, 1)))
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
