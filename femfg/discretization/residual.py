"""The distance of a best response from the fixed point, free of units and of resolution.

With S = D + control cost / mass, and δ for a response's own data less the frozen ones,

    mismatch² = [T ∫∫ q δP² + ∫ q δG′²] / (2 D S mass) + ∫∫ q |δu|² / (S mass).

An error δ in P moves log q by at most δ / 2D. Where a convex cost pushes back with a gain g, the
optimum is only 1 / (1 + g) of that away, and the *residual* divides each point's share by 1 + g.
So residual² bounds the relative error of the cost, and the residual that of the control.

In general D is the game's `value_scale`, and q has its floor added. A frozen density counts by the
change that it makes in the Hamiltonian, like an error in P.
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
from femfg.discretization.space import BLOCK_SIZE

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
    frozen, grid, time, d = response.frozen, game.grid, game.time, game.value_scale
    change, weights = own, own.like(np.zeros(len(own.vector), dtype=np.float32))
    change.vector -= frozen.vector
    final = abs(response.density[:, -1]) + game.floor
    if game.exact_target is not None:
        change.terminal[:] = 2 * d * _log_ratio(game, response.density[:, -1], game.exact_target)
        final = (final + abs(game.exact_target)) / 2
    shares = game.space.lumped / game.mass
    running = game.time.density(response.density)
    np.abs(running, out=running)
    running += game.floor
    running *= shares
    final *= shares
    if game.closed and not time.discounted:
        _match_constants(game, response, change, running, final)
    running *= (time.duration * time.widths)[:, None]

    size = _square(game, frozen, running, final)
    action = game.action(cost) / game.mass
    # A weak coupling is measured against itself, or a zero control would pass for converged.
    scale = min(2 * d * action, max(size, (1e-6 * d) ** 2) * 100)
    square = _square(game, change, running, final) / scale
    credited = _square_over_gain(game, response, change, running, final) / scale
    if game.logarithmic or game.exact:
        # A logarithm is as stiff in the tails as anywhere, so the mixing must see them.
        tail = (
            (1e-3 if game.logarithmic else 1e-5)
            * game.grid.largest(abs(response.density[:, -1]))
            * shares
        )
        final += tail
        for steps in game.spans:
            running[:, steps] += np.outer(time.duration * time.widths[steps], tail)
    running /= 2 * d * action
    np.sqrt(running, out=weights.running)
    del running
    weights.terminal[:] = np.sqrt(final / (2 * d * action))
    drift = 0.0
    if game.coupled:
        drift = _velocity_change(game, response, change) / (
            action * game.mass * game.reference_mobility
        )
        volumes = (
            game.space.lumped if game.model.points[0].streams else np.tile(grid.weights, grid.dim)
        )
        _set_weights(game, change.flow, volumes, drift, weights.flow)
    if game.depends_on_density:
        mean_field = (
            _hamiltonian_change(game, response) * time.duration / (2 * d * action * game.mass)
        )
        _set_weights(game, change.density, game.space.lumped, mean_field, weights.density)
        drift += mean_field
    square, credited = square + drift, credited + drift
    mismatch, residual = np.sqrt([square, credited]).tolist()
    if game.exact_target is not None:
        miss = game.space.values(response.density[:, -1] - game.exact_target)
        tested = grid.integrate(miss * game.space.values(frozen.terminal)).sum()
        residual = max(residual, _EXACT_MARGIN * abs(float(tested)) / (action * game.mass))
    negative = negative_share(game, response.density)
    return Assessment(cost, residual, max(residual, mismatch), negative, change, weights)


def negative_share(game: Game, density: Array, first: int = 0) -> float:
    """Return the largest share of the mass whose control has a negative cost, from a level on."""
    if game.is_velocity or not game.signed:
        starts = range(first, density.shape[1], BLOCK_SIZE)
        below = [np.minimum(density[:, n : n + BLOCK_SIZE], 0) @ game.space.lumped for n in starts]
        return float(-game.grid.sum(np.hstack(below)).sum(axis=0).min()) / game.mass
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
    noise = min(10 * game.grid.largest(-density), 1e-4 * game.peak)
    width = max(1e-6 * game.peak, noise, 2 * game.grid.largest(-target))
    return np.asarray(np.arcsinh(density / width) - np.arcsinh(target / width))


def _square(game: Game, data: Frozen, running: Array, final: Array) -> float:
    local = np.einsum("kni,kni,kni->", running, data.running, data.running)
    return float(game.grid.sum(local + (final * data.terminal**2).sum()))


def _square_over_gain(
    game: Game, response: Response, change: Frozen, running: Array, final: Array
) -> float:
    """The same square, each point's share divided by 1 + the gain of its own convex costs."""

    def gain(when: When, q: Array, time: float) -> Array:
        return convexity(game, when, abs(q) + game.floor) * (time / (2 * game.value_scale))

    density = response.density
    local = (final * change.terminal**2 / (1 + gain("terminal", density[:, -1:], 1)[:, 0])).sum()
    for steps in game.batches:
        credit = 1 + gain("running", game.time.density(density, steps), game.time.duration / 2)
        local += (running[:, steps] * change.running[:, steps] ** 2 / credit).sum()
    return float(game.grid.sum(local))


def _match_constants(
    game: Game, response: Response, change: Frozen, running: Array, final: Array
) -> None:
    """Move the constants in ``change`` into the frozen P and φ. No control depends on them."""
    one = game.space.assemble(game.volumes) / game.lumped
    sums = [np.einsum("kni,kni,i->kn", running, change.running, one), running @ one**2]
    ends = [(final * change.terminal).sum(axis=1), final.sum(axis=1)]
    total, weight = game.grid.sum(np.concatenate([sums, np.array(ends)[..., None]], axis=2))
    means = np.divide(total, weight, out=np.zeros_like(total), where=weight > 0)
    for steps in game.spans:
        shift = means[:, steps, None] * one
        change.running[:, steps] -= shift
        response.frozen.running[:, steps] += shift
    change.terminal -= means[:, -1:]
    response.frozen.terminal += means[:, -1:]
    paid = means * np.append(game.time.widths, 1.0)
    response.value -= np.cumsum(paid[:, ::-1], axis=1)[:, ::-1, None]


def _velocity_change(game: Game, response: Response, change: Frozen) -> float:
    """Return ∫∫ |q| |δu|²."""
    total = 0.0
    for steps, batch in game.batches_of(response.density, flow=change.flow):
        q, u = abs(batch[DENSITY_VALUES]).sum(axis=0), game.equations.induced(batch)
        total += game.time.widths[steps] @ np.einsum("dtp,dtp,tp->t", u, u, q * game.grid.weights)
    return float(game.grid.sum(total))


def _hamiltonian_change(game: Game, response: Response) -> float:
    """Return ∫∫ |q| δH², where δH comes from taking a response's own density for the frozen one."""
    total, policy, frozen = 0.0, game.policy(response), response.frozen
    for steps, own in game.batches_of(response.density, policy, frozen.flow):
        old = game.frozen_batch(frozen, steps, policy(steps))
        change = game.equations.hjb_rate(own) - game.equations.hjb_rate(old)
        square = ((abs(own[DENSITY_VALUES]) + game.floor) * change**2).sum(axis=0)
        total += game.time.widths[steps] @ square @ game.grid.weights
    return float(game.grid.sum(total))
