"""The Taylor test of a problem's gradient."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.reduced_functional import ReducedFunctional
from femfg.driver.memory import require_memory
from femfg.errors import FemfgError, InputError
from femfg.parallel import collective
from femfg.problem import checks
from femfg.problem.problem import Problem, require_problem
from femfg.problem.settings import Settings

_TIGHT = 1e-12
_DIRECTIONS = 3
"""A kink, as of a speed limit, can blur the order along one. A wrong gradient fails along all."""


@dataclass(frozen=True)
class TaylorTest:
    """``remainders`` are |J(p + size d) − J(p) − size J′(p) d| for the halving ``sizes``."""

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


@collective
def check_gradient(
    problem: Problem, *, strict: bool = True, comm: MPI.Comm | None = None, **settings: object
) -> TaylorTest:
    """Test the coupling and T* against differences of the discrete cost. Collective.

    J is taken as a function of the control's potential p, at a smooth p that is not optimal. Its
    gradient comes from the solver's own coupling and backward pass. A failure raises unless
    ``strict`` is false. ``settings`` are those of `solve`; ``steps`` defaults to 20.
    """
    require_problem(problem)
    if problem.steady:
        raise InputError("horizon: the Taylor test marches in time; give it a finite horizon")
    if problem.crowds[0].diffusion == 0:
        raise InputError("diffusion: the Taylor test needs some; give it a small diffusion")
    chosen = checks.from_table(Settings, {"steps": 20, "smoothing": 1e-3} | settings)
    if chosen.monotone:
        raise InputError("monotone: the Taylor test is of the high-order scheme; drop the key")
    chosen, comm = chosen.replace(scheme="midpoint"), comm or MPI.COMM_WORLD
    require_memory(problem, chosen, comm)
    game = Game(problem, chosen, comm)
    if game.selfish:
        raise InputError(
            'players: "selfish" ones follow the gradient of no cost, so none is tested'
        )
    base, sizes = _smooth_potential(game, 1), 0.02 * 0.5 ** np.arange(11)
    reduced = ReducedFunctional(game)
    with threadpool_limits(1):
        response, cost = reduced.forward(base, _TIGHT, None)
        gradient = reduced.adjoint(response, cost, _TIGHT)[1].load
        for seed in range(2, 2 + _DIRECTIONS):
            direction = _smooth_potential(game, seed)
            slope = game.grid.sum((gradient * direction).sum())
            costs = (
                reduced.forward(base + s * direction, _TIGHT, response)[1].total for s in sizes
            )
            remainders = abs(np.fromiter(costs, float) - cost.total - sizes * slope)
            # Remainders at the level of rounding say nothing about the order.
            kept = max(4, int(np.sum(remainders > 1e-11 * abs(cost.total))))
            if test := TaylorTest(sizes[:kept], remainders[:kept]):
                break
    if strict and not test.passed:
        raise FemfgError(f"the gradient is not that of the cost; check the transpose\n{test}")
    return test


def _smooth_potential(game: Game, seed: int) -> Array:
    """Return a few long waves, the same on any ranks: (populations, steps, nodes)."""
    grid, time, random = game.grid, game.time, np.random.default_rng(seed)
    low, length = grid.mesh.bounds[:, :1], grid.mesh.spans[:, None]
    x, s = (grid.points - low) / length, (time.middles[:, None] - time.times[0]) / time.duration
    potential = np.zeros((len(game.initial), time.steps, x.shape[1]))
    for population, _ in np.ndindex(len(potential), 4):
        waves, phase, rate = random.integers(-1, 3, grid.dim), random.random(), random.random()
        potential[population] += np.cos(2 * np.pi * (waves @ x + phase + rate * s))
    speed = 0.2 * np.sqrt(game.diffusion / time.duration) / game.reference_mobility
    return game.project(speed * length.min() / (2 * np.pi) * potential)
