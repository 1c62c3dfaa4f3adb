"""The work of factoring the linearised system, which decides how its steps are solved."""

from __future__ import annotations

import numpy as np

from femfg.discretization.coupled.jacobian import coefficients
from femfg.discretization.game import Game

_DIRECT, _COARSE = 2e11, 5e12
"""The most operations for the factors of the whole system, and for those of its coarse level.
They take seconds and minutes on one core."""
_LINE = 600_000
"""The nodes × steps up to which a line is factored whole, as its coarse level saves little."""


def is_complete(game: Game) -> bool:
    """Tell whether the matrix is the whole derivative."""
    return all(each.complete for each in coefficients(game).values())


def operations(game: Game, nodes: int) -> float:
    """Return about the work of an LU in nested dissection, fitted to MUMPS's own count."""
    steps, fields = game.time.steps, 2 * len(game.initial)
    auxiliary = sum(u.kind != "constant" for u in coefficients(game)["running"].auxiliaries)
    across_time = fields * nodes
    across_space = (fields + auxiliary) * steps * nodes ** (1 - 1 / game.grid.mesh.cell_dim)
    narrow, wide = sorted((across_time, across_space))
    return float(60 * wide * narrow**2)


def linear_method(game: Game) -> str | None:
    """Return "direct", "krylov", or None if neither can be had."""
    if game.settings.backend != "fem":
        return None
    from femfg.discretization.fem.solvers.petsc import PETSc  # The other backend does without it.

    if not PETSc.Sys.hasExternalPackage("mumps"):
        return None
    if game.problem.steady:
        return "direct"
    line = game.grid.dim == 1 and len(game.initial) * game.space.dofs * game.time.steps <= _LINE
    if line or operations(game, game.space.dofs) <= _DIRECT:
        return "direct"
    if operations(game, len(np.unique(game.grid.mesh.vertices))) > _COARSE:
        return None
    return "krylov" if game.settings.degree > 1 else "direct"
