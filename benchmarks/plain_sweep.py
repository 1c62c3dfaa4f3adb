"""A sweep as one would first write it in DOLFINx: assemble and factor at every step."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
import weak_forms as forms
from dolfinx.fem import petsc
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.discretization.fem.compile import compile_form
from femfg.discretization.game import Game
from femfg.discretization.interface import Response


class PlainSweep:
    """The UFL forms of one population, by Newton's method and MUMPS, on one rank.

    It is given the flow and the prices, and warm starts. Pricing its result is not included.
    """

    def __init__(self, game: Game) -> None:
        self._game, space = game, game.space
        self._unknown, self._known, self._psi, self._other = (
            dolfinx.fem.Function(space.functions) for _ in range(4)
        )
        self._h = dolfinx.fem.Constant(space.dolfinx_mesh, 0.0)
        d = dolfinx.fem.Constant(space.dolfinx_mesh, game.diffusion)
        v, u = ufl.TestFunction(space.functions), forms.velocity(self._psi)
        shared = (self._h, d, v, space.dx)
        self._backward = self._newton(
            forms.backward(self._unknown, self._known, u, self._other, *shared)
        )
        self._forward = self._newton(
            forms.forward(self._unknown, self._known, u + ufl.grad(self._other), *shared)
        )

    def _newton(self, residual: Any) -> Any:
        jacobian = compile_form(ufl.derivative(residual, self._unknown), MPI.COMM_WORLD)
        compiled, matrix = compile_form(residual, MPI.COMM_WORLD), petsc.create_matrix(jacobian)
        solver = PETSc.KSP().create(MPI.COMM_WORLD)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorSolverType("mumps")
        step = matrix.createVecRight()

        def iterate() -> None:
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, jacobian)
            matrix.assemble()
            solver.solve(petsc.assemble_vector(compiled), step)
            self._unknown.x.array[:] -= step.array

        return iterate

    def __call__(self, guess: Response, prices: Array) -> Array:
        """Return the density. One Newton step is enough from a warm start."""
        time, frozen = self._game.time, guess.frozen
        value, density = guess.value[0].copy(), guess.density[0].copy()
        middles = time.value(guess.value)[0]
        for step in reversed(range(time.steps)):
            self._set(step, middles[step], value[step + 1], prices[step], frozen)
            self._backward()
            value[step] = 2 * self._unknown.x.array - value[step + 1]
        for step in range(time.steps):
            self._set(step, density[step], density[step], value[step : step + 2].mean(0), frozen)
            self._forward()
            density[step + 1] = 2 * self._unknown.x.array - density[step]
        return np.asarray(density)

    def _set(self, step: int, start: Array, known: Array, other: Array, frozen: Any) -> None:
        self._h.value = self._game.time.widths[step] / 2
        self._unknown.x.array[:], self._known.x.array[:] = start, known
        self._psi.x.array[:], self._other.x.array[:] = frozen.flow[step], other
