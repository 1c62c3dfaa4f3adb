"""The derivative of `equations.residual_at` by the state, as one sparse matrix over all times.

An operator such as T is dense. So the auxiliary unknowns, such as ψ and its multiplier, stay
unknowns of the matrix, each with its own equation.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization import steady
from femfg.discretization.coupled.coefficients import Coefficients, Unknown
from femfg.discretization.coupled.subspace import Diagonal, Subspace, Table
from femfg.discretization.game import Game
from femfg.discretization.interface import Response
from femfg.discretization.model.model import When
from femfg.discretization.quantities import LIFTING

_SLACK = 1e-9
"""An exact target yields by this much of the peak for each D of φ, which fixes φ's constant."""

type _Place = Unknown | tuple[When, Unknown]
"""A block of rows or of columns. The steps and the horizon have their own auxiliary unknowns."""


def coefficients(game: Game, alone: bool = False) -> dict[When, Coefficients]:
    def make() -> dict[When, Coefficients]:
        return {when: Coefficients(game.equations, when, alone) for when in game.model.costs}

    return game.once(("coefficients", alone), make)


class Jacobian:
    """The derivatives at one state. Collective.

    The unknowns of its matrix are q and φ of each part and then the auxiliary ones, each by time
    and node. If ``alone``, φ's equations take the densities as given, and those of q are trivial.
    ``inertia`` is 1 / Δt of an implicit step in pseudo-time, which a steady density takes.
    """

    def __init__(self, game: Game, at: Response, alone: bool = False, inertia: float = 0.0) -> None:
        self._inertia = inertia
        self._game = game
        self._alone = alone
        every, found = slice(None), coefficients(game, alone)
        batch = game.batch(
            game.time.density(at.density), every, game.policy(at)(every), at.frozen.flow
        )
        batches = {"running": batch, "terminal": game.end_batch(at.density[:, -1])}
        self._blocks = {when: each.at(batches[when]) for when, each in found.items()}
        self._auxiliaries = [(when, u) for when, each in found.items() for u in each.auxiliaries]
        flux = game.equations.flux(batch) if game.boundaries.exits else None
        self._walled = [
            (state, crossing * state.share_slope)
            for state, crossing in batch[LIFTING].crossings(flux)
            if game.grid.largest(state.wall_share) > 0
        ]
        """The exits that partly act as walls, each with the derivative of what it turns back."""

    def matrix(self, on: Subspace) -> Table:
        """Return this rank's part of the matrix. That on a `Diagonal` has only q and φ."""
        game, time, whole = self._game, self._game.time, not isinstance(on, Diagonal)
        blocks: dict[tuple[_Place, _Place], Table] = {}

        def add(row: _Place, column: _Place, block: Table) -> None:
            blocks[row, column] = blocks[row, column] + block if (row, column) in blocks else block

        def in_time(rows: int, columns: int, diagonals: dict[int, Array]) -> Table:
            """Return a matrix between levels and steps, for all nodes."""
            entries = [np.repeat(d, on.size) for d in diagonals.values()]
            offsets, shape = on.size * np.array([*diagonals]), (rows * on.size, columns * on.size)
            return sparse.diags_array(
                entries, offsets=offsets, shape=shape, format="csr", dtype=float
            )

        count, steps, levels = len(game.initial), time.steps, time.steps + 1
        q, phi = ([Unknown(kind, k) for k in range(count)] for kind in ("density", "value"))
        one = np.ones(steps)
        middle = in_time(steps, levels, {0: 1 - time.implicit, 1: time.implicit})
        earlier, later = in_time(levels, steps, {0: one}), in_time(levels, steps, {-1: one})
        last, mass = in_time(1, levels, {steps: one[:1]}), on.mass(levels)
        trials: dict[tuple[When, Unknown], Table] = {}
        tests: dict[tuple[When, Unknown], Table] = {}
        for k in range(count):
            share = np.broadcast_to(time.implicit * time.earlier, (count, steps))[k]
            trials["running", phi[k]] = in_time(steps, levels, {0: share, 1: 1 - share})
            trials |= {("running", q[k]): middle, ("terminal", q[k]): last}
            tests |= {("running", q[k]): later, ("running", phi[k]): earlier}
            tests["terminal", phi[k]] = last.T
            rate, now, then = np.broadcast_to(time.rates, (3, count, steps))[:, k]
            marching = {0: np.append(1, rate + self._inertia), -1: -rate}
            forward = {0: np.ones(levels)} if self._alone else marching
            slack = _SLACK * (game.peaks / game.value_scales).flat[k % len(game.peaks)]
            end = slack if game.exact else 1
            add(q[k], q[k], mass @ in_time(levels, levels, forward))
            add(phi[k], phi[k], mass @ in_time(levels, levels, {0: np.append(now, end), 1: -then}))
            if game.exact and not self._alone:
                add(phi[k], q[k], mass @ last.T @ last)

        tables = cache(self._tables(on))
        for when, found in self._blocks.items():
            for (equation, unknown, region), block in found.items():
                inner = (when, equation) in tests and (when, unknown) in trials
                if not (whole or (inner and region is None)):
                    continue
                # Each of the two equations is tested with the other's unknown.
                dual = {"density": "value", "value": "density"}.get(equation.kind, equation.kind)
                test = tables(equation._replace(kind=dual), when, region)  # type: ignore[arg-type]
                weights = (region or game.grid).weights
                form = on.form(test, block, tables(unknown, when, region), weights)
                row: _Place = (when, equation)
                column: _Place = (when, unknown)
                if (when, equation) in tests:
                    row, form = equation, tests[when, equation] @ form
                if (when, unknown) in trials:
                    column, form = unknown, form @ trials[when, unknown]
                add(row, column, form)
        for state, share_slope in self._walled if whole and not self._alone else ():
            excess = on.in_time(state.exits.excess @ on.to_nodes, steps)
            for k in range(state.rows.start, state.rows.stop):
                turned = (
                    excess.T
                    @ sparse.diags_array(share_slope[k - state.rows.start].ravel())
                    @ excess
                )
                add(q[k], phi[k], -tests["running", q[k]] @ turned @ trials["running", phi[k]])

        order = [*q, *phi, *(self._auxiliaries if whole else ())]
        matrix = sparse.block_array(
            [[blocks.get((i, j)) for j in order] for i in order], format="csr"
        )
        return self._bordered(matrix, on)

    def _tables(self, on: Subspace) -> Callable[[Unknown, When, Any], list[Table]]:
        """Return what maps an unknown to its value and its gradient at a region's points."""
        game = self._game

        @cache
        def of_basis(basis: str, lifted: int | None, times: int, facets: Any) -> list[Table]:
            tables = [on.values, *on.gradients] if facets is None else [facets.table @ on.to_nodes]
            if lifted is not None and facets is None:
                tables[1:] = game.boundaries.lifted(lifted, tables[1:], on.to_nodes)
            elif basis == "streams":
                tables = [table @ on.streams for table in tables]
            elif basis == "constant":
                tables = [sparse.csr_array(np.ones((tables[0].shape[0], 1)))]
            return [on.in_time(table, times) for table in tables]

        def of_unknown(unknown: Unknown, when: When, facets: Any) -> list[Table]:
            times = game.time.steps if when == "running" else 1
            if unknown.kind not in ("density", "value"):
                return of_basis(unknown.kind, None, times, facets)
            tables = of_basis(
                "nodes", unknown.row if game.boundaries.exits else None, times, facets
            )
            if unknown.kind == "density" or facets is not None or isinstance(on, Diagonal):
                return tables
            for (rows, exits, _, wall_share, _), _ in self._walled:
                if rows.start <= unknown.row < rows.stop:
                    share = sparse.diags_array(
                        np.asarray(wall_share)[unknown.row - rows.start].ravel()
                    )
                    walled = share @ on.in_time(exits.excess @ on.to_nodes, times)
                    pairs = zip(tables[1:], exits.lifts, strict=True)
                    return [tables[0], *(g + on.in_time(lift, times) @ walled for g, lift in pairs)]
            return tables

        return of_unknown

    def _bordered(self, matrix: Table, on: Subspace) -> Table:
        """Add an unknown for each mean that `steady.close` takes."""
        game, columns = self._game, []
        for place in steady.closed_components(game):
            load = place.volumes @ on.to_nodes / np.sqrt(place.area * game.time.duration)
            for level in (2 * place.row + 1, 2 * (len(game.initial) + place.row)):
                columns.append(np.zeros(matrix.shape[0]))
                columns[-1][level * on.size : (level + 1) * on.size] = load
        if not columns:
            return matrix
        border = sparse.csr_array(np.array(columns))
        corner = -sparse.eye_array(len(columns)) / game.comm.size
        return sparse.block_array([[matrix, border.T], [border, corner]], format="csr")
