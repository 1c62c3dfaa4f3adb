"""PETSc's conjugate gradients around the V-cycle, with no more cycles than each solve needs."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers import krylov
from femfg.discretization.fem.solvers.multigrid.cycle import Cycle
from femfg.discretization.fem.solvers.multigrid.history import History
from femfg.discretization.fem.solvers.multigrid.levels import Levels
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.problem.settings import Settings

_DEFAULTS = f"{krylov.GAMG} -pc_gamg_aggressive_coarsening 0"
_OTHER_SOLVER = re.compile(
    r"(?<!\S)-(?!pc_gamg_|pc_mg_|mg_|ksp_(max_it|monitor|converged|view\b))[a-z]", re.I
)
"""An option that neither tunes GAMG nor watches the iteration may need the whole matrix."""
_TRIAL = 1e-8
"""The tolerance of a first solve, of noise. It is tight enough to find a few bad cells."""
_FAIR = 0.4
"""A cycle that finds this share of any error changes a guess by about as much as it is wrong."""
_SHARE, _LOOSEST = 1e-3, 1e-6
"""A stream function is solved to this share of the game's tolerance, and at least this well."""


class _Shell:
    """A symmetric map of the owned values, as PETSc calls a matrix or a preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._function(x.array_r)

    apply = mult


def multigrid(
    levels: Levels, matrix: sparse.csr_array, settings: Settings, stream: bool
) -> krylov.KrylovSolver:
    """Return the solver of a matrix. Collective.

    PETSc gets the whole matrix if the options ask for another method, or if the cycle fails.
    """
    if not _OTHER_SOLVER.search(settings.petsc_options):
        solver = MultigridSolver(levels, matrix, settings, stream)
        if solver.works:
            return solver
    return krylov.assembled(levels.fine, matrix, krylov.GAMG, settings.petsc_options)


class MultigridSolver(krylov.KrylovSolver):
    """One cycle is a rough solve, wherever a trial shows that to be enough. Collective.

    The solves for a ``stream`` function start from the earlier ones, and follow the game's
    tolerance. Errors are measured in the energy, there that of the velocity.
    """

    def __init__(
        self, levels: Levels, matrix: sparse.csr_array, settings: Settings, stream: bool
    ) -> None:
        fine, comm, options = levels.fine, levels.fine.comm, settings.petsc_options
        product = _Shell(lambda x: fine.collect(matrix @ fine.spread(x)))
        operator = PETSc.Mat().createPython((fine.sizes, fine.sizes), product, comm)
        ksp = PETSc.KSP().create(comm)
        with krylov.prefixed(comm, _DEFAULTS, options) as prefix:
            self._cycle = Cycle(levels, matrix, prefix, bool(options))
            ksp.setOptionsPrefix(prefix)
            ksp.setFromOptions()
        ksp.setPC(PETSc.PC().createPython(_Shell(self._cycle), comm))
        ksp.setOperators(operator)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        super().__init__(fine, ksp)
        self._matrix = matrix
        self._history = History(comm, matrix) if stream else None
        self._tolerance = max(min(_SHARE * settings.tolerance, _LOOSEST), krylov.TIGHT)
        self.works, self._fair = self._try()

    def _try(self) -> tuple[bool, bool]:
        """Tell whether the iteration converges, and whether a single cycle is `_FAIR`."""
        layout, ksp = self._layout, self._ksp
        noise = layout.spread(np.random.default_rng(layout.comm.rank).normal(size=layout.owned))
        self._load.array[:] = layout.collect(self._matrix @ noise)
        ksp.setTolerances(rtol=_TRIAL, atol=0.0)
        ksp.setComputeSingularValues(True)
        ksp.solve(self._load, self._solved)
        most, least = ksp.computeExtremeSingularValues()
        return ksp.getConvergedReason() > 0, layout.comm.bcast(least >= _FAIR and most <= 2 - _FAIR)

    def _improve(self, residual: Array) -> Array:
        if not self._fair:
            return super()._improve(residual)
        return self._layout.spread(self._cycle(self._layout.collect(residual)))

    def _solve(self, load: Array) -> Array:
        if self._history is None:
            return super()._solve(load)
        guess, size = self._history.guess(load)
        self._ksp.setTolerances(atol=self._tolerance * size)
        correction = self._iterate(load - self._matrix @ guess, self._tolerance)
        if self._ksp.getIterationNumber():
            self._history.learn(correction)
        return guess + correction
