"""Newton's linear systems over all times: by LU where they are small, and by GMRES beyond."""

from __future__ import annotations

import math
import weakref
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.fem.solvers.factors import MUMPS
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc, aij, reraise
from femfg.discretization.interface import SweepFailed
from femfg.discretization.monotone import multigrid
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian

_DIRECT = {1: 2_000_000, 2: 8_000}
"""In each dimension, the unknowns up to which LU is the faster or, in 1D, the surer."""
_FACTORISABLE = 150_000
"""Those up to which it is affordable, if multigrid fails."""
_FILLS = (1, 3)
"""The levels of fill that the smoother tries in turn."""
_GMRES = "-ksp_type gmres -ksp_gmres_restart 60 -ksp_max_it {} -ksp_pc_side right"
_ITERATIONS, _WITH_AUXILIARIES = 30, 60
_RTOL, _USELESS = 0.01, 0.3
"""The relative residual at which GMRES stops, and that over which it has failed."""
_STEP = 1e-7
"""The relative step of a forward difference."""


class NewtonSolver:
    """Solves with the derivative at one state. Its vectors are like `MarkovChain.residuals`.

    When GMRES fails it goes on with a stronger preconditioner.
    """

    def __init__(self, chain: MarkovChain, jacobian: Jacobian) -> None:
        self._chain = chain
        self._jacobian = jacobian
        self._dim = chain.game.grid.mesh.cell_dim
        self.iterations = 0
        """Those of GMRES, so far."""
        self._parts = len(chain.initial)
        self._shape = chain.time.steps, chain.space.size, 2 * self._parts + len(jacobian.smoothed)
        size, wanted = math.prod(self._shape), chain.game.settings.linear_solver
        self._fills: list[int | None] = [*_FILLS, *[None] * (size <= _FACTORISABLE)]
        small = wanted == "auto" and size <= _DIRECT[self._dim]
        if wanted == "direct" or chain.time.steady or small:
            self._fills = [None]
        self._ksp: Any = None
        self._matrix: Any = None

    @cached_property
    def _interpolations(self) -> list[Any]:
        chain, free = self._chain, np.ones(self._shape[1:], dtype=bool)
        free[:, : 2 * self._parts] = np.tile(~chain.exits.mask.T, 2)
        return multigrid.interpolations(chain.space.stiffness, self._dim, chain.time.steps, free)

    def _load_of(self, residual: Array) -> Array:
        load = np.zeros(self._shape)
        load[..., : 2 * self._parts] = np.concatenate(residual[::-1]).transpose(1, 2, 0)
        return np.asarray(load * self._weights).ravel() * self._rows

    def _change_of(self, vector: Any) -> Array:
        fields = (vector.array_r.reshape(self._shape) * self._units).transpose(2, 0, 1)
        return np.array([fields[self._parts : 2 * self._parts], fields[: self._parts]])

    def linearise(self, state: Array, residual: Array) -> None:
        """Take the derivative at a state, which has this residual."""
        chain, scales, batch = self._chain, self._chain.scales, self._chain.batch(state)
        self._state, self._residual = state, residual
        self._regularisation = chain.regularisation
        # In these units all equations and all populations weigh alike in the norm of GMRES.
        smoothed = [abs(batch[each.state]).max() or 1.0 for each in self._jacobian.smoothed]
        self._units = np.r_[scales.slope * scales.length, scales.peak, smoothed]
        self._weights = 1 / (self._units * chain.volumes.mean())
        self._weights[: 2 * self._parts] *= scales.duration
        self._ksp = self._matrix = None  # This frees the old factors first.
        matrix, fields = self._jacobian.whole(state, batch), self._shape[2]
        rows = np.resize(self._weights, matrix.shape[0]).repeat(np.diff(matrix.indptr))
        matrix.data *= rows * self._units[matrix.indices % fields]
        # A few rows with very fast jumps must not be all that GMRES sees.
        self._rows = 1 / np.maximum(abs(matrix.diagonal()), 1)
        matrix.data *= self._rows.repeat(np.diff(matrix.indptr))
        self._matrix = aij(matrix)
        self._set_up()

    def _set_up(self) -> None:
        chain, operator, fill = self._chain, self._matrix, self._fills[0]
        limit = _WITH_AUXILIARIES if self._jacobian.missing else _ITERATIONS
        if self._jacobian.missing:
            # Python's collector cannot see a circle of references that passes through PETSc.
            me = weakref.proxy(self)
            context = SimpleNamespace(mult=lambda _, given, image: me.multiply(given, image))
            operator = PETSc.Mat().createPython(operator.getSizes(), context, comm=MPI.COMM_SELF)
        options = Options("newton", chain.game.settings.petsc_options)
        self._ksp = ksp = options.ksp(MPI.COMM_SELF, operator, self._matrix)
        defaults = MUMPS[1 if chain.time.steady else self._dim]
        if fill is not None and self._interpolations:
            multigrid.configure(ksp.pc, self._interpolations, self._rows)
            defaults = f"{multigrid.OPTIONS} -mg_levels_pc_factor_levels {fill} "
            defaults += _GMRES.format(limit)
        elif self._jacobian.missing:
            defaults += " " + _GMRES.format(limit)
        ksp.setTolerances(rtol=_RTOL, atol=0.0)
        with options.applied(ksp, defaults):
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._load, self._solved = self._matrix.createVecs()

    def multiply(self, given: Any, image: Any) -> None:
        """Add the change through the missing auxiliary unknowns, by a forward difference."""
        chain, state, change = self._chain, self._state, self._change_of(given)
        self._matrix.mult(given, image)
        slopes = abs(chain.space.differences(change[1])).max(axis=(0, 2, 3)) / chain.scales.slope
        step = _STEP / (np.max([abs(change[0]).max(axis=(1, 2)) / chain.scales.peak, slopes]) or 1)
        with chain.regularised(self._regularisation):
            batches, others = (
                {"running": chain.batch(each), "terminal": chain.end_batch(each)}
                for each in (state, chain.moved(state, step * change))
            )
            for when, unknown in self._jacobian.missing:
                batches[when][unknown.state] = others[when][unknown.state]
            state = chain.impose(state.copy(), batches["terminal"])
            moved = chain.residuals(state, batches["running"])
        image.array[:] += self._load_of(moved - self._residual) / step

    def estimate(self, residual: Array) -> Array:
        """Return about the change that removes a residual, from the preconditioner alone."""
        self._load.array[:] = self._load_of(residual)
        try:
            self._ksp.pc.apply(self._load, self._solved)
        except PETSc.Error:
            raise SweepFailed("the linearised system is singular") from None
        return -self._change_of(self._solved)

    def step(self, residual: Array) -> Array:
        """Return the change that removes a residual."""
        while True:
            ksp = self._ksp
            self._load.array[:] = self._load_of(residual)
            try:
                ksp.solve(self._load, self._solved)
            except PETSc.Error as error:
                reraise(error)
            self.iterations += ksp.getIterationNumber() * (ksp.getType() != "preonly")
            reason = ksp.getConvergedReason()
            near = ksp.getResidualNorm() <= _USELESS * self._load.norm()
            if reason > 0 or (reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and near):
                return -self._change_of(self._solved)
            if len(self._fills) == 1:
                raise SweepFailed("Newton's linear system is singular, or GMRES does not solve it")
            del self._fills[0], ksp
            self._set_up()
