"""femfg's own direct solvers as KSPs: PREONLY, with the solver as a Python preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.fem.solvers.cholesky import LANES
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc, reraise

type Inverse = Callable[[Array, Array], None]
"""Solves for up to `LANES` contiguous rows of loads, into its second argument. Collective."""


class Workspace:
    """The memory of PETSc's right-hand sides and solutions, which a space's solvers share.

    A vector has all of a rank's nodes, so a load needs no sum over the ranks before its solve.
    """

    def __init__(self, layout: Layout) -> None:
        comm = layout.comm
        self.layout = layout
        self.sizes = (layout.size, comm.allreduce(layout.size))
        memory = np.zeros((2, LANES, layout.size))
        self.arrays = {n: tuple(memory[:, :n]) for n in range(1, LANES + 1)}
        """The first n loads and solutions, which ``matrices`` and ``vectors`` share."""
        self.matrices = {
            n: [PETSc.Mat().createDense((self.sizes, n), None, rows.T, comm) for rows in pair]
            for n, pair in self.arrays.items()
        }
        self.vectors = [PETSc.Vec().createWithArray(a[0], self.sizes, comm=comm) for a in memory]


class Preconditioner:
    """Applies an inverse to the workspace's ``arrays``, which hold all that PREONLY hands it."""

    arrays: tuple[Array, ...]

    def __init__(self, inverse: Inverse, description: str) -> None:
        self._inverse = inverse
        self._description = description

    def apply(self, pc: Any, loads: Any, solutions: Any) -> None:
        self._inverse(*self.arrays)

    matApply = apply

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  {self._description}\n")


class Operator:
    """The matrix, from each rank's part of its product. Only the monitors need it."""

    def __init__(self, layout: Layout, product: Callable[[Array], Array] | None) -> None:
        self._layout = layout
        self.product = product

    def summed(self, load: Array) -> Array:
        """Return the same load, with each node's sum on its owner. Collective."""
        return np.pad(self._layout.collect(load), (0, self._layout.size - self._layout.owned))

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        assert self.product is not None
        y.array_w[:] = self.summed(self.product(x.array_r))


class PreonlySolver:
    """Solves for loads in the last axis, up to `LANES` at once. Collective.

    ``product`` applies this rank's part of the matrix that ``inverse`` inverts.
    """

    def __init__(
        self,
        work: Workspace,
        options: Options,
        inverse: Inverse,
        product: Callable[[Array], Array],
        description: str,
    ) -> None:
        comm = work.layout.comm
        self._work = work
        self._pc = Preconditioner(inverse, description)
        # KSPMatSolve has a third of the overhead, but monitors and logs know KSPSolve better.
        self._watched = bool(options.reports) or PETSc.Log.isActive()
        # Otherwise the matrix need not be kept.
        self._operator = Operator(work.layout, product if options.shows_residuals else None)
        matrix = PETSc.Mat().createPython((work.sizes,) * 2, self._operator, comm)
        self.ksp = options.ksp(comm, matrix.setUp())
        self.ksp.setType("preonly")
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._pc)
        with options.applied(self.ksp, ""):
            self.ksp.setUp()

    def __call__(self, load: Array) -> Array:
        shape, work = load.shape, self._work
        count = math.prod(shape[:-1])
        if not 0 < count <= LANES:
            rows, solved = load.reshape(count, shape[-1]), np.empty((count, shape[-1]))
            for first in range(0, count, LANES):
                solved[first : first + LANES] = self(rows[first : first + LANES])
            return solved.reshape(shape)
        loads, solutions = self._pc.arrays = work.arrays[count]
        loads[:] = load if count == 1 else load.reshape(loads.shape)
        try:
            if count == 1 and self._watched:
                if self._operator.product is not None:
                    loads[0] = self._operator.summed(loads[0])
                work.vectors[0].stateIncrease()  # PETSc would remember the last load's norm.
                self.ksp.solve(*work.vectors)
            else:
                self.ksp.matSolve(*work.matrices[count])
        except PETSc.Error as error:
            reraise(error)
        return solutions.reshape(shape).copy()
