"""From a state of the monotone scheme to a record and a summary, and back. All is on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.interface import Cost
from femfg.discretization.monotone import analysis
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian
from femfg.discretization.semidiscrete import Policy
from femfg.result.capture import derived_series, make_record, restore_state
from femfg.result.record import Record
from femfg.result.summary import of_costs, of_ergodic, of_exploitability, summarise


def _true_value(chain: MarkovChain, state: Array) -> tuple[Array, dict[int, float]]:
    """Return a steady φ with its mean, and ∂φ/∂t of each ergodic part, whose φ has mean zero."""
    value, sums = state[1, :, :1].copy(), dict[int, Array]()
    for row, piece in chain.closed_pieces:
        kept = state[1, row, 1, piece.argmax()]
        if discount := chain.game.problem.crowds[chain.population[row]].discount:
            value[row, 0] += kept / discount * piece
        else:
            mass = (chain.initial[row] + 1e-12 * chain.scales.peak[row]) @ (piece * chain.volumes)
            sums[row] = sums.get(row, 0.0) + np.array([-kept, 1.0]) * mass
    return value, {row: float(total / mass) for row, (total, mass) in sums.items()}


def capture_chain(chain: MarkovChain, state: Array, solved: bool = True) -> Record:
    """Record a state. One that is not ``solved`` is a simulation, and has no φ."""
    game, time, batch = chain.game, chain.time, chain.batch(state)
    density, value, times = state[0].copy(), state[1], time.times
    density[:, 0] = game.start.loads / chain.volumes
    if time.steady:
        density, value, times = density[:, 1:], _true_value(chain, state)[0], times[:1]
    speeds = chain.lagrangian.speeds(batch)
    control = np.einsum("kiv,kpnv->ipnv", chain.space.stencil.directions, speeds)
    forcing = chain.space.difference_load(None, speeds * state[0, :, 1:]) / chain.volumes
    # A step's control holds throughout it, so the ends take those of the first and the last.
    steps = times if time.steady else np.r_[times[0], time.middles, times[-1]]
    which = np.clip(np.arange(len(steps)) - 1, 0, time.steps - 1)
    held = {
        "density": (times, density),
        "control": (steps, np.vstack(control)[:, which]),
        "forcing": (steps, np.tensordot(chain.model.signs, forcing, 1)[None, which]),
    }
    if solved:
        held |= {"value": (times, value), "price": (time.middles, chain.prices(batch))}
    derived = derived_series(game, times, density, lambda _: Policy())
    return make_record(game, held, {k: v for k, v in derived.items() if k not in held}, False)


def restore_chain(chain: MarkovChain, record: Record) -> Array:
    """Return the state of a record, whatever its scheme, mesh and times."""
    state = restore_state(chain.game, record)
    state[0] = np.maximum(state[0], 0)
    return chain.impose(state)


def summarise_chain(
    chain: MarkovChain, jacobian: Jacobian, state: Array, status: str, **more: Any
) -> dict[str, Any]:
    """``more`` holds the iteration's entries. A simulation has no ``method``."""
    game, costs = chain.game, chain.cost_by_step(state)
    solved = "method" in more and status != "running"
    health = analysis.check_health(chain, state, costs, solved and status == "converged")
    if severe := " ".join(finding.message for finding in health.findings if finding.severe):
        status, more["reason"] = "stalled", severe
    cost = Cost(*costs.sum(axis=(0, 2)).tolist())
    summary = summarise(game, status, cost, health, monotone=True, **more) | of_costs(game, costs)
    if solved and game.problem.steady:
        summary |= of_ergodic(game, _true_value(chain, state)[1])
    if solved and game.model.nash:
        summary |= of_exploitability(game, analysis.exploitability(chain, jacobian, state))
    if solved:
        changes = np.diff(state[0], axis=1) * chain.time.rates[0, chain.population, :, None]
        gains = (changes * state[1, :, :-1]).sum(axis=0) @ chain.volumes
        rates = costs[..., :-1].sum(axis=1) / chain.time.weights
        summary["hamiltonian"] = (gains - rates.sum(axis=0)).tolist()
    return summary
