"""The distance of a best response from the fixed point, free of units and of resolution.

With S = D + control cost / mass, and δ for a response's own data less the frozen ones,

    mismatch² = [T ∫∫ q δP² + ∫ q δG′²] / (2 D S mass) + ∫∫ q |δu|² / (S mass).

An error δ in P moves log q by at most δ / 2D. Where a convex cost pushes back with a gain g, the
optimum is only 1 / (1 + g) of that away, and the *residual* divides each point's share by 1 + g.
So residual² bounds the relative error of the cost, and the residual that of the control.

In general D is the game's `value_scale`, and q has its floor added. A frozen density counts by the
change that it makes in the Hamiltonian, like an error in P. Each population is measured on its own
scales, and the worst counts.
"""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.gains import convexity
from femfg.discretization.game import Game
from femfg.discretization.interface import Assessment, Cost, Frozen, Response, SweepFailed
from femfg.discretization.model.model import When
from femfg.discretization.quantities import DENSITY_VALUES
from femfg.discretization.scales import actions, constant_price, fixed_masses
from femfg.discretization.space import BLOCK_SIZE
from femfg.problem.fields.plain import Constant
from femfg.problem.terms import dot

_EXACT_MARGIN = 30
"""A missed constraint changes the cost at first order, so it is held this much tighter."""


def assess(game: Game, response: Response) -> Assessment:
    """Evaluate a best response, and measure how far its data are from the frozen ones."""
    own, flow = game.blank(), response.frozen.flow if response.own_flow else None
    cost = game.evaluate(response.density, game.policy(response), own, flow)
    with np.errstate(all="ignore"):
        assessment = _compare(game, response, own, cost)
    if not math.isfinite(assessment.residual + cost.total):
        raise SweepFailed("the cost or its derivative is not finite")
    return assessment


def _compare(game: Game, response: Response, own: Frozen, cost: Cost) -> Assessment:
    """Compare ``own``, the response's own data, with the frozen ones. It reuses ``own``."""
    frozen, grid, time, d = response.frozen, game.grid, game.time, game.value_scales
    change, weights = own, own.like(np.zeros(len(own.vector), dtype=np.float32))
    change.vector -= frozen.vector
    final = abs(response.density[:, -1:]) + game.floor
    if game.exact_target is not None:
        target = game.exact_target[:, None]
        change.terminal[:] = (2 * d * _log_ratio(game, response.density[:, -1:], target))[:, 0]
        final = (final + abs(target)) / 2
    shares = game.space.lumped / game.amounts
    running = game.time.density(response.density)
    np.abs(running, out=running)
    running += game.floor
    running *= shares
    running *= (time.duration * time.widths)[:, None]
    final *= shares
    _match_constants(game, response, change, _means(game, change, running, final))

    size = _square(game, frozen, running, final, _means(game, frozen, running, final))
    action = actions(game, response)
    unit = 2 * d * action / game.amounts
    # A weak coupling is measured against itself, or a zero control would pass for converged.
    square = _square(game, change, running, final)
    scale = np.minimum(unit, 100 * np.max([size, square, (1e-6 * d) ** 2], axis=0))
    square /= scale
    credited = _square_over_gain(game, response, change, running, final) / scale
    if game.logarithmic or game.exact:
        # A logarithm is as stiff in the tails as anywhere, so the mixing must see them.
        tail = (1e-3 if game.logarithmic else 1e-5) * game.largest(abs(response.density[:, -1]))
        final += tail * shares
        for steps in game.spans:
            running[:, steps] += time.duration * time.widths[steps, None] * (tail * shares)
    running /= unit
    np.sqrt(running, out=weights.running)
    del running
    weights.terminal[:] = np.sqrt(final / unit)[:, 0]
    drift = np.zeros(action.shape)
    if game.coupled:
        drift = _velocity_change(game, response, change) / (action * game.reference_mobilities)
        volumes = (
            game.space.lumped if game.model.points[0].streams else np.tile(grid.weights, grid.dim)
        )
        _set_weights(game, change.flow, volumes, drift.sum(), weights.flow)
    if game.depends_on_density:
        mean_field = _hamiltonian_change(game, response) * time.duration / (2 * d * action)
        relative = change.density / game.peaks
        _set_weights(game, relative, game.space.lumped, mean_field.sum(), weights.density)
        weights.density /= game.peaks
        drift += mean_field
    mismatch, residual = (math.sqrt((each + drift).max()) for each in (square, credited))
    if game.exact:
        residual = max(residual, missed_cost(game, response, action))
    negative, mismatch = negative_share(game, response.density), max(residual, mismatch)
    return Assessment(cost, action.sum(), residual, mismatch, negative, change, weights)


def missed_cost(game: Game, response: Response, action: Array) -> float:
    """Return the residual that stands for the cost of what an exact target is missed by."""
    miss = game.space.form(response.density[:, -1] - game.exact_target)
    tested = game.by_population(miss * response.frozen.terminal)
    return float(_EXACT_MARGIN * (abs(tested) / action).max())


def negative_share(game: Game, density: Array, first: int = 0) -> float:
    """Return the largest share of a population whose control has a negative cost, from a level."""
    if game.is_velocity or not game.signed:
        starts = range(first, density.shape[1], BLOCK_SIZE)
        below = [np.minimum(density[:, n : n + BLOCK_SIZE], 0) @ game.space.lumped for n in starts]
        each = game.grid.sum(np.hstack(below)).reshape(
            len(game.peaks), -1, density.shape[1] - first
        )
        return float(-(each / game.amounts).sum(axis=1).min())
    return 0.0


def _set_weights(game: Game, change: Array, volumes: Array, square: float, out: Array) -> None:
    """Find the uniform weights that give a change this square."""
    widths = game.time.widths
    plain = game.grid.sum(
        sum((np.square(change[..., n, :]) @ volumes @ widths[n]).sum() for n in game.spans)
    )
    if plain > 0:
        np.multiply(np.sqrt(widths * square / plain)[:, None], volumes**0.5, out=out)


def _log_ratio(game: Game, density: Array, target: Array) -> Array:
    """log(q / Q), smoothed near zero. Adding 2D times it to G′ is a step of Sinkhorn's method."""
    # Below their own undershoots, both are only noise.
    noise = np.minimum(10 * game.largest(-density), 1e-4 * game.peaks)
    width = np.max([1e-6 * game.peaks, noise, 2 * game.largest(-target)], axis=0)
    return np.asarray(np.arcsinh(density / width) - np.arcsinh(target / width))


def _square(
    game: Game, data: Frozen, running: Array, final: Array, means: Array | None = None
) -> Array:
    """Return each population's weighted square of some prices, less their ``means``."""
    means = np.zeros((1, game.time.steps + 1, 1)) if means is None else means
    local = (final * (data.terminal[:, None] - means[:, -1:]) ** 2).sum(axis=(1, 2))
    for steps in game.batches:
        price = data.running[:, steps] - means[:, steps] * constant_price(game)
        local += np.einsum("kni,kni,kni->k", running[:, steps], price, price)
    return game.by_population(local)


def _square_over_gain(
    game: Game, response: Response, change: Frozen, running: Array, final: Array
) -> Array:
    """The same square, each point's share divided by 1 + the gain of its own convex costs."""

    def credited(when: When, q: Array, time: float, square: Array) -> Array:
        gain = convexity(game, when, abs(q) + game.floor) * (time / (2 * game.value_scales))
        return np.asarray((square / (1 + gain)).sum(axis=(1, 2)))

    density = response.density
    local = credited("terminal", density[:, -1:], 1, final * change.terminal[:, None] ** 2)
    for steps in game.batches:
        q, square = game.time.density(density, steps), change.running[:, steps] ** 2
        local += credited("running", q, game.time.duration / 2, running[:, steps] * square)
    return game.by_population(local)


def _means(game: Game, data: Frozen, running: Array, final: Array) -> Array:
    """Return the constants in some prices that no control depends on: (parts, steps + 1, 1)."""
    one = constant_price(game)
    sums = [np.einsum("kni,kni,i->kn", running, data.running, one), running @ one**2]
    ends = [(final * data.terminal[:, None]).sum(axis=2), final.sum(axis=2)]
    total, weight = game.grid.sum(np.concatenate([sums, ends], axis=2))[..., None]
    counted = (weight > 0) & fixed_masses(game)
    return np.divide(total, weight, out=np.zeros_like(total), where=counted)  # type: ignore[no-any-return]


def _match_constants(game: Game, response: Response, change: Frozen, means: Array) -> None:
    """Move the constants in ``change`` into the frozen P and φ."""
    time = game.time
    for steps in game.spans:
        shift = means[:, steps] * constant_price(game)
        change.running[:, steps] -= shift
        response.frozen.running[:, steps] += shift
    change.terminal -= means[:, -1]
    response.frozen.terminal += means[:, -1]
    # A step of the HJB equation for a φ that is constant in space.
    rates = (crowd.decay for crowd in game.problem.crowds)
    decay = np.array([[rate.value if isinstance(rate, Constant) else 0.0] for rate in rates])
    now = time.earlier * (1 + decay * time.widths * time.implicit)
    then = time.later * (1 - decay * time.widths * (1 - time.implicit))
    paid = means[..., 0].copy()
    for n in reversed(range(time.steps)):
        paid[:, n] = (then[:, n] * paid[:, n + 1] + time.widths[n] * paid[:, n]) / now[:, n]
    response.value -= paid[..., None]


def _velocity_change(game: Game, response: Response, change: Frozen) -> Array:
    """Return ∫∫ |q| |δu|²."""
    total = np.zeros(len(response.density))
    for steps, batch in game.batches_of(response.density, flow=change.flow):
        u = game.equations.induced(batch)
        total += (
            (abs(batch[DENSITY_VALUES]) * dot(u, u)) @ game.grid.weights @ game.time.widths[steps]
        )
    return game.by_population(total)


def _hamiltonian_change(game: Game, response: Response) -> Array:
    """Return ∫∫ |q| δH², where δH comes from taking a response's own density for the frozen one."""
    total, policy, frozen = np.zeros(len(response.density)), game.policy(response), response.frozen
    for steps, own in game.batches_of(response.density, policy, frozen.flow):
        old = game.frozen_batch(frozen, steps, policy(steps))
        change = game.equations.hjb_rate(own) - game.equations.hjb_rate(old)
        square = (abs(own[DENSITY_VALUES]) + game.floor) * change**2
        total += square @ game.grid.weights @ game.time.widths[steps]
    return game.by_population(total)
