"""A result's fields at the nodes of its elements, as arrays and as DOLFINx functions."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from femfg.arrays import Array
from femfg.discretization.fem.mesh import distribute
from femfg.errors import InputError
from femfg.mesh.chart import Chart
from femfg.result.probe import Probe
from femfg.result.record import Record


def _at_nodes(record: Record, cells: Array) -> Probe:
    reference = record.basis.element.points
    return Probe(record, cells.repeat(len(reference)), np.tile(reference, (len(cells), 1)))


def nodal(record: Record, field: str, times: Array) -> tuple[Array, Array]:
    """Return the places of all nodes, and the field there. Collective.

    A gradient is averaged over the cells that share a node.
    """
    basis, nodes = record.basis, record.basis.cell_dofs.ravel()
    probe = _at_nodes(record, np.arange(len(basis.mesh.cells)))
    _, first, uses = np.unique(nodes, return_index=True, return_counts=True)

    def mean(values: Array) -> Array:
        if values.ndim == 1:
            return np.bincount(nodes, values) / uses
        return np.column_stack([mean(component) for component in values.T])

    values = np.array([mean(probe(field, t)) for t in times.ravel()])
    return basis.mesh.to_places(probe.points[first]), values.reshape(times.shape + values.shape[1:])


class Functions:
    """Makes DOLFINx functions that share one mesh, so that a form can join them. Collective."""

    def __init__(self, record: Record) -> None:
        mesh = record.basis.mesh
        if mesh.projection is not None and not Chart(mesh).degrees:
            raise InputError("a mesh round a pole has no DOLFINx mesh in degrees; use nodal")
        drawn = dataclasses.replace(mesh, points=mesh.to_places(mesh.points), projection=None)
        self._mesh, cells = distribute(drawn, record.comm)
        self._basis, self._probe = record.basis, _at_nodes(record, cells)

    @cached_property
    def _scalars(self) -> Any:
        return dolfinx.fem.functionspace(self._mesh, basix.ufl.wrap_element(self._basis.element))

    @cached_property
    def _vectors(self) -> Any:
        """Gradients jump between cells."""
        mesh, variant = self._basis.mesh, self._basis.element.lagrange_variant
        element = basix.ufl.element(
            "P", mesh.cell_type, self._basis.degree, variant, discontinuous=True, shape=(mesh.dim,)
        )
        return dolfinx.fem.functionspace(self._mesh, element)

    def __call__(self, field: str, t: float) -> dolfinx.fem.Function:
        values = self._probe(field, t)
        space = self._scalars if values.ndim == 1 else self._vectors
        function = dolfinx.fem.Function(space, name=field)
        function.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list.ravel()] = values
        function.x.scatter_forward()
        return function
