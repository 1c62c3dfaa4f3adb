"""A result's fields as DOLFINx functions. Importing this loads DOLFINx."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx

from femfg.discretization.fem.mesh import distribute
from femfg.errors import InputError
from femfg.mesh.chart import Chart
from femfg.result.nodal import at_nodes
from femfg.result.record import Record


class Functions:
    """Makes DOLFINx functions that share one mesh, so that a form can join them. Collective."""

    def __init__(self, record: Record) -> None:
        mesh = record.basis.mesh
        if mesh.projection is not None and not Chart(mesh).degrees:
            raise InputError("a mesh round a pole has no DOLFINx mesh in degrees; use nodal")
        drawn = dataclasses.replace(mesh, points=mesh.to_places(mesh.points), projection=None)
        self._mesh, cells = distribute(drawn, record.comm)
        self._basis, self._probe = record.basis, at_nodes(record, cells)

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
