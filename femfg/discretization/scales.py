"""The problem's own scales, from which a method and its stages are chosen."""

from __future__ import annotations

import math

import numpy as np

from femfg.arrays import Array
from femfg.discretization.gains import Gains
from femfg.discretization.game import Game, PolicySchedule
from femfg.discretization.interface import Frozen, Integrals, Response, Scales
from femfg.discretization.semidiscrete import EACH
from femfg.problem.fields.plain import Constant
from femfg.problem.terms import dot


def measure(game: Game) -> Scales:
    """Return those of the game's stage. Collective."""
    return game.once(("scales", game.stage), lambda: _measure(game))


def _measure(game: Game) -> Scales:
    space, grid = game.space, game.grid
    q, slope = space.values(game.initial), space.gradients(game.initial)
    size, steep = grid.integrate(np.array([q * q, dot(slope, slope)])).sum(axis=1)
    width = min(math.sqrt(size / steep) if steep else math.inf, grid.mesh.length)
    batch = game.batch(game.initial[:, None], slice(0, 1))

    def speed(u: Array) -> float:
        return math.sqrt(grid.integrate(dot(u, u)[..., 0, :] * abs(q)).sum() / game.mass)

    lifetime = min(game.time.duration, width**2 / game.diffusion)
    turning = speed(game.equations.induced(batch)) * lifetime / width if game.coupled else 0.0
    peclet = speed(game.equations.flow(batch) * game.node_spacing) / (2 * game.diffusion)
    gains = Gains(
        game, np.broadcast_to(game.initial[:, None], (len(q), game.time.steps + 1, space.size))
    )
    shares = (abs(game.initial) + game.floor[:, 0]) * space.lumped
    terminal = game.by_population(gains.terminal * shares) / game.amounts
    return Scales(turning, peclet, gains.running, float(terminal.max()))


def actions(game: Game, response: Response) -> Array:
    """Return the cost against which each population's error of the control is weighed."""
    policy = game.policy(response)
    diffusive = game.value_scales * game.amounts * game.time.widths.sum() / game.time.duration
    if game.floor.any():  # A field with no zero of its own may be moved by any small share.
        scale = cost_scales(game, response.density, policy, response.frozen)
        diffusive = np.minimum(diffusive, 0.1 * scale + 1e-12 * diffusive)
    control = game.cost_by_step(response.density, policy)[:, 0].sum(axis=1)
    return np.asarray(diffusive + abs(control).reshape(EACH))


def cost_scales(
    game: Game,
    density: Array,
    schedule: PolicySchedule,
    prices: Frozen,
    known: Integrals | None = None,
) -> Array:
    """Return each population's |control| + |running| + |terminal|. Collective.

    A constant in a price adds to that and changes nothing. So it counts only up to twice the
    action and the deviations of the ``prices`` from their means.
    """
    time, lumped = game.time, game.space.lumped
    costs = game.cost_by_step(density, schedule) if known is None else known.costs
    parts = np.nan_to_num(abs(costs.sum(axis=2)), posinf=0.0)
    scale = parts.sum(axis=1).reshape(EACH)
    least = parts[:, 0].reshape(EACH) + game.value_scales * game.amounts
    if (scale <= 2 * least).all() or not (fixed := fixed_masses(game)).any():
        return scale

    def deviation(q: Array, price: Array, weights: Array) -> Array:
        shares = (abs(q) + game.floor) * lumped
        paid, mass = game.grid.sum(np.array([(shares * price).sum(axis=2), shares.sum(axis=2)]))
        mean = np.divide(paid, mass, out=np.zeros_like(paid), where=mass > 0)[..., None]
        return game.by_population((shares * abs(price - mean)).sum(axis=2) * weights)

    least += deviation(density[:, -1:], prices.terminal[:, None], time.last[:, None])
    for steps in game.spans:
        price = prices.running[:, steps] / constant_price(game)
        least += deviation(time.density(density, steps), price, time.weights[:, steps])
    return np.where(fixed, np.minimum(scale, 2 * least), scale)


def constant_price(game: Game) -> Array:
    """Return the price 1 as `Frozen.running` holds it. Collective."""
    return game.once("one", lambda: game.space.assemble(game.volumes) / game.lumped)


def fixed_masses(game: Game) -> Array:
    """Tell for each population whether its mass is the same under any control.

    A constant in its prices then only adds one to its φ.
    """
    fixed = [
        isinstance(c.decay, Constant | None) and not any(w.absorbs for w in c.boundaries.values())
        for c in game.problem.crowds
    ]
    return np.reshape(fixed, EACH) & game.conservative
