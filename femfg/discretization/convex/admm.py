"""One step towards the saddle point, by the alternating direction method of multipliers."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.constraint import Constraint
from femfg.discretization.convex.gap import DualityGap, Evaluation, Units
from femfg.discretization.convex.kinetic import Kinetic, newton_program
from femfg.discretization.convex.laplacian import Laplacian
from femfg.discretization.convex.proximal import CostProx
from femfg.discretization.space import apply
from femfg.problem.dynamics import Steering

_RELAXATION, _WITH_NONLOCAL_COST = 1.8, 1.45
"""Each step is taken this many times over. Anything under 2 converges, or 1.5 with such a cost."""
_FIRST_SPEED = 0.25
"""Until the speed is known, agents are taken to cross this share of the domain."""
_LAG = 0.1
"""The share by which the lagged density of `Constraint.residual` follows q in each step."""


class Splitting:
    """Holds φ, q, m and w of one population. Every method is collective.

    A step solves the Laplacian of space and time for the change of φ that restores the
    Fokker–Planck equation. Then it takes the proximal step of q, m and w at each point, with φ
    extrapolated. It starts from a density at the ``levels``, and from φ if a ``value`` is known.
    """

    def __init__(self, constraint: Constraint, levels: Array, value: Array | None) -> None:
        self._constraint = constraint
        game, space, time, row = constraint.game, constraint.space, constraint.time, constraint.row
        self.units = units = _units(constraint)
        self._running = [
            (steps, CostProx(game, row, "running", time.middles[steps], units.peak))
            for steps in game.batches
        ]
        self._terminal = CostProx(game, row, "terminal", time.times[-1:], units.peak)
        nonlocal_cost = self._terminal.lipschitz or self._running[0][1].lipschitz
        self._relaxation = _WITH_NONLOCAL_COST if nonlocal_cost else _RELAXATION
        self._laplacian = Laplacian(constraint, game.exact)
        steering = game.model.steering[row].term
        assert isinstance(steering, Steering)
        quadratic = constraint.crowd.control.quadratic
        self._program = None if quadratic else newton_program(steering, space.grid.dim)

        self._density = np.maximum(space.values(time.density(levels)), 0)
        self._final = np.maximum(space.values(levels[-1:]), 0)
        self._guess, self._final_guess = self._density.copy(), self._final.copy()
        self._value = self._uniform_value() if value is None else value
        self._flux = np.empty((space.grid.dim, *self._density.shape))
        self._outflow = np.zeros((time.steps, len(constraint.exit_weights)))
        mean = constraint.mean @ self._value
        masses, fluxes = np.empty((2, *mean.shape))
        for steps in game.batches:
            q = self._density[steps]
            self._flux[:, steps] = m = q * self._kinetic(steps).at(space.gradients(mean[steps]))[0]
            masses[steps], fluxes[steps] = constraint.loads(steps, q, m)
        self._lagged = masses
        self._update_residual(masses, fluxes)
        speed = _FIRST_SPEED * space.grid.mesh.length / time.duration
        self.tune(units.peak / 2 * units.mobility / speed**2, speed)

    def _kinetic(self, steps: slice) -> Kinetic:
        constraint, game = self._constraint, self._constraint.game
        if (number := constraint.crowd.control.uniform) is None:
            mobility = game.equations.mobilities(game.batch(None, steps))[constraint.row]
        else:
            mobility = None if number == 1 else np.array(number)
        return Kinetic(self._program, mobility, constraint.drift(steps))

    def _uniform_value(self) -> Array:
        """Return a φ that is constant in space, and takes up any constant in the prices."""
        constraint, grid = self._constraint, self._constraint.space.grid

        def level(cost: CostProx, q: Array) -> Array:
            paid = grid.integrate((cost.evaluate(q)[1] - cost.linear_part) * q) / self.units.mass
            return np.asarray(paid - grid.largest(-cost.linear_part))

        running = np.concatenate([level(cost, self._density[s]) for s, cost in self._running])
        rates = constraint.change - self._laplacian.decay * constraint.mean
        if constraint.time.steady:
            value = [running[0] / (rates[0, 0] or -1 / constraint.time.duration)]
            value = [grid.largest(-constraint.tolls)] if constraint.exits else value
        else:
            value = [-level(self._terminal, self._final)[0]]
            earlier, later = (rates.diagonal(offset) for offset in (0, 1))
            for n in reversed(range(constraint.time.steps)):
                value.append((running[n] - later[n] * value[-1]) / earlier[n])
        return np.repeat(np.array(value)[::-1, None], constraint.space.size, axis=1)

    def _final_load(self, final: Array) -> Array:
        target = self._constraint.target
        return self._constraint.space.load(final[0]) if target is None else target

    def _update_residual(self, masses: Array, fluxes: Array) -> None:
        if self._constraint.time.steady:
            self._lagged = self._lagged + _LAG * (masses - self._lagged)
        final = self._final_load(self._final)
        self._residual = self._constraint.residual(
            masses, fluxes, self._outflow, final, self._lagged
        )

    def tune(self, step: float, speed: float) -> None:
        """Set the steps: ``step`` for the density, and ``speed``² times that for the flux."""
        self._step = step
        self._speed = speed
        self._laplacian.tune(speed)

    def advance(self) -> None:
        """Take one step."""
        self._move(self._laplacian.solve(self._residual) / self._step, None)

    def evaluate(self) -> Evaluation:
        """Take one step, and measure the iterate at its end, before that is relaxed."""
        change = self._laplacian.solve(self._residual) / self._step
        gap = DualityGap(self._constraint, self.units, self._value + change)
        outflow = self._move(change, gap)
        final = self._final_load(self._final_guess)
        return gap.result(outflow, final, self._laplacian, self._speed)

    def _move(self, change: Array, gap: DualityGap | None) -> Array:
        """Take the proximal step, and return its outflow."""
        constraint, space, laplacian = self._constraint, self._constraint.space, self._laplacian
        flux_step = self._step * self._speed**2
        sigma = flux_step if laplacian.profile is None else flux_step * laplacian.profile
        extrapolated = self._value + 2 * change
        rate, mean = constraint.transpose(extrapolated)
        masses, fluxes = np.empty((2, *rate.shape))
        for steps, cost in self._running:
            q, m, kinetic = self._density[steps], self._flux[:, steps], self._kinetic(steps)
            argument = space.gradients(mean[steps])
            slope = None if self._program is None else argument.copy()
            argument *= sigma
            argument += m
            linear, flux = constraint.hjb_rate(steps, rate, mean), (kinetic, argument, sigma, slope)
            new, motion = cost(q, linear, self._step, self._guess[steps], flux)
            assert motion is not None
            self._guess[steps] = new
            if gap is not None:
                gap.running(steps, cost, new, kinetic, motion)
            new *= self._relaxation
            q *= 1 - self._relaxation
            q += new
            m *= 1 - self._relaxation
            m += np.multiply(new, motion.velocity, out=argument)
            masses[steps], fluxes[steps] = constraint.loads(steps, q, m)
        if laplacian.end:
            step, linear = self._step * laplacian.end, -space.values(extrapolated[-1:])
            self._final_guess = self._terminal(self._final, linear, step, self._final_guess)[0]
            self._final += self._relaxation * (self._final_guess - self._final)
            if gap is not None:
                gap.terminal(self._terminal, self._final_guess)
        outflow = self._outflow
        if constraint.exits:
            excess = apply(constraint.trace, mean) + constraint.tolls
            outflow = np.maximum(outflow - self._step * laplacian.outflow_step * excess, 0)
            self._outflow += self._relaxation * (outflow - self._outflow)
        self._value += self._relaxation * change
        self._update_residual(masses, fluxes)
        return outflow


def _units(constraint: Constraint) -> Units:
    """Return a population's own units, or the game's if it never has any mass."""
    game, mesh, time = constraint.game, constraint.space.grid.mesh, constraint.time
    first, *_, mass = constraint.masses.sum(axis=1).tolist()
    if time.steady:
        mass = first or (mass - first) * time.duration
    peak = game.grid.largest(game.space.values(game.initial[constraint.row]))
    peak = game.peak if len(game.initial) == 1 or mass <= 0 else max(peak, mass / mesh.measure)
    speed, control = mesh.length / time.duration, constraint.crowd.control
    slope = control.typical_slope(speed, game.mobilities[constraint.row], game.grid.dim).item()
    return Units(mass if mass > 0 else game.mass, peak, speed / slope)
