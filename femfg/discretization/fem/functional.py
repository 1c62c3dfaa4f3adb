"""A user's cost in UFL, with its derivatives."""

from __future__ import annotations

import inspect
from collections.abc import Callable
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
from femfg.problem.flows import Inversion
from femfg.problem.problem import Problem


class CompiledFunctional:
    """Evaluates a `Functional` with DOLFINx, under the space's quadrature rule. Collective.

    Each ``integral`` in it is a constant, which is assembled before the forms that use it.
    """

    def __init__(self, form: Callable[..., object], problem: Problem, space: FemSpace) -> None:
        self._space, grid = space, space.grid
        self._q, self._psi = (dolfinx.fem.Function(space.functions) for _ in "ab")
        self._u, self._target = self._at_points((grid.dim,)), self._at_points(())
        self._t: Any = dolfinx.fem.Constant(space.dolfinx_mesh, 0.0)
        self._integrals: list[tuple[Any, Any]] = []
        initial = self._at_points(())
        self._fill(initial, problem.origin.sample(grid, problem.start))
        offered = {"q": self._q, "u": self._u, "t": self._t, "dx": space.dx, "initial": initial}
        offered |= {"x": ufl.SpatialCoordinate(space.dolfinx_mesh), "integral": self._integral}
        flow = problem.flow
        if isinstance(flow.linear_part, Inversion) and (flow.coupled or flow.source is not None):
            offered["psi"] = self._psi
        if problem.target is not None:
            offered["target"] = self._target
            self._fill(self._target, problem.target.sample(grid, problem.end))
        with together(grid.comm):
            outer = self._with_rule(self._as_form(_call(form, offered)))
            forms = [*(self._with_rule(form) for _, form in self._integrals), outer]
        used = {function for form in forms for function in form.coefficients()}
        self.uses_velocity, self.uses_stream = self._u in used, self._psi in used
        moves = problem.target is not None and not problem.target.steady
        self._moving = problem.target if moves and self._target in used else None
        unknowns = [self._q, self._u, self._psi, *(number for number, _ in self._integrals)]
        try:
            self._values = [compile_form(form, grid.comm) for form in forms]
            self._slopes = [[self._derivative(form, x) for x in unknowns] for form in forms]
        except (FemfgError, RuntimeError, ValueError) as error:
            raise InputError(f"the UFL cost does not compile: {error}") from error

    def _integral(self, integrand: Any) -> Any:
        form = integrand if isinstance(integrand, ufl.Form) else integrand * self._space.dx
        self._integrals.append(
            (ufl.variable(dolfinx.fem.Constant(self._space.dolfinx_mesh, 0.0)), form)
        )
        return self._integrals[-1][0]

    def _as_form(self, form: Any) -> Any:
        if self._integrals and isinstance(form, ufl.core.expr.Expr) and not form.ufl_shape:
            fields = (ufl.Coefficient, ufl.SpatialCoordinate)
            if not any(ufl.algorithms.analysis.extract_type(form, kind) for kind in fields):
                form = form / self._space.grid.mesh.measure * self._space.dx
        if not isinstance(form, ufl.Form) or form.empty():
            raise InputError(
                f"a UFL cost must return a scalar functional, such as q**2 * dx, not {form!s:.60}. "
                "Multiply a scalar integrand by dx"
            )
        return form

    def _at_points(self, shape: tuple[int, ...]) -> Any:
        cell, degree = self._space.grid.mesh.cell_type, self._space.rule_degree
        element = basix.ufl.quadrature_element(cell, shape, degree=degree)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(self._space.dolfinx_mesh, element))

    @staticmethod
    def _fill(function: Any, values: Array) -> None:
        dofmap = function.function_space.dofmap
        function.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = np.atleast_2d(values).T

    def _with_rule(self, form: Any) -> Any:
        if form.arguments():
            raise InputError(
                "a UFL cost must be a scalar functional, with no test or trial function"
            )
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
        differentiate = ufl.derivative if isinstance(unknown, ufl.Coefficient) else ufl.diff
        derivative = ufl.algorithms.expand_derivatives(differentiate(form, unknown))
        return None if derivative.empty() else compile_form(derivative, self._space.grid.comm)

    def _total(self, form: Any) -> float:
        return float(self._space.grid.sum(dolfinx.fem.assemble_scalar(form).real))

    def __call__(
        self, q: Array, u: Array | None, psi: Array | None, t: float
    ) -> tuple[float, Array, Array | None, Array | None]:
        """Return this rank's part of the value, the load of ∂/∂q, ∂/∂u, and the load of ∂/∂ψ."""
        self._q.x.array[:], self._t.value = q, t
        if u is not None:
            self._fill(self._u, u)
        if psi is not None:
            self._psi.x.array[:] = psi
        if self._moving is not None:
            self._fill(self._target, self._moving.sample(self._space.grid, t))
        for (number, _), form in zip(self._integrals, self._values, strict=False):
            number.expression().value = self._total(form)
        # The chain rule runs from the outermost form inward.
        factors, loads = np.eye(len(self._values))[-1], dict[int, Array]()
        for place, slopes in reversed(list(enumerate(self._slopes))):
            for which, form in ((n, form) for n, form in enumerate(slopes) if form is not None):
                if which < 3:
                    load = factors[place] * dolfinx.fem.assemble_vector(form).array
                    loads[which] = loads.get(which, 0.0) + load
                else:
                    factors[which - 3] += factors[place] * self._total(form)
        pull, grid = loads.get(1), self._space.grid
        if pull is not None:
            pull = (
                pull.reshape(-1, grid.dim)[self._u.function_space.dofmap.list.ravel()].T
                / grid.weights
            )
        value = float(dolfinx.fem.assemble_scalar(self._values[-1]).real)
        return value, loads.get(0, np.zeros(len(q))), pull, loads.get(2)


def _call(function: Callable[..., object], offered: dict[str, Any]) -> Any:
    arguments: dict[str, Any] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments |= {key: offered[key] for key in offered.keys() - _BY_NAME}
        elif name in offered and (name not in _BY_NAME or parameter.default is parameter.empty):
            arguments[name] = offered[name]
        elif parameter.default is parameter.empty:
            raise InputError(f"the UFL cost asks for {name!r}. {suggestion(name, offered)}")
    try:
        return function(**arguments)
    except FORM_ERRORS as error:
        raise InputError(f"the UFL cost raised {type(error).__name__}: {error}") from error


_BY_NAME = frozenset({"psi", "integral"})
"""These never replace a parameter's default, which may be the user's own thing of that name."""
