"""A user's cost in UFL as a symbol. UFL gives its first derivatives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.model.auxiliary import Auxiliary
from femfg.discretization.model.variables import Variables
from femfg.discretization.quantities import DENSITY
from femfg.errors import InputError
from femfg.problem.problem import Problem
from femfg.symbolic.batch import TIME, Batch, Quantity
from femfg.symbolic.expression import Expr, concatenate
from femfg.symbolic.table import Kernel

_STEP = 1e-4
"""The step of a central difference, over the peak density."""


def functional_integrand(
    variables: Variables,
    form: Callable[..., object],
    problem: Problem,
    rows: slice,
    velocity: Expr,
    streams: list[Auxiliary],
) -> Expr:
    """Return the functional's mean over the domain, as a function of q, u and ψ at each point.

    Of its second derivatives, Newton's matrix gets only the response to a uniform change of q.
    """
    calculus, table = variables.calculus, variables.table
    space, grid = calculus.space, calculus.space.grid
    if grid.cells is None:
        raise InputError('a UFL cost needs the backend "fem"')
    from femfg.discretization.fem.functional import CompiledFunctional  # It loads DOLFINx.

    compiled = CompiledFunctional(form, problem, space)  # type: ignore[arg-type]
    streams = streams if compiled.uses_stream else []
    velocity = velocity if compiled.uses_velocity else velocity[:0]
    flow = Kernel(table, velocity)
    signs = np.array([part.sign for part in problem.parts])

    def evaluate(batch: Batch, shift: float = 0.0) -> Array:
        """Return the mean, and its derivatives by q, by ψ and by u, at the points."""
        densities = np.tensordot(signs, batch[DENSITY][rows], 1) + shift
        psi = sum((batch[stream.state][0] for stream in streams), np.zeros(densities.shape))
        u = flow(batch)
        found = np.zeros((3 + len(u), *batch.shape))
        loads = np.zeros((2, *densities.shape))
        for n, t in enumerate(batch.times.tolist()):
            value, loads[0, n], by_u, by_psi = compiled(
                densities[n], u[:, n] if len(u) else None, psi[n], t
            )
            found[0, n] = grid.sum(value) / calculus.volume
            found[3:, n] = 0.0 if by_u is None else by_u
            loads[1, n] = 0.0 if by_psi is None else by_psi
        used = 1 + bool(streams)
        found[1 : 1 + used] = space.values(calculus.solver(0.0)(loads[:used]))
        return found

    def second_derivative(batch: Batch) -> Array:
        step = _STEP * (grid.largest(abs(batch[DENSITY][rows])) or 1.0)
        return (evaluate(batch, step)[1] - evaluate(batch, -step)[1]) / (2 * step)

    q = concatenate([signs @ variables.density[rows]])
    arguments = concatenate([q, sum(stream.symbols[0] for stream in streams), velocity])
    inputs = (TIME, *table.depends(arguments))
    results = Quantity(evaluate, *inputs)
    variables.approximate.add(results)
    curvature = table.scalar(Quantity(second_derivative, *inputs))
    by_q = table.function(results, q, lambda: [curvature], 1)
    slopes = concatenate([by_q, table.vector(results, 3 + len(velocity))[2:]])
    return table.function(results, arguments, lambda: slopes, 0)
