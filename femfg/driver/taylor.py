"""The Taylor test of a problem's gradient."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Frozen
from femfg.driver.memory import require_memory
from femfg.errors import FemfgError
from femfg.problem import checks
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings

_TIGHT = 1e-12


@dataclass(frozen=True)
class TaylorTest:
    """``remainders`` are |J(b + size d) − J(b) − size J′(b) d| for the halving ``sizes``."""

    sizes: Array
    remainders: Array

    @property
    def order(self) -> float:
        """The rate at which the last remainders fall: 2 if the gradient is right, 1 if not."""
        return float(np.log2(self.remainders[-3] / self.remainders[-1]) / 2)

    @property
    def passed(self) -> bool:
        return abs(self.order - 2) < 0.15

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = [f"{s:10.3e}  {r:10.3e}" for s, r in zip(self.sizes, self.remainders, strict=True)]
        verdict = f"order {self.order:.2f}: {'passed' if self.passed else 'FAILED'}"
        return "\n".join([f"{'size':>10}  {'remainder':>10}", *rows, verdict])


def check_gradient(
    problem: Problem, *, strict: bool = True, comm: MPI.Comm | None = None, **settings: object
) -> TaylorTest:
    """Test the prices and T* against differences of the discrete cost. Collective.

    J is taken as a function of the total velocity b, at a smooth b that is not optimal. Its
    gradient q (∂L/∂α − ∇φ) comes from the solver's own prices and backward sweep. A failure raises
    unless ``strict`` is false. ``settings`` are those of `solve`; ``steps`` defaults to 20.
    """
    require_problem(problem)
    chosen = checks.from_table(Settings, {"steps": 20, "smoothing": 1e-3} | settings)
    chosen, comm = chosen.replace(scheme="midpoint"), comm or MPI.COMM_WORLD
    require_memory(problem, chosen, comm)
    game = Game(problem, chosen, comm)
    base, direction = (_smooth_velocity(game, seed) for seed in (1, 2))

    def cost(b: Array, out: Frozen | None = None) -> tuple[float, Array]:
        density = game.transport(lambda steps: b[:, :, steps], _TIGHT)
        return game.price(density, lambda steps: b[:, :, steps], out).total, density

    with threadpool_limits(1):
        frozen = game.blank()
        reference, density = cost(base, frozen)
        u = game.motion(frozen, slice(None)).flow
        alpha = base if u is None else base - u
        value = game.adjoint(frozen, _TIGHT, None, held=alpha)
        gradient = game.space.values(game.time.density(density)) * (
            game.control.marginal(alpha) - game.space.gradients(game.time.value(value))
        )
        slope = game.grid.integrate(gradient * direction).sum(axis=(0, 1)) @ game.time.widths
        sizes = 0.02 * 0.5 ** np.arange(11)
        remainders = [abs(cost(base + s * direction)[0] - reference - s * slope) for s in sizes]
    # Remainders at the level of rounding say nothing about the order.
    kept = max(4, int(np.sum(np.array(remainders) > 1e-11 * abs(reference))))
    test = TaylorTest(sizes[:kept], np.array(remainders[:kept]))
    if strict and not test.passed:
        raise FemfgError(f"the gradient is not that of the cost; check the transpose\n{test}")
    return test


def _smooth_velocity(game: Game, seed: int) -> Array:
    """Return a few long waves, the same on any ranks: (dim, populations, steps, points)."""
    grid, time, random = game.grid, game.time, np.random.default_rng(seed)
    low, length = grid.mesh.bounds[:, :1], np.ptp(grid.mesh.bounds, axis=1)[:, None]
    x, s = (grid.points - low) / length, (time.middles[:, None] - time.times[0]) / time.duration
    velocity = np.zeros((grid.dim, len(game.initial), time.steps, x.shape[1]))
    for index in np.ndindex(*velocity.shape[:2], 4):
        waves, phase, rate = random.integers(-1, 3, grid.dim), random.random(), random.random()
        velocity[index[:2]] += np.cos(2 * np.pi * (waves @ x + phase + rate * s))
    return 0.2 * np.sqrt(game.diffusion / time.duration) * velocity
