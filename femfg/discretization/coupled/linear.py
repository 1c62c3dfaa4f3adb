"""Solving the linearised system: by LU where it is small, and by PETSc's GMRES beyond."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.coupled.equations import TAIL, Residual, residual_at
from femfg.discretization.coupled.jacobian import Jacobian
from femfg.discretization.coupled.size import is_complete
from femfg.discretization.coupled.subspace import Diagonal, Subspace
from femfg.discretization.fem.solvers.factors import Factors
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.discretization.fem.space import FemSpace
from femfg.discretization.game import Game
from femfg.discretization.interface import SweepFailed

_GMRES = "-ksp_type gmres -pc_type none -ksp_gmres_restart 40 -ksp_max_it 40 -ksp_rtol 0.05"
_USELESS = 0.5
"""The relative residual at which GMRES has failed."""
_RELAX = 0.5
"""The damping of the Jacobi smoother."""
_STEP = 1e-7
"""The relative step of a forward difference."""


class Linearisation:
    """Newton's steps near one state. Collective.

    If ``direct``, the Jacobian is factored. Otherwise it is factored on elements of degree 1 with
    the same time steps, and smoothed by solving for each node's q and φ over all times. GMRES on
    differences of the true residual then makes up for that, and for what the matrix leaves out:
    a user's velocity operator, and the parts of a UFL cost that are not local.
    """

    def __init__(
        self, game: Game, at: Residual, direct: bool, alone: bool = False, inertia: float = 0.0
    ) -> None:
        space = game.space
        assert isinstance(space, FemSpace)
        self._game, self._at, self._direct, self.iterations = game, at, direct, 0
        jacobian, self._on = (
            Jacobian(game, at.response, alone, inertia),
            Subspace(space, not direct),
        )
        matrix = jacobian.matrix(self._on)
        self._options = space.petsc_options
        self._factors = Factors(game.comm, matrix, game.grid.dim, self._options)
        if not direct:
            lines = jacobian.matrix(Diagonal(space))
            self._lines = Factors(MPI.COMM_SELF, lines, 1, self._options) if space.size else np.copy
        self._whole = direct and (alone or inertia > 0 or is_complete(game))

    def step(self, residual: Array) -> Array:
        """Return the change of state that removes a residual."""
        return -(self._project(residual) if self._whole else self._gmres(residual))

    def _project(self, residual: Array) -> Array:
        to_nodes, rows = self._on.to_nodes, math.prod(residual.shape[:-1])
        solved = self._factors((residual.reshape(rows, -1) @ to_nodes).ravel())
        return np.asarray(solved.reshape(rows, -1) @ to_nodes.T).reshape(residual.shape)

    def _apply(self, change: Array) -> Array:
        game, at = self._game, self._at
        q, phi, known = (game.largest(abs(part)) for part in (*change, at.state[1]))
        step = _STEP / (np.max([q / game.peaks, phi / (game.value_scales + known)]) or 1)
        return (residual_at(game, at.state + step * change).loads - at.loads) / step

    def _smooth(self, residual: Array) -> Array:
        whole = self._game.space.assemble(residual)
        return _RELAX * self._lines(whole.ravel()).reshape(residual.shape)

    def _precondition(self, residual: Array) -> Array:
        if self._direct:
            return self._project(residual)
        change = self._smooth(residual)
        change += self._project(residual - self._apply(change))
        return change + self._smooth(residual - self._apply(change))

    def _gmres(self, residual: Array) -> Array:
        """Solve the left-preconditioned system, for changes in units of their own scales."""
        game = self._game
        q = abs(self._at.state[0]) + TAIL * game.peaks + game.floor
        action = self._at.actions / game.amounts * game.time.duration / game.time.widths.sum()
        scale = np.sqrt(game.space.lumped / game.amounts * np.array([1 / q, q / action**2]))
        failures: list[BaseException] = []

        def mult(_: Any, given: Any, image: Any) -> None:
            try:
                change = self._apply(given.array_r.reshape(scale.shape) / scale)
                image.array[:] = (self._precondition(change) * scale).ravel()
            except SweepFailed as failure:
                # An exception cannot pass through PETSc, but this ends its iteration.
                failures.append(failure)
                image.set(np.nan)

        sizes = ((scale.size, None),) * 2
        operator = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=mult), comm=game.comm)
        solved, load = operator.createVecs()
        load.array[:] = (self._precondition(residual) * scale).ravel()
        options = Options("gmres", self._options)
        ksp = options.ksp(game.comm, operator)
        ksp.setTolerances(atol=0.0)
        with options.applied(ksp, _GMRES):
            ksp.setUp()
        ksp.solve(load, solved)
        self.iterations += ksp.getIterationNumber()
        change, useful = (
            solved.array / scale.ravel(),
            ksp.getResidualNorm() <= _USELESS * load.norm(),
        )
        for made in (ksp, operator, solved, load):
            made.destroy()
        if failures or not useful:
            raise failures[0] if failures else SweepFailed("GMRES does not solve Newton's step")
        return np.asarray(change).reshape(scale.shape)
