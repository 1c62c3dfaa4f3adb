"""Solving one equation step by step, with the other's unknown given."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.fem.solvers.options import Options
from femfg.discretization.fem.solvers.petsc import PETSc
from femfg.discretization.interface import SweepFailed
from femfg.discretization.monotone.assembly import Assembler
from femfg.discretization.monotone.chain import MarkovChain
from femfg.discretization.monotone.jacobian import Jacobian

_LU = "-ksp_type preonly -pc_type lu -pc_factor_zeropivot 0 -pc_factor_mat_ordering_type qmd"
"""With no pivoting, the factors of an M-matrix turn a load ≥ 0 into a solution ≥ 0, exactly."""
_ITERATIONS, _LAGGED = 200, 2
_SETTLED, _ROUNDING = 1e-10, 1e-13


class StepSolver:
    """The LU factors of one step's matrix. New entries keep their pattern."""

    def __init__(self, assembler: Assembler, petsc_options: str) -> None:
        self._pattern = [a.astype(PETSc.IntType) for a in (assembler.indptr, assembler.indices)]
        entries = np.zeros(len(assembler.indices))
        entries[assembler.diagonal] = 1.0
        shape, csr = assembler.shape, (*self._pattern, entries)
        self._matrix = PETSc.Mat().createAIJ(shape, csr=csr, comm=MPI.COMM_SELF)
        self._load, self._solved = self._matrix.createVecs()
        options = Options("upwind", petsc_options)
        self._ksp = options.ksp(MPI.COMM_SELF, self._matrix)
        with options.applied(self._ksp, _LU):
            self._ksp.setUp()

    def set(self, entries: Array) -> None:
        self._matrix.setValuesCSR(*self._pattern, entries)
        self._matrix.assemble()

    def __call__(self, load: Array) -> Array:
        self._load.array[:] = load.ravel()
        self._ksp.solve(self._load, self._solved)
        solved = np.array(self._solved.array_r)
        if self._ksp.getConvergedReason() < 0 or not np.isfinite(solved.sum()):
            raise SweepFailed("the matrix of a time step is singular or not finite")
        return solved.reshape(load.shape)


def solve_hjb(chain: MarkovChain, jacobian: Jacobian, state: Array, accuracy: float) -> Array:
    """Return the state with the best φ against its densities, by policy iteration in each step."""
    state, free, solver = chain.impose(state.copy()), ~chain.exits.mask, None
    guessed = state[1, :, :-1][np.broadcast_to(free[:, None], state[1, :, 1:].shape)].any()
    for n in reversed(range(chain.time.steps)):
        step, value = slice(n, n + 1), state[1, :, n]
        if not (guessed or chain.time.steady):
            np.copyto(value, state[1, :, n + 1], where=free)
        for _ in range(_ITERATIONS + 4 * int(chain.space.size**0.5)):
            batch = chain.batch(state, step)
            assembler, entries = jacobian.block("value", "value", batch, step)
            solver = solver or StepSolver(assembler, chain.game.settings.petsc_options)
            solver.set(entries[0])
            change = solver(chain.residual("value", state, batch, step)[:, 0] * free)
            value -= change
            allowed = accuracy * np.ptp(value, axis=1) + _ROUNDING * abs(value).max(axis=1)
            if (abs(change).max(axis=1) <= allowed).all():
                break
        else:
            raise SweepFailed(f"policy iteration fails at t = {chain.time.times[n]:.6g}")
    return state


def solve_fokker_planck(chain: MarkovChain, jacobian: Jacobian, state: Array) -> Array:
    """Return the state with the density that moves at the rates of jumps of the given one."""
    batch, moved, free = chain.batch(state), state.copy(), ~chain.exits.mask
    assembler, entries = jacobian.block("density", "density", batch, held=True)
    solver, own = StepSolver(assembler, chain.game.settings.petsc_options), state[0, :, 1:]
    kept = chain.rates[0] * chain.volumes

    def times_density(matrix: Array) -> Array:
        product = assembler.matrix(matrix) @ own.swapaxes(0, 1).ravel()
        return np.asarray(product.reshape(len(matrix), len(own), -1).swapaxes(0, 1))

    before = kept * state[0, :, :-1]
    births = times_density(entries) - before - chain.residual("density", state, batch)
    births *= (
        abs(births) > _ROUNDING * (times_density(abs(entries)) + before) + np.finfo(float).tiny
    )
    for n in range(chain.time.steps):
        solver.set(entries[n])
        moved[0, :, n + 1] = solver((kept[:, n] * moved[0, :, n] + births[:, n]) * free)
    return moved


def simulate(chain: MarkovChain, jacobian: Jacobian, state: Array) -> Array:
    """Return the same where those rates depend on the density, by Newton's method in each step."""
    state, free, solver = chain.impose(state.copy()), ~chain.exits.mask, None
    for n in range(chain.time.steps if chain.game.depends_on_density or chain.game.coupled else 0):
        step, density = slice(n, n + 1), state[0, :, n + 1]
        density[:] = state[0, :, n] * free
        for count in range(_ITERATIONS):
            batch = chain.batch(state, step)
            # The first steps keep the rates, which is slower but cannot overshoot.
            assembler, entries = jacobian.block("density", "density", batch, step, count < _LAGGED)
            if count in (0, _LAGGED):
                solver = StepSolver(assembler, chain.game.settings.petsc_options)
            assert solver is not None
            solver.set(entries[0])
            change = solver(chain.residual("density", state, batch, step)[:, 0] * free)
            density[:] = np.maximum(density - change, 0)
            if (abs(change).max(axis=1) <= _SETTLED * chain.scales.peak).all():
                break
        else:
            raise SweepFailed(f"the step at t = {chain.time.times[n]:.6g} does not converge")
    return chain.impose(solve_fokker_planck(chain, jacobian, state))
