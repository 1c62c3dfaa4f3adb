"""One step towards the saddle point, by the alternating direction method of multipliers."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.convex.audit import Audit, Progress
from femfg.discretization.convex.equation import Equation
from femfg.discretization.convex.laplacian import Laplacian
from femfg.discretization.convex.pointwise import Pointwise, energy_curvature
from femfg.discretization.convex.room import require_room
from femfg.discretization.convex.times import convex_time_grid, resampled
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.problem.terms import dot

_RELAXATION, _WITH_ENERGY = 1.8, 1.45
"""Each step is taken this many times over. Anything under 2 converges, or 1.5 with an energy."""
_FIRST_SPEED = 0.25
"""Until the speed is known, agents are taken to cross this share of the domain."""


class Saddle:
    """Holds φ, q and m. Every method is collective.

    A step solves the Laplacian of space and time for the change of φ that mends the forward
    equation. Then it moves q and m, at each point, towards their best at a φ twice as far on.
    It gives the game the time steps that it needs, which other methods may have laid otherwise.
    """

    def __init__(self, game: Game, start: Response | None) -> None:
        self._game, self._space = game, game.space
        earlier, game.time = game.time.times, convex_time_grid(game)
        self._equation = Equation(game)
        require_room(game, self._equation)
        self._time = time = self._equation.time
        curvature = energy_curvature(game)
        self._relaxation = _WITH_ENERGY if curvature else _RELAXATION
        self._running = [
            (steps, Pointwise(game, "running", time.middles[steps], curvature))
            for steps in game.batches
        ]
        self._terminal = Pointwise(game, "terminal", time.times[-1:], curvature)
        self._end = 0.0 if game.exact else self._end_rate()
        self._laplacian = Laplacian(self._equation, self._end)
        if start is None:
            last = game.initial if game.exact_target is None else game.exact_target
            ends = np.concatenate([game.initial, last])
            self._begin(resampled(ends, time.times[[0, -1]], time.times), None)
        else:
            self._begin(
                *(resampled(f[0], earlier, time.times) for f in (start.density, start.value))
            )

    def _end_rate(self) -> float:
        """Return the step of q(T) over that of q: how fast the game forgets the density's shape."""
        game, q = self._game, self._game.initial[0]
        slope = self._space.gradients(q)
        steep, size = game.grid.integrate(np.array([dot(slope, slope), self._space.values(q) ** 2]))
        return float(1 / self._time.duration + 2 * game.diffusion * steep / (size or 1.0))

    def _begin(self, levels: Array, value: Array | None) -> None:
        """Start from a density at the levels, and from φ if one is known."""
        game, space, time = self._game, self._space, self._time
        self._density = np.maximum(space.values(time.density(levels)), 0)
        self._final = np.maximum(space.values(levels[-1:]), 0)
        self._guess, self._final_guess = self._density.copy(), self._final.copy()
        self._value = self._level_value() if value is None else value
        self._flux = np.empty((game.grid.dim, *self._density.shape))
        mean = self._equation.mean @ self._value
        for steps, local in self._running:
            velocity = local.movers().velocity(space.gradients(mean[steps]))
            self._flux[:, steps] = self._density[steps] * velocity
        loads = space.load(self._density), space.load(vector=self._flux)
        self._missed = self._equation.defect(*loads, self._final_load(self._final))
        speed = _FIRST_SPEED * game.grid.mesh.length / time.duration
        self.tune(game.peak / 2 * game.reference_mobility / speed**2, speed)

    def _level_value(self) -> Array:
        """Return a φ that is constant in space, and of about the size of the prices."""
        game, equation = self._game, self._equation

        def level(local: Pointwise, q: Array) -> Array:
            paid = game.grid.integrate((local.priced(q)[1] - local.fixed_price) * q) / game.mass
            return np.asarray(paid - game.grid.largest(-local.fixed_price))

        running = np.concatenate([level(local, self._density[s]) for s, local in self._running])
        value = [-level(self._terminal, self._final)[0]]
        earlier, later = (equation.change.diagonal(offset) for offset in (0, 1))
        for n in reversed(range(self._time.steps)):
            value.append((running[n] - later[n] * value[-1]) / earlier[n])
        return np.repeat(np.array(value)[::-1, None], self._space.size, axis=1)

    def _final_load(self, final: Array) -> Array:
        target = self._equation.target
        return self._space.load(final[0]) if target is None else target

    def tune(self, step: float, speed: float) -> None:
        """Set the steps: ``step`` for the density, and ``speed``² times that for the flux."""
        self._step, self._speed = step, speed
        self._laplacian.tune(speed)

    def advance(self) -> None:
        """Take one step."""
        self._move(self._laplacian.solve(self._missed) / self._step, None)

    def measure(self) -> Progress:
        """Take one step, and judge the iterate at its end, before that is relaxed."""
        change = self._laplacian.solve(self._missed) / self._step
        audit = Audit(self._game, self._equation, self._value + change)
        self._move(change, audit)
        return audit.progress(self._final_load(self._final_guess), self._laplacian, self._speed)

    def _move(self, change: Array, audit: Audit | None) -> None:
        space, equation, give = self._space, self._equation, self._step * self._speed**2
        ahead = self._value + 2 * change
        rate, pull = equation.rate(ahead), give * (equation.mean @ ahead)
        masses, fluxes = np.empty((2, *rate.shape))
        for steps, local in self._running:
            q, m, movers = self._density[steps], self._flux[:, steps], local.movers()
            wished, gain = space.gradients(pull[steps]), space.values(rate[steps])
            wished += m
            best = local.nearest(q, gain, self._step, self._guess[steps], (movers, wished, give))
            motion, self._guess[steps] = movers.answer(wished, best, give), best
            if audit is not None:
                audit.running(steps, local, best, movers, motion)
            best *= self._relaxation
            q *= 1 - self._relaxation
            q += best
            m *= 1 - self._relaxation
            m += np.multiply(best, motion.velocity, out=wished)
            masses[steps], fluxes[steps] = space.load(q), space.load(vector=m)
        if not self._game.exact:
            step, gain = self._step * self._end, -space.values(ahead[-1:])
            self._final_guess = self._terminal.nearest(self._final, gain, step, self._final_guess)
            self._final += self._relaxation * (self._final_guess - self._final)
            if audit is not None:
                audit.terminal(self._terminal, self._final_guess)
        self._value += self._relaxation * change
        self._missed = equation.defect(masses, fluxes, self._final_load(self._final))
