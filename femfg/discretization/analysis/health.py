"""Measures of a discrete solution by which it is judged."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.findings import NEGATIVE_MASS, PECLET, Finding, findings, finer
from femfg.discretization.analysis.mass_balance import MassBalance, mass_balance
from femfg.discretization.analysis.wall_crossing import with_wall_crossings
from femfg.discretization.convex.measures import edge_bias, exit_layer, over_cap, turnover
from femfg.discretization.gains import convexity
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Integrals, SweepFailed
from femfg.discretization.model.model import Statement
from femfg.discretization.quantities import (
    DENSITY,
    DENSITY_VALUES,
    EPSILON,
    LOG_FLOOR,
    parameter,
)
from femfg.problem.costs import Price
from femfg.problem.terms import dot
from femfg.symbolic.batch import Batch

_SMOOTH_PRICE = 1e-4
"""If the elements lose less than this of G′, the last step's smoothing of it is not measured."""
_EMPTY = 1e-6
"""A domain with less than this share of the game's mass holds only noise."""


@dataclass(frozen=True)
class Health:
    mass_balance: MassBalance
    min_density: float
    measures: dict[str, float]
    findings: list[Finding]


def check_health(
    game: Game,
    density: Array,
    schedule: PolicySchedule,
    scale: float,
    final: bool = True,
    integrals: Integrals | None = None,
) -> Health:
    """Measure a density that ``schedule`` moves. ``scale`` is that of its cost. Collective.

    The smoothing is judged only for a ``final`` answer, and the tails' noise only for others.
    The convex method, which gives ``integrals``, has neither, and needs no diffusion to be stable.
    """
    convex = integrals is not None
    grid, measures = game.grid, _in_space(game, density, schedule)
    scale = max(scale, 1e-3 * game.value_scale * game.mass) or 1.0
    if convex or not game.diffusion:
        del measures["peclet"]
    if convex:
        measures["turnover"] = 0.0 if game.time.steady else turnover(game, density)
    else:
        measures["time_error"] = _in_time(game, density)
    if convex and game.exact and any(crowd.diffusion for crowd in game.problem.crowds):
        measures["edge_bias"] = edge_bias(game, density[:, -1]) / scale
    if not convex and any(crowd.cap is not None for crowd in game.problem.crowds):
        measures["over_cap"] = over_cap(game, density)
    if game.settings.backend == "spectral":
        samples = density[:, :: max(1, game.time.steps // 20)]
        measures["spectral_tail"] = game.space.tail(samples)  # type: ignore[attr-defined]
    if game.logarithmic and final and not convex:
        measures["smoothing_bias"] = smoothing_bias(game, density) / scale
    if (game.logarithmic or game.exact) and not (final or game.signed or convex):
        later = density[:, game.time.steps // 4 :]
        measures["tail_noise"] = max(grid.largest(-later), 0) / game.epsilon
    if game.time.discounted:
        measures["discount_step"] = float(
            max(c.discount for c in game.problem.crowds) * game.time.widths.max()
        )
    if final and not convex and game.diffusion:
        measures["terminal_edge"] = _terminal_edge(game, density[:, -1]) / scale
    balance = mass_balance(game, density, schedule, integrals)
    if game.boundaries.exits and integrals is not None:
        measures["shut_exit"] = exit_layer(game, density, integrals.value) / scale
    elif game.boundaries.exits:
        measures["shut_exit"] = balance.wall_penalty / scale
    negative = measures["negative_mass"] > NEGATIVE_MASS and not game.problem.steady
    found = findings(game, measures, _lasting(game, density) if negative else 1.0)
    return Health(
        balance,
        -grid.largest(-density[:, int(game.problem.steady) :]),
        measures,
        with_wall_crossings(game, density, found) if final else found,
    )


def _in_space(game: Game, density: Array, schedule: PolicySchedule) -> dict[str, float]:
    space, weights, equations, sums = game.space, game.grid.weights, game.equations, np.zeros(9)
    by_reach = weights * game.node_spacing**2
    for steps, batch in game.batches_of(density, schedule, solves=True):
        q, slopes = batch[DENSITY_VALUES], space.gradients(batch[DENSITY])
        size, b = abs(q), equations.speed(batch)
        speed = dot(b, b)
        if game.diffusion:
            speed *= (game.stage.diffusion / equations.diffusivity(batch)) ** 2
        # A field that may change sign is wrong only where its negative part is steered.
        steered = not game.signed or (
            game.is_velocity and game.grid.largest(abs(equations.control(batch))) > 0
        )
        parts = [
            -(np.minimum(q, 0) @ weights) * steered,
            size @ weights,
            (size * speed) @ by_reach,
            dot(slopes, slopes) @ by_reach,
            (q * q) @ weights,
        ]
        if game.depends_on_density:
            m = equations.mobilities(batch) * abs(equations.carriers(batch))
            parts += [np.maximum(-m, 0) @ weights, abs(m) @ weights]
        sums[: len(parts)] += [part.sum(axis=0) @ game.time.widths[steps] for part in parts]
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
        {"negative_mobility": backward / (mobility or 1)} if game.depends_on_density else {}
    )


def _terminal_edge(game: Game, final: Array) -> float:
    """Return about what a final density that could follow G′ more closely would save.

    Where the elements and the last step blur G′ by δ, as beside a jump of the target, log q
    would move by δ / (2D + q G″) in the last instant, and save q δ times half of that.
    """
    costs = [s for s in game.model.costs["terminal"] if not s.linear]
    costs = [s for s in costs if s.local or isinstance(s.term, Price)]
    batch = game.end_batch(final)
    coupling_term, q = (
        game.equations.local_variation(costs, batch),
        abs(batch[DENSITY_VALUES]) + game.floor,
    )
    stiffness = convexity(game, "terminal", q)

    def saved(followed: Array) -> float:
        missed = abs(coupling_term - game.space.values(followed))
        gains = q * missed * np.minimum(missed / (4 * game.value_scale + 2 * stiffness), 1)
        return float(game.grid.integrate(gains[:, 0]).sum() * game.time.last.max())

    if (
        in_space := saved(game.project(coupling_term))
    ) < _SMOOTH_PRICE * game.value_scale * game.mass:
        return in_space
    blur = game.diffusion * game.time.widths[-1] * game.time.implicit[-1]
    return saved(game.space.solver(blur)(game.space.load(coupling_term)))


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
        later = np.array(shares) * game.time.implicit[first : first + 4]
        third = (np.r_[shares - later, 0] + np.r_[0, later]) @ density[:, first : first + 5]
        total += (near[2] - near[1]) ** 3 / 2 * (abs(third) @ game.space.lumped).sum()
    return float(game.grid.sum(total)) / game.mass


def smoothing_bias(game: Game, density: Array) -> float:
    """Return about how far the entropy's smoothing moves the cost: twice what half of it does."""
    running, terminal = ([s for s in each if s.logarithmic] for each in game.model.costs.values())

    def change(costs: list[Statement], batch: Batch) -> Array:
        sharper = batch.replace(EPSILON, batch[EPSILON] / 2).replace(LOG_FLOOR, parameter(-np.inf))
        return game.equations.integrals(costs, batch) - game.equations.integrals(costs, sharper)

    total = change(terminal, game.end_batch(density[:, -1]))[:, 0] @ game.time.last
    for steps, batch in game.batches_of(density) if running else ():
        total += np.vdot(change(running, batch), game.time.weights[:, steps])
    return 2 * float(game.grid.sum(total))


def explain_failure(game: Game, failure: SweepFailed) -> list[str]:
    """Return a warning if the mesh is too coarse for the velocity of a failed step. Collective."""
    if (b := failure.velocity) is None:
        return []
    peclet = game.grid.largest(np.sqrt(dot(b, b)) * game.node_spacing) / game.diffusion / 2
    text = f"The cell Péclet number reaches {peclet:.2g} in that step, over the limit {PECLET:g}."
    return [f"{text} {finer(game, 2)}."] if peclet > PECLET else []
