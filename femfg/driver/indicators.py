"""Where an error arises: the residuals on a finer grid, times what the coarser one cannot hold."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.discretization.analysis.dual_weighted_residual import products
from femfg.discretization.coupled.equations import Residual
from femfg.discretization.game import Game
from femfg.discretization.lagrange import LagrangeBasis
from femfg.discretization.space import apply
from femfg.mesh.reference import shape_functions
from femfg.result.record import Record, Series


def by_cell(fine: Game, at: Residual, correction: Array, coarse: LagrangeBasis) -> Array:
    """Return the part of each coarse cell. Collective."""
    space, basis = fine.space, fine.space.basis
    nodes = np.empty((coarse.size, coarse.mesh.points.shape[1]))
    nodes[coarse.cell_dofs] = coarse.mesh.map(coarse.element.points)[0]
    down = basis.value_matrix(*basis.locator.locate(nodes, nearest=True))[:, space.owned]
    up = coarse.value_matrix(*coarse.locator.locate(space.nodes, nearest=True))
    # The residual is orthogonal to the coarse space only as a whole, so that part must go.
    correction = correction - apply(up, fine.grid.sum(apply(down, space.export(correction))))
    steps, ends = products(fine, at.loads, correction)
    nodal = np.bincount(space.numbers, steps.sum(axis=0) + ends, basis.size)  # type: ignore[attr-defined]
    shares = fine.grid.sum(nodal) / np.bincount(basis.cell_dofs.ravel())
    centres = basis.mesh.map(basis.element.points.mean(axis=0, keepdims=True))[0][:, 0]
    parents = coarse.locator.locate(centres, nearest=True)[0]
    parts = np.bincount(parents, shares[basis.cell_dofs].sum(axis=1), len(coarse.mesh.cells))
    return np.asarray(abs(parts) / 2)


def by_step(fine: Game, at: Residual) -> Array:
    """Return the part of each coarse step, from the residuals on its two halves. Collective."""
    time, parts = fine.time, np.zeros(fine.time.steps // 2)
    pairs = (at.loads[0, :, 1:], time.value(at.state[1]))
    for residual, weight in (pairs, (at.loads[1, :, :-1], time.density(at.state[0]))):
        loads = residual * time.weights[..., None]
        parts += ((loads[:, 1::2] - loads[:, ::2]) * (weight[:, 1::2] - weight[:, ::2])).sum((0, 2))
    return np.asarray(abs(fine.grid.sum(parts)) / 4)


def error_field(record: Record, cells: Array) -> Series:
    """Return a field that is linear in each cell, from the mean error of the cells at each corner.

    An error for each unit of area would show nothing but the smallest cells.
    """
    basis, mesh = record.basis, record.basis.mesh
    corners, count = mesh.vertices.ravel(), mesh.vertices.shape[1]
    at_corners = np.bincount(corners, cells.repeat(count)) / np.bincount(corners)
    table, values = (
        shape_functions(mesh.cell_type, 1, basis.element.points)[0],
        np.empty(basis.size),
    )
    values[basis.cell_dofs] = np.maximum(at_corners[mesh.vertices] @ table.T, 0)
    return Series.of(record.series["density"].times[:1], values[None, None, record.owned])
