"""The derivative of `equations.balance` by the state, as one sparse matrix over all times.

The operator T is dense, so two more unknowns stand for it at each time: the stream function ψ of
δq, and χ, the change of the price T*(pull). Times are the steps' midpoints and then the horizon.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.coupled.coefficients import Coefficients, resting
from femfg.discretization.coupled.subspace import Diagonal, Subspace, Table
from femfg.discretization.game import Game
from femfg.problem.flows import Inversion

_SCREEN = 1e-4
"""Times the lowest eigenvalue of −Δ, it fixes the constant in ψ where no wall does."""
_SLACK = 1e-9
"""An exact target yields by this much of the peak for each D of price, which fixes φ's constant."""


class Jacobian:
    """Its unknowns are q and φ of each population, then ψ and χ, each by time and node. Collective.

    If ``alone``, φ's equations take the densities as given.
    """

    def __init__(
        self, game: Game, c: Coefficients, on: Subspace, streams: bool, alone: bool = False
    ) -> None:
        self._game, self._c, self._on, time = game, c, on, game.time
        self._count, levels = len(game.initial), time.steps + 1
        self._blocks: dict[tuple[int, int], Table] = {}
        self._v, self._one = on.in_time(on.values, levels), np.ones(c.energy.shape)
        self._later = sparse.eye_array(levels * on.size, k=-on.size)
        self._middle_q = self._in_time(1 - time.implicit, 1, time.implicit)
        shares = np.broadcast_to(time.implicit * time.earlier, (self._count, time.steps))
        self._middle_phi = [self._in_time(share, 0, 1 - share) for share in shares]
        self._gradients = [self._tables(k) for k in range(self._count)]
        for k in range(self._count):
            self._population(k)
        if streams:
            self._streams()
        for i, j in list(self._blocks) if alone else ():
            if (self._count <= i < 2 * self._count) != (self._count <= j < 2 * self._count):
                del self._blocks[i, j]
        order = range(2 * self._count + 2 * streams)
        rows = [[self._blocks.get((i, j)) for j in order] for i in order]
        self.matrix = sparse.block_array(rows, format="csr")
        if game.sealed:
            self._border()

    def _in_time(self, main: Array, last: float, upper: Array) -> Table:
        matrix = sparse.diags_array([np.append(main, last), upper], offsets=[0, 1])
        return sparse.kron(matrix, sparse.eye_array(self._on.size), format="csr")

    def _total(
        self, tests: Sequence[Table], factors: Sequence[Array] | Array, trials: Sequence[Table]
    ) -> Table:
        forms = [self._on.form(*form) for form in zip(tests, factors, trials, strict=True)]
        return sum(forms[1:], forms[0])

    def _add(self, row: int, column: int, block: Table) -> None:
        known = self._blocks.get((row, column))
        self._blocks[row, column] = block if known is None else known + block

    def _present(self, factors: Array) -> bool:
        return self._game.grid.largest(abs(factors)) > 0

    def _tables(self, k: int) -> tuple[list[Table], list[Table]]:
        """Return the gradients of q and of φ, which differ where an exit is shut."""
        on, levels = self._on, self._game.time.steps + 1
        of_q = of_phi = [
            on.in_time(g, levels) for g in self._game.doors.lifted(k, on.gradients, on.to_nodes)
        ]
        for (rows, exits, _, shut, _), bend in () if isinstance(on, Diagonal) else self._c.openings:
            if rows.start <= k < rows.stop:
                excess = on.in_time(exits.excess @ on.to_nodes, levels)
                share, turn = (
                    sparse.diags_array(resting(a[k - rows.start]).ravel())
                    for a in (np.asarray(shut), bend)
                )
                of_phi = [
                    g + on.in_time(lift, levels) @ share @ excess
                    for g, lift in zip(of_q, exits.lifts, strict=True)
                ]
                self._add(
                    k,
                    self._count + k,
                    -self._later @ excess.T @ turn @ excess @ self._middle_phi[k],
                )
        return of_q, of_phi

    def _population(self, k: int) -> None:
        game, c, v, total, later = self._game, self._c, self._v, self._total, self._later
        (g, s), phi, dim = self._gradients[k], self._count + k, game.grid.dim
        rate, now, then = np.broadcast_to(game.time.rates, (3, self._count, game.time.steps))[:, k]
        mass, first = (
            self._on.form(v, self._one, v),
            self._in_time(np.eye(1, len(rate))[0], 0, 0 * rate),
        )
        losses = total(s, [c.diffusion[k]] * dim, g)
        if self._present(c.decay[k]):
            losses += self._on.form(v, c.decay[k], v)
        self._add(
            k,
            k,
            first @ mass + later @ (mass @ self._in_time(-rate, 0, rate) + losses @ self._middle_q),
        )
        pushes = [total([s[i]] * dim, c.mobility[:, i, k], s) for i in range(dim)]
        self._add(k, phi, -later @ sum(pushes[1:], pushes[0]) @ self._middle_phi[k])
        end = _SLACK * game.peak / game.temperature if game.exact else 1
        self._add(phi, phi, mass @ self._in_time(now, end, -then) + losses.T @ self._middle_phi[k])
        if game.exact:
            self._add(phi, k, mass @ self._in_time(0 * rate, 1, 0 * rate))
        if game.pricing.selfish:
            self._add(phi, phi, -total([v] * dim, c.velocity[:, k], s) @ self._middle_phi[k])
        for other in range(self._count):
            if other == k or self._present(c.transport[other, :, k]):
                advection = total(s, c.transport[other, :, k], [v] * dim)
                self._add(k, other, -later @ advection @ self._middle_q)
                if not game.pricing.selfish:
                    self._add(self._count + other, phi, -advection.T @ self._middle_phi[k])
            if self._present(c.curvature[other, k]):
                self._add(phi, other, self._on.form(v, c.curvature[other, k], v) @ self._middle_q)

    def _streams(self) -> None:
        game, c, on, v, total = self._game, self._c, self._on, self._v, self._total
        operator, dim = game.problem.crowds[0].flow.linear_part, game.grid.dim
        assert isinstance(operator, Inversion)
        length = np.ptp(game.grid.mesh.bounds, axis=1).max()
        screen = operator.radius**-2 if operator.radius else _SCREEN / length**2
        tables = [on.values, *on.curls()]
        w, *curl = (on.in_time(table @ on.streams, game.time.steps + 1) for table in tables)
        psi, chi, source = 2 * self._count, 2 * self._count + 1, on.form(w, self._one, v)
        laplace = total([w, *curl], [screen * self._one] + [self._one] * dim, [w, *curl])
        self._blocks[psi, psi] = self._blocks[chi, chi] = laplace
        if not game.problem.populations:
            self._add(chi, psi, -total(curl, [c.energy] * dim, curl))
        moving, height, tilt = resting(self._one[:-1]), game.agents.height, game.agents.tilt
        for k, sign in enumerate(game.pricing.signs):
            phi = self._count + k
            self._add(psi, k, -sign * source @ self._middle_q)
            self._add(phi, chi, sign * source.T)
            if not game.velocity.coupled:
                continue
            load = c.density[k] + (0.0 if height is None else height[k] * moving)
            carried = total(self._gradients[k][1], [load] * dim, curl)
            if tilt is not None:
                carried -= total([v] * dim, tilt[:, k] * moving, curl)
            stirred = total([v] * dim, c.slope[:, k], curl)
            self._add(k, psi, -self._later @ carried)
            self._add(phi, psi, -stirred)
            if not game.pricing.selfish:
                self._add(chi, phi, carried.T @ self._middle_phi[k])
                self._add(chi, k, stirred.T @ self._middle_q)

    def _border(self) -> None:
        """Add an unknown for each mean that `steady.close` takes."""
        game, size, columns = self._game, self._on.size, []
        for place in game.sealed:
            load = place.volumes @ self._on.to_nodes / np.sqrt(place.area * game.time.duration)
            for level in [2 * place.row + 1] + [2 * (self._count + place.row)] * place.ergodic:
                column = np.zeros(self.matrix.shape[0])
                column[level * size : (level + 1) * size] = load
                columns.append(column)
        border = sparse.csr_array(np.array(columns))
        corner = -sparse.eye_array(len(columns)) / game.comm.size
        self.matrix = sparse.block_array([[self.matrix, border.T], [border, corner]], format="csr")
