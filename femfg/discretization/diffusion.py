"""The diffusion of each population, and the matrices M + aK that precondition a time step."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.doors import Doors, apply
from femfg.discretization.samples import Samples
from femfg.discretization.space import LinearSolver, Space
from femfg.problem.fields.plain import Field
from femfg.problem.problem import Problem

if TYPE_CHECKING:
    from femfg.discretization.fem.space import FemSpace

_MOST_NODES = 500_000
"""The most whose LU factors one rank can afford."""
_LOOKS = 5
"""The times at which a D that changes is sampled for its greatest value."""


class Diffusion:
    """K stands for −∇·(D∇) under the exits' conditions. Collective.

    If ``plain``, each D is a number and there are no exits. Then K is exactly that, and a stepper
    needs no more. Otherwise K has the greatest D of each place, or on a Fourier grid of all places.
    """

    def __init__(self, problem: Problem, space: Space, doors: Doors, samples: Samples) -> None:
        self._space, self.doors, self._samples = space, doors, samples
        self._fields = [crowd.diffusion for crowd in problem.crowds]
        self._count, grid = len(problem.parts), space.grid
        self.plain = not doors.exits and not any(isinstance(d, Field) for d in self._fields)
        self._uniform = self.plain and len(set(self._fields)) == 1
        times = np.linspace(problem.start, problem.end, _LOOKS)
        values = samples.each(self._fields, times).max(axis=1)
        self._profiles = values + np.zeros((self._count, len(grid.weights)))
        self._tops = [grid.largest(profile) for profile in self._profiles]
        self.typical = self._tops[0]
        if not self._uniform:
            volume = grid.integrate(np.ones(len(grid.weights)))
            self.typical = float(np.exp(grid.integrate(np.log(self._profiles)).mean() / volume))

    def at(self, times: Array) -> Array | float:
        """Return D, which broadcasts to (populations, times, points)."""
        return self.typical if self._uniform else self._samples.each(self._fields, times)

    @cached_property
    def matrices(self) -> list[sparse.csr_array] | None:
        """This rank's part of each population's K, if the space has matrices."""
        if self._space.grid.cells is None:
            return None
        space: FemSpace = self._space  # type: ignore[assignment]
        if self.plain:
            return [top * space.stiffness for top in self._tops]
        matrices, tables = [], space.tables[1:]
        for row, profile in enumerate(self._profiles):
            weights = sparse.diags_array(profile * space.grid.weights)
            forms = [table.T @ weights @ table for table in self.doors.lifted(row, tables)]
            matrices.append(sparse.csr_array(sum(forms[1:], forms[0])))
        del space.tables  # They are large, and only a step that fails needs them again.
        return matrices

    @cached_property
    def factors_any(self) -> bool:
        """Whether a matrix that is not symmetric can be factored too."""
        if self.matrices is None or self._space.dofs > _MOST_NODES:
            return False
        from femfg.discretization.fem.solvers.petsc import PETSc  # The other backend lacks it.

        return bool(PETSc.Sys.hasExternalPackage("mumps"))

    @cached_property
    def stiffest(self) -> float:
        """An estimate of the largest eigenvalue of K, or infinity if a solver costs nothing."""
        if self.plain or self.matrices is None:
            return self._space.stiffest * max(self._tops)
        diagonal = self._space.mass.diagonal()  # type: ignore[attr-defined]
        return 4 * max(self._space.grid.largest(k.diagonal() / diagonal) for k in self.matrices)

    def apply(self, x: Array, factor: float = 1.0, mass: float = 0.0) -> Array:
        """Return the load (``factor`` K + ``mass`` M) x."""
        if self._uniform or not factor:
            return self._space.form(x, mass, factor * self.typical)
        if self.plain or self.matrices is None:
            load = self._space.form(x * np.array(self._tops)[:, None, None], 0.0, factor)
        else:
            load = factor * np.array([apply(*pair) for pair in zip(self.matrices, x, strict=True)])
        return load + self._space.form(x, mass) if mass else load

    def solver(self, shift: float, rough: bool = False) -> LinearSolver:
        """Return the inverse of M + shift K, as `Space.solver` does."""
        if self._uniform:
            return self._space.solver(shift * self.typical, rough)
        if self.plain or self.matrices is None:
            solvers = [self._space.solver(shift * top, rough) for top in self._tops]
        else:
            space: FemSpace = self._space  # type: ignore[assignment]
            solvers = [space.factorise(space.mass + shift * k, True, rough) for k in self.matrices]
        return lambda load: np.array([s(row) for s, row in zip(solvers, load, strict=True)])
