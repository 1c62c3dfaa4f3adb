"""A user's cost in UFL, with its derivatives."""

from __future__ import annotations

import inspect
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.discretization.fem.compile import FORM_ERRORS, compile_form
from femfg.discretization.fem.space import FemSpace
from femfg.errors import FemfgError, InputError, suggestion
from femfg.parallel import together
from femfg.problem.costs import Functional
from femfg.problem.problem import Problem


class CompiledFunctional:
    """Evaluates a `Functional` with DOLFINx, under the space's quadrature rule. Collective."""

    def __init__(self, term: Functional, problem: Problem, space: FemSpace) -> None:
        self._space, grid = space, space.grid
        self._q = dolfinx.fem.Function(space.functions)
        self._u, self._target = self._at_points((grid.dim,)), self._at_points(())
        self._t: Any = dolfinx.fem.Constant(space.dolfinx_mesh, 0.0)
        initial = self._at_points(())
        self._fill(initial, problem.origin.sample(grid, problem.start))
        offered = {"q": self._q, "u": self._u, "t": self._t, "dx": space.dx, "initial": initial}
        offered["x"] = ufl.SpatialCoordinate(space.dolfinx_mesh)
        if problem.target is not None:
            offered["target"] = self._target
            self._fill(self._target, problem.target.sample(grid, problem.horizon))
        with together(grid.comm):
            form = self._with_rule(_call(term, offered))
        self.uses_velocity = self._u in form.coefficients()
        moves = problem.target is not None and not problem.target.steady
        self._moving = problem.target if moves and self._target in form.coefficients() else None
        try:
            self._value = compile_form(form, grid.comm)
            self._by_density, self._by_velocity = (
                self._derivative(form, unknown) for unknown in (self._q, self._u)
            )
        except (FemfgError, RuntimeError, ValueError) as error:
            raise InputError(f"the UFL cost does not compile: {error}") from error

    def _at_points(self, shape: tuple[int, ...]) -> Any:
        cell, degree = self._space.grid.mesh.cell_type, self._space.rule_degree
        element = basix.ufl.quadrature_element(cell, shape, degree=degree)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self._space.dolfinx_mesh, element))

    @staticmethod
    def _fill(function: Any, values: Array) -> None:
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = np.atleast_2d(values).T

    def _with_rule(self, form: Any) -> Any:
        if form.ufl_domains() != (self._space.dolfinx_mesh.ufl_domain(),):
            raise InputError("the UFL cost uses another mesh; build it from its own arguments")
        rule = {"quadrature_degree": self._space.rule_degree}
        for integral in form.integrals():
            if integral.integral_type() not in ("cell", "exterior_facet"):
                raise InputError("a UFL cost may integrate over dx and ds only")
            if integral.subdomain_id() not in ("everywhere", "otherwise"):
                raise InputError("a UFL cost cannot use tagged measures; use a conditional in x")
        return ufl.Form([integral.reconstruct(metadata=rule) for integral in form.integrals()])

    def _derivative(self, form: Any, unknown: Any) -> Any:
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, unknown))
        return None if derivative.empty() else compile_form(derivative, self._space.grid.comm)

    def __call__(self, q: Array, u: Array | None, t: float) -> tuple[float, Array, Array | None]:
        """Return this rank's part of the value, the price's load, and ∂/∂u at the points."""
        self._q.x.array[:], self._t.value = q, t
        if u is not None:
            self._fill(self._u, u)
        if self._moving is not None:
            self._fill(self._target, self._moving.sample(self._space.grid, t))
        load, pull = np.zeros(len(q)), None
        if self._by_density is not None:
            load = dolfinx.fem.assemble_vector(self._by_density).array
        if self._by_velocity is not None:
            dofmap, grid = self._u.function_space.dofmap, self._space.grid
            weighted = dolfinx.fem.assemble_vector(self._by_velocity).array.reshape(-1, grid.dim)
            pull = weighted[dofmap.list.ravel()].T / grid.weights
        return float(dolfinx.fem.assemble_scalar(self._value).real), load, pull


def _call(term: Functional, offered: dict[str, Any]) -> Any:
    arguments: dict[str, Any] = {}
    for name, parameter in inspect.signature(term.form).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments |= offered
        elif name in offered:
            arguments[name] = offered[name]
        elif parameter.default is parameter.empty:
            raise InputError(f"the UFL cost asks for {name!r}. {suggestion(name, offered)}")
    try:
        form = term.form(**arguments)
    except FORM_ERRORS as error:
        raise InputError(f"the UFL cost raised {type(error).__name__}: {error}") from error
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(
            f"a UFL cost must return a scalar functional, such as q**2 * dx, not {form!s:.60}. "
            "Multiply a scalar integrand by dx"
        )
    if form.arguments():
        raise InputError("a UFL cost must be a scalar functional, with no test or trial function")
    return form
