"""What is known of a state of the monotone scheme: its masses, its errors and its warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.findings import Finding, findings
from femfg.discretization.analysis.health import Health
from femfg.discretization.analysis.mass_balance import MassBalance, mass_drift
from femfg.discretization.analysis.wall_crossing import with_wall_crossings
from femfg.discretization.interface import SweepFailed
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian
from femfg.discretization.monotone.lagrangian import DIFFERENCES
from femfg.discretization.monotone.marching import solve_hjb
from femfg.discretization.quantities import CONTROL, EPSILON, parameter
from femfg.discretization.space import apply

_NOTABLE = 0.02
"""An error of first order over this share of the cost's scale draws a warning."""
_OBTUSE = 0.01
"""So does this share of excess diffusion along the walls."""
_UNSETTLED = 1e-3
"""A steady state is none if the terms in κ make up this share of its equations."""


class Truncation(NamedTuple):
    """The leading terms of the cost's error: the truncation errors, weighted by the solution."""

    space: Array
    """(parts, vertices)."""
    time: Array
    """(parts, steps)."""


def truncation(chain: MarkovChain, state: Array) -> Truncation:
    """Compare one-sided differences with central ones, and Euler's steps with the midpoint rule."""
    batch, space, time = chain.batch(state), chain.space, chain.time
    weights = time.weights[chain.population, :, None] * chain.volumes
    slopes = space.gradients(state[1, :, :-1])
    central = np.einsum("kiv,ipnv->kpnv", space.stencil.directions, slopes)
    missed = (chain.lagrangian.fluxes(batch) * (central - batch[DIFFERENCES])).sum(axis=0)
    now, then = time.rates[1:, chain.population, :, None]
    changes = np.diff(state[0], axis=1) * (then * state[1, :, 1:] - now * state[1, :, :-1])
    in_time = (changes * weights).sum(axis=2) / 2 * (not time.steady)
    # The initial mass at the exits starts one cell further in.
    exits, value, neighbours = chain.exits.mask, state[1, :, 0], chain.game.space.mass  # type: ignore[attr-defined]
    beside = apply(neighbours, value * exits) / np.maximum(apply(neighbours, 1.0 * exits), 1e-300)
    moved = np.maximum(chain.initial * chain.volumes - chain.game.start.loads, 0)
    detour = moved * np.maximum(beside - value, 0)
    return Truncation((missed * weights).sum(axis=1) + detour * (not time.steady), in_time)


def regrets(chain: MarkovChain, state: Array, best: Array) -> Array:
    """Return what each part loses in all by its control, where the ``best`` state's φ holds."""
    lagrangian, batch, better = chain.lagrangian, chain.batch(state), chain.batch(best)
    gains = (lagrangian.speeds(batch) * better[DIFFERENCES]).sum(axis=0)
    lost = lagrangian.hamiltonians(better) - gains + lagrangian.control_costs(batch)
    rates = (lost * state[0, :, 1:]) @ chain.volumes
    return np.asarray(np.maximum((rates * chain.time.weights[chain.population]).sum(axis=1), 0))


def exploitability(chain: MarkovChain, jacobian: Jacobian, state: Array) -> Array | None:
    """Return each population's mean gain from its best response to the others, or None."""
    try:
        # A steady φ with no diffusion need not be unique, so Newton's own is kept.
        best = state if chain.time.steady else solve_hjb(chain, jacobian, state, 1e-8)
    except SweepFailed:
        return None
    masses = (state[0, :, int(chain.time.steady) :] @ chain.volumes).max(axis=1)
    masses += 1e-12 * chain.scales.peak * chain.volumes.sum()
    return _by_population(chain, regrets(chain, state, best)) / _by_population(chain, masses)


def _by_population(chain: MarkovChain, values: Array) -> Array:
    return np.bincount(chain.population, values)


def _mass_balance(chain: MarkovChain, state: Array) -> MassBalance:
    batch, masses = chain.batch(state), state[0] @ chain.volumes
    births = chain.lagrangian.equations.births(batch).sum(axis=-1)
    leaving = chain.outflow(state, batch)
    outflow = {name: (leaving * s[:, None]).sum(axis=2) for name, s in chain.exits.shares.items()}
    drift = mass_drift(chain.game, masses, np.array([*births, *outflow.values()]))
    source, inflow, decay = births
    return MassBalance(
        masses, source, inflow, decay, outflow, drift, np.zeros(len(chain.model.rows))
    )


def _cost_scales(chain: MarkovChain, state: Array, costs: Array) -> Array:
    """Return the control's cost, plus what the agents' prices differ by. Constants do not count."""
    scales = chain.scales

    def spread(prices: Array, density: Array) -> Array:
        masses = density * chain.volumes
        totals = np.maximum(masses.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
        means = (prices * masses).sum(axis=-1, keepdims=True) / totals
        # Where agents can leave, a constant is a price like any other.
        means *= ~chain.exits.mask.any(axis=1)[:, None, None]
        return np.asarray((abs(prices - means) * masses).sum(axis=-1))

    prices = chain.prices(chain.batch(state))
    weights, last = chain.time.weights[chain.population], chain.time.last[chain.population]
    sizes = (spread(prices, state[0, :, 1:]) * weights).sum(axis=1)
    if not chain.time.steady:
        sizes += spread(state[1, :, -1:], state[0, :, -1:])[:, 0] * last
    least = (
        1e-6 * scales.slope * scales.speed * weights.sum(axis=1) * (chain.initial @ chain.volumes)
    )
    found = _by_population(chain, sizes + least) + abs(costs[:, 0].sum(axis=1))
    return np.where(found > 0, found, 1.0)


def _smoothing_bias(chain: MarkovChain, state: Array) -> Array:
    """Return about how far the smoothing of logarithms moves each cost, which is linear in ε."""
    integrals, bias = chain.lagrangian.equations.integrals, np.zeros(len(chain.model.rows))
    ends = {"running": chain.time.weights, "terminal": chain.time.last[:, None]}
    for when, batch in (("running", chain.batch(state)), ("terminal", chain.end_batch(state))):
        if terms := [s for s in chain.model.costs[when] if s.logarithmic]:  # type: ignore[index]
            half = batch.replace(EPSILON, parameter(chain.epsilons.max() / 2))
            bias += 2 * ((integrals(terms, batch) - integrals(terms, half)) * ends[when]).sum(
                axis=1
            )
    return bias


def _unsettled(chain: MarkovChain, state: Array) -> float:
    """Return the share of a steady state's mass or cost that only κ keeps finite."""
    (kappa, discounts, _), scales = chain.rates[..., 0, 0], chain.scales
    piling = kappa * (state[0, :, 1] @ chain.volumes) / (scales.peak * chain.volumes.sum())
    masses = state[0, :, 1] * chain.volumes
    value = (abs(state[1, :, 0]) * masses).sum(axis=1) / np.maximum(masses.sum(axis=1), 1e-300)
    waiting = kappa * (discounts == kappa) * value / (scales.slope * scales.length)
    return float(np.max([piling, waiting]) * scales.duration)


def _forbidden(chain: MarkovChain, state: Array) -> dict[str, Array] | None:
    """Return the shares of a given control's flux over the limit, and where the mobility is 0."""
    batch, crowds = chain.batch(state), chain.game.problem.crowds
    if batch[CONTROL] is None or all(crowd.control.unconstrained for crowd in crowds):
        return None
    limits = np.array([crowds[n].control.limit or np.inf for n in chain.population])[:, None, None]
    size = np.linalg.norm(batch[CONTROL], axis=0)
    immobile = chain.lagrangian.equations.mobilities(batch) == 0
    whole, over, stuck = (
        _by_population(chain, (part * state[0, :, 1:]) @ chain.volumes @ chain.time.widths)
        for part in (size, np.maximum(size - limits, 0), size * immobile)
    )
    whole[whole == 0] = 1.0
    return {"over_limit": over / whole, "immobile": stuck / whole}


def check_health(chain: MarkovChain, state: Array, costs: Array, optimal: bool) -> Health:
    """``costs`` are those of each step. Only an ``optimal`` control has a φ to weigh errors by."""
    scales, measures, found = _cost_scales(chain, state, costs), dict[str, float](), []

    def relative(errors: Array) -> float:
        return float((abs(_by_population(chain, errors)) / scales).max())

    if optimal:
        errors = truncation(chain, state)
        in_space = relative(errors.space.sum(axis=1)) + relative(regrets(chain, state, state))
        in_time = relative(errors.time.sum(axis=1))
        measures["upwind_error"] = in_space + in_time
        if in_space + in_time > _NOTABLE:
            grid = "cells" if in_space > in_time else "time steps"
            message = (
                f"The monotone scheme is of first order, and its cost may be off by "
                f"{in_space + in_time:.2g} of its scale, mostly from the {grid}. Twice the cells "
                "and steps halve that. Ask for an error estimate or an accuracy."
            )
            found.append(Finding("upwind_error", message))
    if chain.game.logarithmic:
        measures["smoothing_bias"] = float(max(_smoothing_bias(chain, state) / scales, key=abs))
        if abs(measures["smoothing_bias"]) > _NOTABLE:
            message = "The smoothing of logarithms moves the cost. Lower discretization.smoothing."
            found.append(Finding("smoothing_bias", message))
    if chain.game.diffusion and (excess := chain.space.laplacian.excess) > _OBTUSE:
        message = (
            "Diffusion on this mesh is not monotone, as obtuse angles face its walls. To keep q "
            f"from going negative, {excess:.1%} more diffusion acts along them. Refine the walls."
        )
        found.append(Finding("obtuse_walls", message))
    if optimal and chain.time.steady and _unsettled(chain, state) > _UNSETTLED:
        message = "Agents stay for ever where they pay or pile up, so no steady state exists."
        found.append(Finding("unsettled", message, True))
    if (forbidden := _forbidden(chain, state)) is not None:
        measures |= {name: float(shares.max()) for name, shares in forbidden.items()}
        found += findings(chain.game, {**forbidden}, 1.0)
    density = state[0, :, int(chain.time.steady) :]
    found = with_wall_crossings(chain.game, state[0], found)
    return Health(_mass_balance(chain, state), float(density.min()), measures, found, scales)
