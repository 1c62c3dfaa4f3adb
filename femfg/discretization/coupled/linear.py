"""Solving the linearised system with PETSc: by LU where it is small, and by GMRES beyond."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from femfg.discretization.coupled.size import has_streams
from femfg.arrays import Array
from femfg.discretization.coupled.equations import Balance, balance
from femfg.discretization.coupled.jacobian import Coefficients, jacobian
from femfg.discretization.coupled.subspace import Diagonal, Subspace
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.game import Game
from femfg.discretization.interface import SweepFailed
from femfg.parallel import on_root
from femfg.problem.costs import Functional

_KRYLOV = 60
"""The most GMRES iterations for one step. An inexact step still serves."""
_FORCING = 0.01
"""The relative error of a step from GMRES."""
_RELAX = 0.5
"""The damping of the Jacobi smoother."""
_NUDGE = 1e-7
"""The relative step of a forward difference."""
_DISSECTION, _MINIMUM_DEGREE = 5, 6
"""MUMPS's orderings. METIS halves the work in 2D, and takes longer than the factors in 1D."""


class _Factors:
    """The LU factors, on rank 0, of a matrix whose parts on the ranks add up. Collective."""

    def __init__(self, comm: MPI.Comm, part: sparse.csr_array, wide: bool = False) -> None:
        self._wide = wide
        self._comm, whole = comm, comm.reduce(part) if comm.size > 1 else part
        on_root(comm, lambda: self._factorise(whole))

    def _factorise(self, matrix: Any) -> None:
        matrix.sort_indices()
        indices = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data), comm=PETSc.COMM_SELF)
        self._pc, self._vectors = PETSc.PC().create(PETSc.COMM_SELF), operator.createVecs()
        self._pc.setOperators(operator)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        # Room for delayed pivots, the ordering, and a low threshold that delays few of them.
        factor.setMumpsIcntl(14, 200)
        factor.setMumpsIcntl(7, _DISSECTION if self._wide else _MINIMUM_DEGREE)
        factor.setMumpsCntl(1, 1e-6)
        self._pc.setUp()
        if self._pc.getFailedReason():
            raise SweepFailed("the linearised system is singular, or its factors do not fit")

    def __call__(self, load: Array) -> Array:
        """Solve for the sum of the ranks' loads, which is zero beyond their length."""
        whole: Any = self._comm.reduce(load) if self._comm.size > 1 else load

        def solve() -> Array:
            source, solved = self._vectors
            source.array[: len(whole)] = whole
            self._pc.apply(source, solved)
            return np.array(solved.array[: len(whole)])

        return on_root(self._comm, solve)


class Linearisation:
    """Newton's steps near one state. Collective.

    If ``direct``, the Jacobian is factored. Otherwise it is factored on elements of degree 1 with
    the same time steps, and smoothed by solving for each node's q and φ over all times. GMRES on
    differences of the true residual then makes up for that, and for what the matrix leaves out:
    a user's velocity operator, and the part of a UFL cost that is not local.
    """

    def __init__(self, game: Game, at: Balance, direct: bool) -> None:
        assert isinstance(game.space, FemSpace)
        self._game, self._at, self.iterations = game, at, 0
        coefficients, self._on = Coefficients(game, at.response), Subspace(game.space, not direct)
        self._factors = _Factors(game.comm, jacobian(game, coefficients, self._on, has_streams(game)), game.grid.dim > 1)
        self._lines = None
        if not direct:
            lines = jacobian(game, coefficients, Diagonal(game.space), streams=False)
            self._lines = _Factors(MPI.COMM_SELF, lines) if game.space.size else np.copy
        custom = any(isinstance(term, Functional) for _, term in game.problem.terms())
        self._whole = direct and game.velocity.has_stream and not custom

    def step(self, residual: Array) -> Array:
        """Return the change of state that removes a residual."""
        return -(self._project(residual) if self._whole else self._gmres(residual))

    def _project(self, residual: Array) -> Array:
        to_nodes = self._on.to_nodes
        rows = residual.reshape(np.prod(residual.shape[:-1]), -1)
        solved = self._factors((rows @ to_nodes).ravel())
        return np.asarray(solved.reshape(len(rows), -1) @ to_nodes.T).reshape(residual.shape)

    def _apply(self, change: Array) -> Array:
        game = self._game
        size = max(game.grid.largest(abs(change[0])) / game.peak, game.grid.largest(abs(change[1])) / max(game.diffusion, game.grid.largest(abs(self._at.state[1]))))
        step = _NUDGE / (size or 1)
        return (balance(game, self._at.state + step * change).residual - self._at.residual) / step

    def _precondition(self, residual: Array) -> Array:
        if self._lines is None:
            return self._project(residual)

        def smooth(left: Array) -> Array:
            return _RELAX * self._lines(self._game.space.assemble(left).ravel()).reshape(left.shape)

        change = smooth(residual)
        change += self._project(residual - self._apply(change))
        return change + smooth(residual - self._apply(change))

    def _gmres(self, residual: Array) -> Array:
        """Solve the left-preconditioned system, for changes in units of their own scales."""
        game, outer = self._game, self
        q = abs(self._at.state[0]) + 1e-3 * game.peak
        action = game.diffusion + abs(self._at.cost.control) / game.mass
        scale = np.sqrt(game.space.lumped * np.array([1 / q, q / action**2]))

        class Operator:
            def mult(self, _: Any, given: Any, image: Any) -> None:
                change = given.array_r.reshape(scale.shape) / scale
                image.array[:] = (outer._precondition(outer._apply(change)) * scale).ravel()

        sizes = ((scale.size, None),) * 2
        operator = PETSc.Mat().createPython(sizes, Operator(), comm=game.comm)
        solved, load = operator.createVecs()
        load.array[:] = (self._precondition(residual) * scale).ravel()
        ksp = PETSc.KSP().create(game.comm)
        ksp.setOperators(operator)
        ksp.setType("gmres")
        ksp.setGMRESRestart(_KRYLOV)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=_FORCING, atol=0.0, max_it=_KRYLOV)
        ksp.solve(load, solved)
        self.iterations += ksp.getIterationNumber()
        change = solved.array.reshape(scale.shape) / scale
        for made in (ksp, operator, solved, load):
            made.destroy()
        return np.asarray(change)
