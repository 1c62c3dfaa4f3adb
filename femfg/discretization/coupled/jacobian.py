"""The derivative of `equations.balance` by the state, as one sparse matrix over all times.

The operator T is dense, so two more unknowns stand for it at each time: the stream function ψ of
δq, and χ, the change of the price T*(pull). Times are the steps' midpoints and then the horizon.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.coupled.subspace import Subspace, Table
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.pricing import Batch
from femfg.problem.costs import Energy, Term
from femfg.problem.flows import Inversion

_SCREEN = 1e-4
"""Times the lowest eigenvalue of −Δ, it fixes the constant in ψ where no wall does."""
_SLACK = 1e-9
"""An exact target yields by this much of the peak for each D of price, which fixes φ's constant."""


class Coefficients:
    """The pointwise derivatives of both equations, as (..., times, points). Collective."""

    def __init__(self, game: Game, at: Response) -> None:
        space, time, problem, every = game.space, game.time, game.problem, slice(None)
        middles, final = time.density(at.density), at.density[:, -1:]
        running = Batch(game.pricing, middles, time.middles)
        slope = space.gradients(time.value(at.value))

        def resting(values: Array) -> Array:
            """Nothing moves at the horizon."""
            return np.concatenate([values, np.zeros_like(values[..., :1, :])], axis=-2)

        def energy(terms: tuple[Term, ...]) -> float:
            return game.stage.weight * sum(t.weight for t in terms if isinstance(t, Energy))

        self.density, self.slope = resting(running.populations), resting(slope)
        self.velocity = resting(game.motion(at.frozen, every).velocity(slope))
        self.diffusion = resting(np.full(slope.shape[-2:], game.diffusion))
        axes = np.eye(len(slope))[..., None, None, None] + 0 * slope
        # Where q dips below zero, the true derivative would make the system indefinite.
        answer = np.array([game.control.response_change(slope, axis) for axis in axes])
        self.mobility = resting(answer * np.maximum(running.populations, 0))
        end = Batch(game.pricing, final, time.times[-1:])
        parts = ((problem.running, running), (problem.terminal, end))
        self.curvature = np.concatenate([game.pricing.curvature(*part) for part in parts], axis=-2)
        self.energy = np.full(self.diffusion.shape, energy(problem.running))
        self.energy[-1] = energy(problem.terminal)


def jacobian(game: Game, c: Coefficients, on: Subspace, streams: bool) -> sparse.csr_array:
    """Return the matrix for q and φ of each population, then ψ and χ, each by time and node."""
    count, levels, theta = len(game.initial), game.time.steps + 1, game.time.implicit
    rates, one = 1 / game.time.widths, np.ones(c.diffusion.shape)

    def in_time(main: Array, last: float, upper: Array) -> sparse.csr_array:
        matrix = sparse.diags_array([np.append(main, last), upper], offsets=[0, 1])
        return sparse.kron(matrix, sparse.eye_array(on.size), format="csr")

    middle_q, middle_phi = in_time(1 - theta, 1, theta), in_time(theta, 0, 1 - theta)
    later = sparse.eye_array(levels * on.size, k=-on.size)
    first = sparse.diags_array(1.0 * (np.arange(levels * on.size) < on.size))
    v, g = on.values, on.gradients

    def total(tests: list[Table], factors: Array | list[Array], trials: list[Table]) -> Table:
        forms = [on.form(*form) for form in zip(tests, factors, trials, strict=True)]
        return sum(forms[1:], forms[0])

    dim, mass = len(g), on.form(v, one, v)
    viscous = total(g, [c.diffusion] * dim, g)
    blocks: dict[tuple[int, int], Table] = {}
    for k in range(count):
        q, phi, advection = k, count + k, total(g, c.velocity[:, k], [v] * dim)
        forward = mass @ in_time(-rates, 0, rates) + (viscous - advection) @ middle_q
        blocks[q, q] = first @ mass + later @ forward
        pushes = [total([g[i]] * dim, c.mobility[:, i, k], g) for i in range(dim)]
        blocks[q, phi] = -later @ sum(pushes[1:], pushes[0]) @ middle_phi
        end = _SLACK * game.peak / game.diffusion if game.exact else 1
        blocks[phi, phi] = mass @ in_time(rates, end, -rates) + (viscous - advection.T) @ middle_phi
        for other in range(count):
            blocks[phi, other] = on.form(v, c.curvature[k, other], v) @ middle_q
        if game.exact:
            blocks[phi, q] += mass @ in_time(0 * rates, 1, 0 * rates)
    if streams:
        operator = game.problem.flow.linear_part
        assert isinstance(operator, Inversion)
        screen = (
            operator.radius**-2
            if operator.radius
            else _SCREEN / np.ptp(game.grid.mesh.bounds, axis=1).max() ** 2
        )
        psi, chi, s = 2 * count, 2 * count + 1, v @ on.streams
        curl = [table @ on.streams for table in (g if dim == 1 else [g[1], -g[0]])]
        laplace = total([s, *curl], [screen * one] + [one] * dim, [s, *curl])
        source = on.form(s, one, v)
        blocks[psi, psi] = blocks[chi, chi] = laplace
        blocks[chi, psi] = -total(curl, [c.energy] * dim, curl)
        for k, sign in enumerate(game.pricing.signs):
            q, phi = k, count + k
            blocks[psi, q], blocks[phi, chi] = -sign * source @ middle_q, sign * source.T
            if game.velocity.coupled:
                carried = total(g, [c.density[k]] * dim, curl)
                stirred = total([v] * dim, c.slope[:, k], curl)
                blocks[q, psi], blocks[chi, phi] = -later @ carried, carried.T @ middle_phi
                blocks[phi, psi], blocks[chi, q] = -stirred, stirred.T @ middle_q
    order = range(2 * count + 2 * streams)
    return sparse.block_array([[blocks.get((i, j)) for j in order] for i in order], format="csr")
