"""Conjugate gradients with PETSc's PCMG: smoothing of all nodes, around GAMG on the vertices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.fem.solvers.blocks import cell_matrix
from femfg.discretization.fem.solvers.krylov import EXACT, INEXACT, KrylovSolver
from femfg.discretization.fem.solvers.layout import Layout
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc, aij
from femfg.discretization.lagrange import lagrange_element

_KRYLOV = "-ksp_type cg -ksp_max_it 2000 -pc_gamg_threshold 0.02"
_CYCLE = """
    -pc_use_amat false -mg_levels_pc_type jacobi -mg_levels_ksp_max_it 3
    -mg_levels_ksp_chebyshev_esteig 0,0.1,0,1.05 -mg_levels_esteig_ksp_max_it 15
    -mg_coarse_pc_type gamg -mg_coarse_pc_gamg_threshold 0.02
    -mg_coarse_pc_gamg_aggressive_coarsening 0
"""
"""Fewer than three smoothings cost more cycles than they save."""
_ONE_LEVEL = "-pc_mg_levels 1 -mg_levels_ksp_max_it 6"
"""The mass matrix is well conditioned, so smoothing alone does for it."""
_HISTORY = """
    -ksp_guess_type pod -ksp_guess_pod_size 32 -ksp_guess_pod_Ainner
    -ksp_converged_use_initial_residual_norm
"""
_TRIAL, _TRIAL_CYCLES = 1e-8, 100
"""A first solve, of noise, must reach a tolerance that is tight enough to find a few bad cells."""
_CONTRACTION = 0.6
"""One cycle is enough for an inexact solve if it leaves at most this share of any error."""
_ROUNDING = 1e-12
"""A basis function that is smaller at a node vanishes there."""


def multigrid(
    layout: Layout,
    element: Any,
    cells: Array,
    matrix: sparse.csr_array,
    options: Options,
    tolerance: float,
) -> KrylovSolver | None:
    """Return the solver, or None if its defaults converge badly, as on thin cells. Collective.

    ``cells`` lists the nodes of this rank's cells, in their ``element``'s order. The ``tolerance``
    is in the energy norm. A solve for a stream function starts from the earlier solutions.
    """
    ksp = options.ksp(layout.comm, whole := layout.matrix(matrix))
    defaults = _KRYLOV
    if options.choices.get("pc_type", "mg") == "mg":
        options.redirect(("pc_gamg_", "pc_mg_levels"), "mg_coarse_")
        # Other options may need the matrix's entries.
        if all(key.startswith(("mg_coarse_", "ksp_")) for key in options.choices):
            double, single = (cell_matrix(layout, matrix, cells, s) for s in (False, True))
            ksp.setOperators(double or whole, single or whole)
        ksp.pc.setType("mg")
        if options.name == "mass" and not options.choices:
            defaults += _CYCLE + _ONE_LEVEL
        else:
            defaults += _CYCLE
            interpolation = _interpolation(layout, element, cells, matrix)
            ksp.pc.setMGLevels(2)
            ksp.pc.setMGInterpolation(1, interpolation)
            # A copy does not keep the product's factors alive.
            ksp.pc.getMGCoarseSolve().setOperators(whole.ptap(interpolation).copy())
    if natural := not {"ksp_type", "pc_type", "ksp_norm_type"} & set(options.choices):
        defaults += " -ksp_norm_type natural"
    elif options.name == "stream":
        tolerance = EXACT  # The user's own method may measure its error in any norm.
    if history := natural and options.name == "stream":
        defaults += _HISTORY
    ksp.setComputeSingularValues(not options.choices)
    with options.applied(ksp, defaults):
        ksp.setUp()
        ksp.setUpOnBlocks()
    if not options.choices:
        if (contraction := _trial(ksp)) is None:
            return None
        if tolerance >= INEXACT and contraction <= _CONTRACTION:
            ksp.setComputeSingularValues(False)
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            ksp.setType("preonly")
    if history:
        ksp.addConvergenceTest(_relative_to_guess, prepend=True)
    return KrylovSolver(layout, ksp, tolerance)


def _relative_to_guess(ksp: Any, iteration: int, norm: float) -> None:
    """Take the solution's size from its guess. PETSc would spend a cycle to find it."""
    if iteration == 0:
        ksp.setTolerances(atol=ksp.rtol * abs(ksp.getRhs().dot(ksp.getSolution())) ** 0.5)


def _trial(ksp: Any) -> float | None:
    """Return the factor by which a cycle reduces the worst error, or None if the solve is slow."""
    matrix, limit = ksp.getOperators()[0], ksp.max_it
    noise, load = matrix.createVecs()
    # It is so small that it takes no share of the history.
    noise.array[:] = 1e-40 * np.random.default_rng(ksp.comm.rank).normal(size=noise.local_size)
    matrix.mult(noise, load)
    ksp.setTolerances(rtol=_TRIAL, atol=0.0, max_it=_TRIAL_CYCLES)
    ksp.solve(load, noise)
    ksp.setTolerances(max_it=limit)
    if ksp.getConvergedReason() < 0:
        return None
    most, least = ksp.computeExtremeSingularValues()
    return float(ksp.comm.tompi4py().bcast(max(most - 1, 1 - least)))


def _interpolation(layout: Layout, element: Any, cells: Array, matrix: sparse.csr_array) -> Any:
    """Return the map from the vertices to all nodes.

    A node that the matrix couples to no other has a fixed value, and is kept apart.
    """
    linear = lagrange_element(element.cell_type.name, 1)
    table = linear.tabulate(0, element.points)[0, :, :, 0]
    cell, place = np.divmod(np.unique(cells, return_index=True)[1][: layout.owned], element.dim)
    node = np.arange(layout.owned).repeat(linear.dim)
    vertex, weight = cells[cell, : linear.dim].ravel(), table[place].ravel()
    free = layout.assemble(1.0 * (np.diff(matrix.indptr) > 1)) > 0
    kept = (abs(weight) > _ROUNDING) & ((free[node] & free[vertex]) | (node == vertex))

    is_vertex = np.isin(np.arange(layout.owned), cells[:, : linear.dim])
    counts = layout.comm.allgather(int(is_vertex.sum()))
    numbers = layout.spread(sum(counts[: layout.comm.rank]) + is_vertex.cumsum() - 1.0).astype(int)
    entries = (weight[kept], (node[kept], numbers[vertex[kept]]))
    rows = sparse.csr_array(entries, shape=(layout.owned, sum(counts)))
    return aij(rows, layout.comm, counts[layout.comm.rank])
