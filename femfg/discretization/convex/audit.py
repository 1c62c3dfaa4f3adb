"""How near an iterate is to the saddle point, and the fields that it stands for."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.bounds import Limiter
from femfg.discretization.convex.equation import Equation
from femfg.discretization.convex.laplacian import Laplacian
from femfg.discretization.convex.movers import Motion, Movers
from femfg.discretization.convex.pointwise import Pointwise
from femfg.discretization.game import Game
from femfg.discretization.interface import Cost, Response
from femfg.problem.terms import dot

_REACH = 0.1
"""The dual bound holds among densities up to twice the iterate, plus this much of the mean one."""
_REST, _STILL = 1e-4, 1e-8
"""Where hardly anything moves, the control counts as costing this share of the other costs, and
this share of crossing the domain."""


class Progress(NamedTuple):
    """The measures of an iterate."""

    cost: Cost
    """The Lagrangian: J, with the worth of what the forward equation misses under the control."""
    gap: float
    """The duality gap. ``primal`` and ``dual`` are its two parts, over the ``typical`` cost."""
    typical: float
    primal: float
    """The worth, at the prices φ, of what the forward equation misses."""
    dual: float
    """The most that agents could gain at those prices, by being elsewhere or moving otherwise."""
    distance: float
    """The relative L2 distance of (q, m) from those that solve the forward equation."""
    steps: tuple[float, float]
    """What suits `Saddle.tune`: a typical density over a typical ∂φ/∂t, and a typical speed."""
    response: Response


class Audit:
    """Adds up the measures of an iterate with the given φ, batch by batch. Collective."""

    def __init__(self, game: Game, equation: Equation, value: Array) -> None:
        self._game, self._equation, self._space, self._value = game, equation, game.space, value
        self._rate, self._mean = equation.rate(value), equation.mean @ value
        self._masses, self._fluxes, self._prices = np.empty((3, *self._rate.shape))
        self._sums: dict[str, float] = defaultdict(float)

    def _add(self, weights: Array, **integrands: Array) -> None:
        for name, integrand in integrands.items():
            self._sums[name] += float((integrand @ self._game.grid.weights) @ weights)

    def _regret(self, local: Pointwise, q: Array, gain: Array) -> Array:
        """Return the most that a change of q can win, if each unit of it wins ``gain``."""
        room = q + _REACH * self._game.mass / self._game.grid.mesh.measure
        room = room if local.cap is None else np.minimum(room, local.cap - q)
        return np.asarray(np.maximum(gain * room, -gain * q))

    def running(
        self, steps: slice, local: Pointwise, q: Array, movers: Movers, motion: Motion
    ) -> None:
        space, b = self._space, motion.velocity
        value, price = local.priced(q)
        slope, effort = space.gradients(self._mean[steps]), dot(b, motion.slope) - motion.gain
        best, kinetic = movers.hamiltonian(slope), q * dot(b, b)
        regret = self._regret(local, q, space.values(self._rate[steps]) + best - price)
        self._add(
            self._equation.weights[steps],
            control=q * effort,
            running=value,
            regret=regret + q * (best - dot(b, slope) + effort),
            crowding=q * q,
            kinetic=kinetic,
            flux=q * kinetic,
        )
        self._masses[steps], self._fluxes[steps] = space.load(q), space.load(vector=q * b)
        self._prices[steps] = space.load(price)

    def terminal(self, local: Pointwise, q: Array) -> None:
        value, price = local.priced(q)
        regret = self._regret(local, q, -self._space.values(self._value[-1:]) - price)
        self._add(np.array([self._equation.last]), terminal=value, regret=regret)

    def progress(self, final: Array, laplacian: Laplacian, speed: float) -> Progress:
        """Conclude. ``final`` is the load of q(T), and ``speed`` that of the Laplacian."""
        game, equation, duration = self._game, self._equation, self._game.time.duration
        missed = equation.defect(self._masses, self._fluxes, final)
        self._sums["worth"] = float(np.vdot(missed, self._value))
        self._sums["distance"] = float(np.vdot(missed, laplacian.solve(missed)))
        totals = game.grid.sum(np.array(list(self._sums.values()))).tolist()
        sums = defaultdict(float, zip(self._sums, totals, strict=True))
        worth, regret, others = sums["worth"], sums["regret"], (sums["running"], sums["terminal"])
        cost, rest = Cost(max(sums["control"] + worth, 0.0), *others), sum(map(abs, others))

        stay, mesh = game.mass * float(equation.weights.sum()), game.grid.mesh
        crossing = (
            stay * mesh.measure ** (2 / mesh.cell_dim) / (duration**2 * game.reference_mobility)
        )
        action = sums["control"] + _REST * rest + _STILL * crossing
        # Against J alone, a large constant in a price would let any control pass.
        typical = math.sqrt(action * (action + rest))
        crowding = max(sums["crowding"], stay * game.mass / mesh.measure)
        own = math.sqrt(2 * game.reference_mobility * action / stay)
        pace = math.sqrt(max(sums["kinetic"] / stay, own**2, equation.diffusion / duration))
        return Progress(
            cost,
            abs(worth) + regret,
            typical,
            abs(worth) / typical,
            regret / typical,
            math.sqrt(abs(sums["distance"]) / (crowding + sums["flux"] / speed**2)),
            (crowding / stay * game.reference_mobility / (pace * own), pace),
            _Fields(game, equation, self._value, np.vstack([self._masses, final]), self._prices),
        )


class _Fields(Response):
    """An iterate on the element space. Its density is worked out when it is first asked for."""

    def __init__(
        self, game: Game, equation: Equation, value: Array, masses: Array, prices: Array
    ) -> None:
        self._game, self._equation, self._masses = game, equation, masses
        self.value, self.frozen, self.own_flow = value[None], game.blank(), True
        self.frozen.running[0] = game.space.assemble(prices) / game.lumped
        self.frozen.terminal[0] = -value[-1]

    @cached_property
    def density(self) -> Array:  # type: ignore[override]
        """q at the levels, which lies between the steps' own. Collective."""
        game, time, cap = self._game, self._game.time, self._game.problem.cap
        own, limit = game.mass_solve(self._masses), Limiter(self._equation.space)
        share = (time.widths[:-1] / (time.widths[:-1] + time.widths[1:]))[:, None]
        levels = [game.initial[0], *(own[:-2] + share * (own[1:-1] - own[:-2])), own[-1]]
        caps = (None if cap is None else game.samples.of(cap, t[None])[0] for t in time.times)
        return np.array([list(map(limit, levels, caps, self._equation.masses.sum(axis=1)))])
