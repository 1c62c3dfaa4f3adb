"""The duality gap of one population's iterate, its costs, and its balance of mass."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.constraint import Constraint
from femfg.discretization.convex.kinetic import Kinetic, Motion
from femfg.discretization.convex.laplacian import Laplacian
from femfg.discretization.convex.proximal import CostProx
from femfg.discretization.space import apply
from femfg.problem.terms import dot

_RADIUS = 0.1
"""The dual bound holds among densities up to twice the iterate, plus this much of the mean one."""
_OF_PRICES, _OF_MOTION, _OF_CROSSING = 1e-4, 1e-2, 1e-8
"""The control's cost has a floor, of these shares: of the spread of the prices, and of what a
control would cost that moved the agents as flow and diffusion do, or across the domain."""
_OF_STIFFNESS, _OF_PACE = 0.1, 0.3
"""The steps suit a control whose square is at least the first share of q F″ × mobility, which is
that of the speed of sound, and whose speed is at least the second share of the agents' own."""
_SPREAD = 3.0
"""The spread of the prices over their mean absolute deviation among the agents."""


class Units(NamedTuple):
    """One population's typical mass, greatest density, and speed for a unit of ∇φ."""

    mass: float
    peak: float
    mobility: float


class Evaluation(NamedTuple):
    """The measures of an iterate."""

    costs: Array
    """The control's, the running and the terminal cost, in each step and then at the horizon. They
    add up to the Lagrangian, whose error is of second order."""
    gap: float
    """The duality gap. ``primal`` and ``dual`` are its two parts, over the ``scale``."""
    scale: float
    primal: float
    """The Fokker–Planck residual, tested with φ."""
    dual: float
    """The violation of the HJB inequality, integrated over a neighbourhood of the iterate."""
    distance: float
    """The relative L2 distance of (q, m) from those that solve the Fokker–Planck equation."""
    steps: tuple[float, float]
    """The arguments of `Splitting.tune`: a typical density over a typical ∂φ/∂t, and a speed."""
    value: Array
    density: Array
    """The loads of q in the steps, and at the horizon."""
    coupling: Array
    """The loads of F′."""
    masses: Array
    """At the levels."""
    losses: dict[str | None, Array]
    """The rate through each exit in each step, and under None that of the deaths."""


class DualityGap:
    """Adds up the measures of an iterate with the given φ, batch by batch. Collective."""

    def __init__(self, constraint: Constraint, units: Units, value: Array) -> None:
        self._constraint = constraint
        self._units = units
        self._value = value
        self._space, self._grid = constraint.space, constraint.space.grid
        self._rate, self._mean = constraint.transpose(value)
        self._masses, self._fluxes, self._prices = np.empty((3, *self._rate.shape))
        self._rates: dict[str, Array] = defaultdict(lambda: np.zeros(len(self._rate) + 1))
        """Integrals over the domain, in each step and then at the horizon."""

    def _add(self, steps: slice, **integrands: Array) -> None:
        sums = self._grid.sum(np.array([f @ self._grid.weights for f in integrands.values()]))
        for name, row in zip(integrands, sums, strict=True):
            self._rates[name][steps] += row

    def _costs(self, steps: slice, cost: CostProx, q: Array, rate: Array) -> Array:
        """Add those of a density that earns ``rate`` − F′ for each unit, and return F′."""
        value, price = cost.evaluate(q)
        mean = self._units.mass / self._grid.mesh.measure
        radius = q + _RADIUS * mean
        radius = radius if cost.cap is None else np.minimum(radius, cost.cap - q)
        weight = q + 1e-12 * mean
        paid, total = self._grid.integrate(np.array([weight * price, weight]))
        self._rates["price"][steps] = level = paid / total
        violation = np.maximum((rate - price) * radius, (price - rate) * q)
        spread = _SPREAD * q * abs(price - level[:, None])
        self._add(steps, mass=q, cost=value, violation=violation, spread=spread)
        return np.asarray(price)

    def running(
        self, steps: slice, cost: CostProx, q: Array, kinetic: Kinetic, motion: Motion
    ) -> None:
        constraint, b = self._constraint, motion.velocity
        slope = self._space.gradients(self._mean[steps])
        hamiltonian = kinetic.at(slope)[1]
        rate = constraint.hjb_rate(steps, self._rate, self._mean) + hamiltonian
        self._prices[steps] = self._space.load(self._costs(steps, cost, q, rate))
        lagrangian, energy = dot(b, motion.slope) - motion.hamiltonian, q * dot(b, b)
        violation = q * (hamiltonian - dot(b, slope) + lagrangian)
        self._add(steps, control=q * lagrangian, violation=violation)
        self._add(steps, square=q * q, energy=energy, flux=q * energy)
        if not cost.is_linear:
            self._add(steps, stiffness=q * cost.stiffness(q))
        if (decay := constraint.decay(steps)) is not None:
            self._add(steps, deaths=decay * q)
        self._masses[steps], self._fluxes[steps] = constraint.loads(steps, q, q * b)

    def terminal(self, cost: CostProx, q: Array) -> None:
        self._costs(slice(-1, None), cost, q, -self._space.values(self._value[-1:]))

    def _exits(self, outflow: Array, speed: float) -> dict[str | None, Array]:
        """Add the tolls and the violation of φ + toll ≥ 0, and return the rate through each."""
        constraint, total = self._constraint, self._grid.sum
        if constraint.exits is None:
            return {}
        weights, excess = constraint.exit_weights, apply(constraint.trace, self._mean)
        excess += constraint.tolls
        radius = outflow + _RADIUS * speed * self._units.mass / self._grid.mesh.measure
        self._rates["violation"][:-1] += total(
            np.maximum(-excess * radius, excess * outflow) @ weights
        )
        self._rates["tolls"][:-1] = total((outflow * constraint.tolls) @ weights)
        names = constraint.exits.names.items()
        return {name: total(outflow[:, points] @ weights[points]) for name, points in names}

    def _balance(self, lost: Array) -> tuple[Array, Array, Array]:
        """Return the masses at the levels, those in the steps, and the factors on the losses.

        An iterate balances its mass only to the tolerance. These balance it exactly, with the same
        losses for each agent.
        """
        constraint, own = self._constraint, self._rates["mass"]
        widths, given = constraint.time.widths, constraint.masses.sum(axis=1)
        births = np.diff(given) / widths
        if constraint.time.steady:
            factor = births / lost if lost[0] > 0 else np.ones(1)
            mass = own[0] * (1.0 if constraint.closed else factor[0])
            mass = given[0] if len(constraint.closed) == constraint.masses.shape[1] else mass
            return np.array([given[0], mass]), np.array([mass, 0.0]), factor
        levels, losses = [given[0]], np.zeros(len(widths))
        for n, width in enumerate(widths):
            if lost[n] > 0:
                share = lost[n] / (own[n] + width * lost[n] / 2)
                most = levels[n] / width + births[n]
                losses[n] = min(share * (levels[n] + width * births[n] / 2), most)
            levels.append(levels[n] + width * (births[n] - losses[n]))
        masses = np.array(levels)
        middles = np.r_[(masses[:-1] + masses[1:]) / 2, masses[-1]]
        return masses, middles, losses / np.where(lost > 0, lost, 1.0)

    def result(
        self, outflow: Array, final: Array, laplacian: Laplacian, speed: float
    ) -> Evaluation:
        """Conclude. ``final`` is the load of q(T), and ``speed`` that of the Laplacian."""
        constraint, rates = self._constraint, self._rates
        losses = self._exits(outflow, speed) | {None: rates["deaths"][:-1]}
        residual = constraint.residual(self._masses, self._fluxes, outflow, final, self._masses)
        products = [np.vdot(residual, other) for other in (self._value, laplacian.solve(residual))]
        tested, distance = self._grid.sum(np.array(products)).tolist()

        # The error of the masses, times the mean prices, belongs to the costs that have those
        # prices. So a constant in them changes neither the control's cost nor any measure.
        masses, middles, factors = self._balance(np.sum(list(losses.values()), axis=0))
        weights = np.r_[constraint.weights, constraint.last]
        missing = weights * rates["price"] * (middles - rates["mass"])
        tolls = weights * rates["tolls"] * np.r_[factors, 0.0]
        tested -= missing.sum() + tolls.sum() - weights @ rates["tolls"]
        sums = defaultdict(float, {name: float(weights @ row) for name, row in rates.items()})
        costs = np.array([weights * rates["control"], weights * rates["cost"] + missing, tolls])
        costs[1:, -1] = 0.0, costs[1, -1]
        costs[0] *= max(sums["control"] + tested, 0.0) / (sums["control"] or 1.0)

        scale, size, steps = self._scales(sums, middles, laplacian.diffusion, speed)
        return Evaluation(
            costs,
            abs(tested) + sums["violation"],
            scale,
            abs(tested) / scale,
            sums["violation"] / scale,
            math.sqrt(abs(distance) / size),
            steps,
            self._value,
            np.vstack([self._masses, final]),
            self._prices,
            masses,
            {name: rate * factors for name, rate in losses.items()},
        )

    def _scales(
        self, sums: dict[str, float], masses: Array, diffusion: float, speed: float
    ) -> tuple[float, float, tuple[float, float]]:
        """Return that of the cost, the square of that of (q, m), and the steps that suit them."""
        time, mesh, (mass, _, mobility) = self._constraint.time, self._grid.mesh, self._units
        mass = max(masses[0], 1e-6 * mass) if time.steady else mass
        span = float(self._constraint.weights.sum())
        stay = mass * span
        crossing = mesh.measure ** (2 / mesh.cell_dim) / time.duration**2
        square, energy = max(sums["square"], stay * mass / mesh.measure), sums["energy"]
        if diffusion:
            q = self._constraint.game.mass_solve(self._masses)
            slopes = (q * apply(self._space.stiffness, q)).sum(axis=1) @ self._constraint.weights
            energy += diffusion**2 * float(self._grid.sum(slopes)) * stay / square
        action = abs(sums["control"]) + _OF_PRICES * sums["spread"]
        action += (_OF_MOTION * energy + _OF_CROSSING * stay * crossing) / mobility
        # In a steady state, even one at rest, the prices balance the multiplier of the mass.
        prices = _OF_STIFFNESS * (sums["stiffness"] + time.steady * sums["spread"])
        own = math.sqrt(2 * mobility * max(action, prices) / stay)
        pace = math.sqrt(max(sums["energy"] / stay, own**2, diffusion / time.duration))
        return (
            math.sqrt(action * (action + sums["spread"])),
            square + sums["flux"] / speed**2,
            (square / stay * mobility / (pace * max(own, _OF_PACE * pace)), pace),
        )
