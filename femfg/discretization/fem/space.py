"""The finite element space, with its matrices and its solvers."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem import forms
from femfg.discretization.fem.compile import compile_form
from femfg.discretization.fem.compiled import best_kernels
from femfg.discretization.fem.mesh import distribute
from femfg.discretization.fem.solvers.factory import SolverFactory
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.stream import StreamFunction
from femfg.discretization.lagrange import LagrangeBasis, lagrange_element
from femfg.discretization.space import LinearSolver, StreamSolver
from femfg.mesh import MeshData
from femfg.mesh.reference import quadrature
from femfg.problem.domain import Domain
from femfg.problem.grid import Grid
from femfg.problem.settings import Settings


class FemSpace:
    """Continuous Lagrange elements on a mesh that is spread over ``comm``. Collective.

    It follows `femfg.discretization.space.Space`.
    """

    def __init__(self, domain: Domain, settings: Settings, comm: MPI.Comm) -> None:
        self._settings, degree, mesh = settings, settings.degree, domain.data
        self.dolfinx_mesh, cells = distribute(mesh, comm)
        element = lagrange_element(mesh.cell_type, degree)
        self.functions = dolfinx.fem.functionspace(
            self.dolfinx_mesh, basix.ufl.wrap_element(element)
        )
        self.rule_degree = forms.quadrature_degree(mesh.cell_type, degree)
        self.dx = ufl.dx(self.dolfinx_mesh, metadata={"quadrature_degree": self.rule_degree})
        self.grid = Grid.on_cells(mesh, comm, cells, quadrature(mesh.cell_type, self.rule_degree))
        self._index_map, dofmap = self.functions.dofmap.index_map, self.functions.dofmap.list
        self.size = int(self._index_map.size_local + self._index_map.num_ghosts)
        self.dofs = int(self._index_map.size_global)
        self.nodes = np.empty((self.size, mesh.dim))
        self.nodes[dofmap] = mesh.map(element.points, cells)[0]
        self.basis, self.numbers = self._number(mesh, cells, dofmap)
        """The basis, and the number in it of each of this rank's nodes."""
        self.owned = self.numbers[: self._index_map.size_local]

        assert self.grid.reference is not None
        jacobian = mesh.map(self.grid.reference, cells)[1]
        self.spacing = np.linalg.norm(jacobian, axis=-2).reshape(-1, mesh.cell_dim).T / degree
        kernels = best_kernels(self.grid, element, dofmap, self.size, jacobian)
        self.values, self.gradients, self.load = kernels.values, kernels.gradients, kernels.load
        self.form = kernels.form

        layout = Layout(comm, self._index_map)
        self.assemble = layout.assemble
        self.mass, self.stiffness = self._matrices()
        diagonal = self.mass.diagonal()
        self.lumped = diagonal * (mesh.measure / self.grid.sum(diagonal.sum()))
        self.petsc_options = settings.petsc_options
        self._solvers = SolverFactory(
            domain,
            settings,
            self.grid,
            layout,
            element,
            dofmap,
            self.nodes,
            self.numbers,
            self.mass,
        )
        self.stiffest = 4 * self.grid.largest(self.stiffness.diagonal() / diagonal)
        if self._solvers.on_box("diffusion"):
            self.stiffest = np.inf
        self.inexact_solves = self._solvers.inexact_solves

    def _number(self, mesh: MeshData, cells: Array, dofmap: Array) -> tuple[LagrangeBasis, Array]:
        """Number the nodes as the cells of the input mesh first meet them."""
        numbers = self._index_map.local_to_global(np.arange(self.size, dtype=np.int32))
        table = np.empty((len(mesh.cells), dofmap.shape[1]), dtype=np.int64)
        for rows, entries in self.grid.comm.allgather((cells, numbers[dofmap])):
            table[rows] = entries
        renumber = np.argsort(np.argsort(np.unique(table, return_index=True)[1]))
        return LagrangeBasis(mesh, self._settings.degree, renumber[table]), renumber[numbers]

    def _matrices(self) -> list[sparse.csr_array]:
        """Return this rank's parts of the mass and stiffness matrices."""
        q, v = ufl.TrialFunction(self.functions), ufl.TestFunction(self.functions)
        x = self.dolfinx_mesh.geometry.x
        true = x.copy()
        # Each cell has its own nodes. At the origin, a far mesh loses no digits in its Jacobian.
        by_cell = x.reshape(-1, self.grid.mesh.cells.shape[1], 3)
        by_cell -= by_cell[:, :1].copy()
        matrices = []
        for form in (forms.mass, forms.stiffness):
            part = dolfinx.fem.assemble_matrix(compile_form(form(q, v, self.dx), self.grid.comm))
            csr = (part.data.copy(), part.indices.copy(), part.indptr.astype(np.int32))
            width = max(self.size, int(part.indices.max(initial=0)) + 1)
            matrices.append(sparse.csr_array(csr, shape=(self.size, width))[:, : self.size])
        x[:] = true
        return matrices

    def load_on(self, grid: Grid, scalar: Array) -> Array:
        """Return the load of values on another grid over the same cells."""
        table = self.basis.element.tabulate(0, grid.reference)[0, :, :, 0]
        local = (scalar * grid.weights).reshape(len(scalar), -1, len(table)) @ table
        dofs = self.functions.dofmap.list.ravel()
        return np.array([np.bincount(dofs, row.ravel(), self.size) for row in local])

    @cached_property
    def tables(self) -> list[sparse.csr_array]:
        """`values`, and then each axis of `gradients`, as matrices."""
        cells, reference = np.asarray(self.grid.cells), np.asarray(self.grid.reference)
        where = (cells.repeat(len(reference)), np.tile(reference, (len(cells), 1)))
        tables = [self.basis.value_matrix(*where), *self.basis.gradient_matrices(*where)]
        return [table[:, self.numbers] for table in tables]

    def export(self, coefficients: Array) -> Array:
        return coefficients[..., : len(self.owned)]

    def solver(self, shift: float, inexact: bool = False) -> LinearSolver:
        name = "diffusion" if shift else "mass"
        if self._solvers.on_box(name):
            return self._solvers.box_solver(name, shift, lambda x: self.form(x, 1.0, shift))
        return self._solvers.solver(name, self.mass + shift * self.stiffness, inexact)

    def factorise(
        self, matrix: Any, keep_mass: bool = False, inexact: bool = False
    ) -> LinearSolver:
        """Return the inverse of a matrix. One with no mass to keep is a stream function's."""
        return self._solvers.solver("diffusion" if keep_mass else "stream", matrix, inexact)

    def stream_solver(self, radius: float | None) -> StreamSolver:
        if self._solvers.on_box("stream"):
            screening = 0.0 if radius is None else radius**-2.0
            solve = self._solvers.box_stream_solver(radius, lambda x: self.form(x, screening, 1.0))
            return lambda load, _: solve(load)
        mesh, dofs = self.grid.mesh, self.basis.cell_dofs
        piece = np.empty(self.basis.size, dtype=int)
        piece[dofs] = mesh.pieces[:, None]
        outer = np.zeros(self.size, dtype=bool)
        closed = dict.fromkeys(range(mesh.pieces.max() + 1))
        islands, homes = [], []
        for wall in mesh.walls:
            home = mesh.pieces[wall.facets[0, 0]]
            if wall.island:
                islands.append(self._on_wall(wall.facets))
                homes.append(home)
            else:
                outer |= self._on_wall(wall.facets)
                closed.pop(home, None)
        for bare in [number for number in closed if number not in homes]:
            islands.append(self.numbers == np.argmax(piece == bare))
            homes.append(bare)
        numbers = np.array(list(closed), dtype=int)[:, None]
        return StreamFunction(
            self.grid,
            self.stiffness if radius is None else self.stiffness + self.mass / radius**2,
            self.load(np.ones(len(self.grid.weights))),
            outer,
            np.array(islands, dtype=bool).reshape(len(islands), self.size),
            (numbers == piece[self.numbers], numbers == np.array(homes, dtype=int)),
            radius is not None,
            self.factorise,
        )

    def _on_wall(self, facets: Array) -> Array:
        on_facet = np.array(self.basis.element.entity_closure_dofs[self.grid.mesh.cell_dim - 1])
        return np.isin(self.numbers, self.basis.cell_dofs[facets[:, :1], on_facet[facets[:, 1]]])
