"""The choice of a linear solver for each symmetric matrix of a finite element space."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers import cholesky, krylov, tensor
from femfg.discretization.fem.solvers.direct import Substructures, elimination_order
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.multigrid import multigrid
from femfg.discretization.fem.solvers.options import Options, start_log
from femfg.discretization.fem.solvers.preonly import PreonlySolver, Workspace
from femfg.discretization.space import LinearSolver
from femfg.problem.domain import Box, Domain
from femfg.problem.grid import Grid
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)
DIRECT_NODES_PER_RANK = 2_000_000
"""Above this, the factors outgrow memory and multigrid takes over."""
DIRECT_INTERFACE = 4000
"""The most shared nodes whose dense Schur complement every rank can afford."""
INEXACT_NODES = 30_000
"""From so many nodes on, a factor outgrows the cache, and inexact solves pay."""
_SINGLE = 1e5
"""The condition number up to which a factor in single precision solves to a percent."""
_SHARE, _LOOSEST = 1e-3, 1e-6
"""Multigrid finds a stream function to this share of the game's tolerance, and at least so well."""


class SolverFactory:
    """Makes the KSPs of one space. Collective.

    ``cells`` lists the nodes of this rank's cells, in their ``element``'s order. ``nodes`` and
    ``numbers`` hold each node's coordinates and global number.
    """

    def __init__(
        self,
        domain: Domain,
        settings: Settings,
        grid: Grid,
        layout: Layout,
        element: Any,
        cells: Array,
        nodes: Array,
        numbers: Array,
        mass: sparse.csr_array,
    ) -> None:
        comm = layout.comm
        start_log(settings.petsc_options, comm)
        self._settings = settings
        self._grid = grid
        self._layout = layout
        self._element = element
        self._cells = cells
        self._mass = mass
        self._work = Workspace(layout)
        self._shared = np.flatnonzero(layout.assemble(np.ones(layout.size)) > 1)
        interface = np.unique(np.concatenate(comm.allgather(numbers[self._shared])))
        self._places = np.searchsorted(interface, numbers[self._shared])
        self._interface = len(interface)
        self._dofs = comm.allreduce(layout.owned)
        self._tensor = None
        if settings.linear_solver == "auto" and tensor.suits(domain, settings.degree, comm.size):
            assert isinstance(domain, Box)
            self._tensor = tensor.TensorSolvers(domain, settings.degree, nodes, comm)

    def _options(self, name: str) -> Options:
        return Options(name, self._settings.petsc_options)

    def on_box(self, name: str) -> bool:
        """Tell whether the solver of this name is the box's, which has nothing to factor."""
        return self._tensor is not None and not self._options(name).choices

    @property
    def inexact_solves(self) -> bool:
        """See `femfg.discretization.space.Space`."""
        iterative = (
            self._settings.linear_solver == "multigrid" or self._options("diffusion").choices
        )
        return not self.on_box("diffusion") and bool(iterative or self._dofs >= INEXACT_NODES)

    def box_solver(
        self, name: str, shift: float, product: Callable[[Array], Array]
    ) -> LinearSolver:
        """Return the box's inverse of M + shift K, whose ``product`` is given."""
        assert self._tensor is not None
        inverse = self._tensor.solver(shift)
        description = f"fast diagonalisation of M + {shift:.6g} K on a box"
        return PreonlySolver(self._work, self._options(name), inverse, product, description)

    def box_stream_solver(
        self, radius: float | None, product: Callable[[Array], Array]
    ) -> LinearSolver:
        """Return the box's inverse of K + M/radius², whose ``product`` is given."""
        assert self._tensor is not None
        options, box = self._options("stream"), self._tensor
        volumes = self._mass.sum(axis=1)

        def solvable(load: Array) -> Array:
            """Take out the load on the walls, or on a torus the mean, as the solver does."""
            if box.closed:
                return load - self._grid.sum(load.sum(axis=-1))[..., None] * shares
            return load * box.free

        shares = volumes / self._grid.sum(volumes.sum())
        description = "fast diagonalisation of the stream function's operator on a box"
        solver = PreonlySolver(
            self._work,
            options,
            box.stream_solver(radius),
            lambda x: solvable(product(x)),
            description,
        )
        return (lambda load: solver(solvable(load))) if options.shows_residuals else solver

    def solver(self, name: str, matrix: sparse.csr_array, inexact: bool = False) -> LinearSolver:
        """Return the inverse of the sum of the ranks' parts of a positive definite matrix."""
        options, kind = self._options(name), self._settings.linear_solver
        fits = self._dofs <= DIRECT_NODES_PER_RANK * self._layout.comm.size
        if kind == "auto" and fits and self._interface <= DIRECT_INTERFACE and not options.choices:
            kind = "direct"
        solver = None if kind == "direct" else self._multigrid(name, matrix, options, inexact)
        if solver is None and not options.choices and self._substructures is not None:
            stiffness = 4 * self._grid.largest(matrix.diagonal() / self._mass.diagonal())
            single = inexact and stiffness < _SINGLE
            inverse = self._substructures.solver(matrix, single)
            description = f"sparse Cholesky factors in {'single' if single else 'double'} precision"
            own = PreonlySolver(self._work, options, inverse, matrix.dot, description)
            return self._conserving(own, matrix) if single else own
        solver = solver or krylov.mumps(self._layout, matrix, options, inexact)
        return solver if name == "stream" else self._conserving(solver, matrix)

    def _multigrid(
        self, name: str, matrix: sparse.csr_array, options: Options, inexact: bool
    ) -> LinearSolver | None:
        tolerance = krylov.INEXACT if inexact else krylov.EXACT
        if name == "stream":
            tolerance = max(min(_SHARE * self._settings.tolerance, _LOOSEST), krylov.EXACT)
        solver = multigrid(self._layout, self._element, self._cells, matrix, options, tolerance)
        if solver is None:
            logger.info("multigrid converges slowly for the %s matrix, so it is factored", name)
        return solver

    @cached_property
    def _substructures(self) -> Substructures | None:
        """The maker of Cholesky factors, unless the ranks share too much or cannot compile it."""
        if self._interface > DIRECT_INTERFACE or self._grid.sum(cholesky.compiled() is None):
            return None
        order = elimination_order(self._element, self._cells, self._layout.size, self._shared)
        return Substructures(self._layout.comm, order, self._places, self._interface)

    def _conserving(self, solve: LinearSolver, matrix: sparse.csr_array) -> LinearSolver:
        """Add the constant to each solution that makes its residual sum to zero."""
        grid, sums = self._grid, matrix @ np.ones(matrix.shape[0])
        total = grid.sum(sums.sum())

        def corrected(load: Array) -> Array:
            solved = solve(load)
            solved += grid.sum(np.array(load.sum(axis=-1) - solved @ sums)[..., None]) / total
            return solved

        return corrected
