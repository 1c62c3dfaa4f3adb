"""Measures of a discrete solution by which it is judged."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.findings import (
    NEGATIVE_MASS,
    PECLET,
    SPARE,
    Finding,
    findings,
    finer,
)
from femfg.discretization.analysis.mass_balance import MassBalance, mass_balance
from femfg.discretization.analysis.wall_crossing import with_wall_crossings
from femfg.discretization.convex.measures import edge_bias, exit_layer, over_cap, turnover
from femfg.discretization.gains import convexity
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Frozen, Integrals, SweepFailed
from femfg.discretization.model.model import Statement
from femfg.discretization.quantities import (
    DENSITY,
    DENSITY_VALUES,
    EPSILON,
    LOG_FLOOR,
    parameter,
)
from femfg.discretization.scales import cost_scales
from femfg.discretization.semidiscrete import EACH
from femfg.problem.costs import Price
from femfg.problem.terms import dot
from femfg.symbolic.batch import Batch

_SMOOTH_PRICE = 1e-4
"""If the elements lose less than this of G′, the last step's smoothing of it is not measured."""
_LEVELS = 5
_EMPTY = 1e-6
"""A domain with less than this share of a population's mass holds only noise."""


@dataclass(frozen=True)
class Health:
    mass_balance: MassBalance
    min_density: float
    measures: dict[str, float]
    findings: list[Finding]
    scales: Array
    """That of each population's cost."""


def check_health(
    game: Game,
    density: Array,
    schedule: PolicySchedule,
    prices: Frozen,
    final: bool = True,
    integrals: Integrals | None = None,
) -> Health:
    """Measure each population of a density that ``schedule`` moves. The worst counts. Collective.

    The smoothing is judged only for a ``final`` answer, and the tails' noise only for others.
    The convex method, which gives ``integrals``, has neither, and needs no diffusion to be stable.
    """
    convex = integrals is not None
    measures: dict[str, Array | float] = {**_in_space(game, density, schedule)}
    own = cost_scales(game, density, schedule, prices, integrals)
    scales = np.maximum(own, 1e-3 * game.value_scales * game.amounts)
    scales[scales == 0] = 1.0
    if convex or not game.diffusion:
        del measures["peclet"]
    if convex:
        measures["turnover"] = 0.0 if game.time.steady else turnover(game, density)
    else:
        measures["time_error"] = _in_time(game, density)
    if convex and game.exact and any(crowd.diffusion for crowd in game.problem.crowds):
        measures["edge_bias"] = _each(lambda q: edge_bias(game, q[:, -1]), density) / scales
    if not convex and any(crowd.cap is not None for crowd in game.problem.crowds):
        measures["over_cap"] = over_cap(game, density)
    if schedule(slice(0, 1)).control is not None:
        measures |= _forbidden(game, density, schedule)
    if game.settings.backend == "spectral":
        samples = density[:, :: max(1, game.time.steps // 20)]
        measures["spectral_tail"] = np.array([game.space.tail(samples[r]) for r in game.model.rows])  # type: ignore[attr-defined]
    if game.logarithmic and final and not convex:
        measures["smoothing_bias"] = smoothing_bias(game, density) / scales
    if (game.logarithmic or game.exact) and not (final or game.signed or convex):
        later = density[:, game.time.steps // 4 :]
        measures["tail_noise"] = np.maximum(game.largest(-later), 0) / game.epsilons
    if game.time.discounted:
        rates = np.array([crowd.discount for crowd in game.problem.crowds])
        measures["discount_step"] = rates * game.time.widths.max()
    if final and not convex and game.diffusion:
        measures["terminal_edge"] = _terminal_edge(game, density[:, -1]) / scales
    balance = mass_balance(game, density, schedule, integrals)
    if game.boundaries.exits and integrals is not None:
        layers = _each(lambda q: exit_layer(game, q, integrals.value), density)
        measures["shut_exit"] = layers / scales
    elif game.boundaries.exits:
        measures["shut_exit"] = balance.wall_penalty / scales
    if np.max(measures.get("peclet", 0.0)) > PECLET:
        measures["oscillation"] = _oscillation(game, density, schedule)
    negative = np.max(measures["negative_mass"]) > NEGATIVE_MASS and not game.problem.steady
    found = findings(game, measures, _lasting(game, density) if negative else 1.0)
    return Health(
        balance,
        -game.grid.largest(-density[:, int(game.problem.steady) :]),
        {name: float(max(np.ravel(each), key=abs)) for name, each in measures.items()},
        with_wall_crossings(game, density, found) if final else found,
        np.where(own > 0, own, scales),
    )


def _each(measure: Callable[[Array], float], density: Array) -> Array:
    """Return each population's part of a measure that adds up over them."""
    alone = np.eye(len(density))[..., None, None]
    return np.reshape([measure(density * mask) for mask in alone], EACH)


def _in_space(game: Game, density: Array, schedule: PolicySchedule) -> dict[str, Array]:
    space, weights, equations = game.space, game.grid.weights, game.equations
    sums, by_reach = np.zeros((9, len(density))), weights * game.node_spacing**2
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
        sums[: len(parts)] += [part @ game.time.widths[steps] for part in parts]
    sums[7] = (np.maximum(-space.values(density[:, -1]), 0) @ weights) * steered
    sums[8] = abs(density[:, -1]) @ space.lumped
    negative, total, speed, slope, square, backward, mobility, final, left = map(
        game.by_population, sums
    )
    span, mass = game.time.widths.sum(), game.amounts
    first = abs(game.by_population(game.initial @ game.volumes)) * (not game.time.steady)
    total = mass * span if game.closed and not game.signed else total + _EMPTY * mass * span
    square += _EMPTY**2 * game.peaks * total
    measures = {
        "negative_mass": np.maximum(
            negative / total, final / np.max([first, left, total / span], 0)
        ),
        "peclet": np.sqrt(speed / total) / 2,
        "spacing_over_width": np.sqrt(slope / square / game.grid.mesh.cell_dim),
    }
    if game.depends_on_density:
        measures["negative_mobility"] = backward / (mobility + (mobility == 0))
    return measures


def _forbidden(game: Game, density: Array, schedule: PolicySchedule) -> dict[str, Array]:
    """Return the shares of a given control's flux over the limit, and where the mobility is 0."""
    if all(crowd.control.unconstrained for crowd in game.problem.crowds):
        return {}
    limits = np.reshape([crowd.control.limit or np.inf for crowd in game.problem.crowds], EACH)
    equations, sums = game.equations, np.zeros((3, len(density)))
    for steps, batch in game.batches_of(density, schedule):
        control = equations.control(batch)
        size = np.sqrt(dot(control, control)) + 0 * batch[DENSITY_VALUES]
        parts = np.array(
            [size, np.maximum(size - limits, 0), size * (equations.mobilities(batch) == 0)]
        )
        sums += (
            (parts * abs(equations.carriers(batch))) @ game.grid.weights @ game.time.widths[steps]
        )
    whole, over, immobile = map(game.by_population, sums)
    whole[whole == 0] = 1.0
    return {"over_limit": over / whole, "immobile": immobile / whole}


def _oscillation(game: Game, density: Array, schedule: PolicySchedule) -> Array:
    """Return what the jumps of ∇q and ∇φ between cells say of their relative errors.

    This is the estimator of Zienkiewicz and Zhu. φ counts by the control, which has its jumps.
    """
    space, sums = game.space, np.zeros((4, len(density)))
    for step in np.unique(np.linspace(0, game.time.steps - 1, _LEVELS).astype(int)):
        steps = slice(step, step + 1)
        batch = game.batch(game.time.density(density, steps), steps, schedule(steps))
        slope, control = space.gradients(batch[DENSITY]), game.equations.control(batch)
        jumps = [v - space.values(game.project(np.ascontiguousarray(v))) for v in (slope, control)]
        q, speed = abs(batch[DENSITY_VALUES]) + game.floor, game.equations.speed(batch)
        parts = [dot(jumps[0], jumps[0]) * game.node_spacing**2, q * q, q * dot(jumps[1], jumps[1])]
        parts.append(q * (dot(speed, speed) + dot(control, control)))
        sums += (np.array(parts) @ game.grid.weights)[..., 0]
    by_q, size, by_control, speed = map(game.by_population, sums)
    return np.asarray(np.sqrt(np.fmax(by_q / (size + 1e-300), by_control / (speed + 1e-300))))


def _terminal_edge(game: Game, final: Array) -> Array:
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

    def saved(followed: Array) -> Array:
        missed = abs(coupling_term - game.space.values(followed))
        gains = q * missed * np.minimum(missed / (4 * game.value_scales + 2 * stiffness), 1)
        return game.by_population(gains @ game.grid.weights * game.time.last[:, None])

    in_space = saved(game.project(coupling_term))
    if (in_space < _SMOOTH_PRICE * game.value_scales * game.amounts).all():
        return in_space
    blur = game.diffusion * game.time.widths[-1] * game.time.implicit[-1]
    return saved(game.space.solver(blur)(game.space.load(coupling_term)))


def _lasting(game: Game, density: Array) -> float:
    """Return the negative part at the midpoints over that at the levels.

    A mesh's wiggles last from level to level. Those of the midpoint rule change sign at every
    step, and so largely cancel at the midpoints.
    """
    levels, middles = (
        (game.by_population(np.minimum(q, 0) @ game.space.lumped) / game.amounts).sum()
        for q in (density[:, 1:], game.time.density(density))
    )
    return float(middles / levels) if levels else 1.0


def _in_time(game: Game, density: Array) -> Array | float:
    """Return the sum of the steps' local errors, Δt³ ‖q‴‖₁ / 12, over the mass."""
    times, total = game.time.middles, np.zeros(len(density))
    if game.problem.steady:
        return 0.0
    if len(times) < 4:
        total = abs(np.diff(density, axis=1)) @ game.space.lumped
    for first in range(len(times) - 3):
        near = times[first : first + 4]
        shares = [1 / math.prod(t - other for other in near if other != t) for t in near]
        later = np.array(shares) * game.time.implicit[first : first + 4]
        third = (np.r_[shares - later, 0] + np.r_[0, later]) @ density[:, first : first + 5]
        total += (near[2] - near[1]) ** 3 / 2 * (abs(third) @ game.space.lumped)
    grown = game.by_population(density[:, -1] @ game.volumes)
    return np.asarray(game.by_population(total) / np.maximum(game.amounts, grown))


def smoothing_bias(game: Game, density: Array) -> Array:
    """Return about how far the entropy's smoothing moves each cost: twice what half of it does."""
    running, terminal = ([s for s in each if s.logarithmic] for each in game.model.costs.values())

    def change(costs: list[Statement], batch: Batch) -> Array:
        sharper = batch.replace(EPSILON, batch[EPSILON] / 2).replace(LOG_FLOOR, parameter(-np.inf))
        return game.equations.integrals(costs, batch) - game.equations.integrals(costs, sharper)

    total = change(terminal, game.end_batch(density[:, -1]))[:, 0] * game.time.last
    for steps, batch in game.batches_of(density) if running else ():
        total += (change(running, batch) * game.time.weights[:, steps]).sum(axis=1)
    return 2 * game.by_population(total)


def explain_failure(game: Game, failure: SweepFailed) -> list[str]:
    """Return a warning if the mesh is too coarse for the velocity of a failed step. Collective."""
    if (b := failure.velocity) is None:
        return []
    peclet = game.grid.largest(np.sqrt(dot(b, b)) * game.node_spacing) / game.diffusion / 2
    text = f"The cell Péclet number reaches {peclet:.2g} in that step, over the limit {PECLET:g}."
    return [f"{text} {finer(game, SPARE * peclet / PECLET)}."] if peclet > PECLET else []
