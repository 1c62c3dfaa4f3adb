"""The diffusion of each population, and the matrices M + aK that precondition a time step."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.boundaries import BoundaryConditions
from femfg.discretization.space import LinearSolver, Space, apply

if TYPE_CHECKING:
    from femfg.discretization.fem.space import FemSpace

_MOST_NODES = 500_000
"""The most whose LU factors one rank can afford."""


class DiffusionOperator:
    """K stands for −∇·(D∇) under the exits' conditions. Collective.

    If ``plain``, each D is a number and there are no exits. Then K is exactly that, and a stepper
    needs no more. Otherwise K has the ``profiles``, which are each part's greatest D at each
    point, or on a Fourier grid the greatest of all.
    """

    def __init__(
        self, space: Space, boundaries: BoundaryConditions, profiles: Array, plain: bool
    ) -> None:
        grid = space.grid
        self._space = space
        self._profiles = profiles
        self.boundaries = boundaries
        self.plain = plain
        self._tops = [grid.largest(profile) for profile in profiles]
        self._uniform = plain and len(set(self._tops)) == 1
        self.typical = self._tops[0]
        self.typicals = np.array(self._tops)
        """A typical D of each part."""
        if not self._uniform:
            volume = grid.integrate(np.ones(len(grid.weights)))
            with np.errstate(divide="ignore"):
                logarithms = grid.integrate(np.log(profiles)) / volume
            self.typical = float(np.exp(logarithms.mean()))
            self.typicals = np.exp(logarithms)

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
            forms = [table.T @ weights @ table for table in self.boundaries.lifted(row, tables)]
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
            return self._space.stiffest * max(self._tops) if any(self._tops) else 0.0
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

    def solver(self, shift: float, inexact: bool = False) -> LinearSolver:
        """Return the inverse of M + shift K, as `Space.solver` does."""
        if self._uniform:
            return self._space.solver(shift * self.typical, inexact)
        if self.plain or self.matrices is None:
            solvers = [self._space.solver(shift * top, inexact) for top in self._tops]
        else:
            space: FemSpace = self._space  # type: ignore[assignment]
            solvers = [
                space.factorise(space.mass + shift * k, True, inexact) for k in self.matrices
            ]
        return lambda load: np.array([s(row) for s, row in zip(solvers, load, strict=True)])
