"""The equations and the costs of a model, compiled when they are first needed.

Each method takes a batch, whose control is its ``VELOCITY`` or its ``CONTROL`` if it has one, and
otherwise the best response to its ``VALUE``. Loads have the shape (parts, times, nodes), and are
this rank's share. All methods are collective.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.discretization.model.forms import Form, Load
from femfg.discretization.model.model import Model, Statement
from femfg.discretization.model.policies import (
    BestResponse,
    GivenControl,
    GivenVelocity,
    by_population,
)
from femfg.discretization.quantities import (
    BOUNDARIES,
    CONTROL,
    DIFFUSION_FACTOR,
    VELOCITY,
)
from femfg.problem.terms import dot
from femfg.symbolic.batch import REGION, Batch
from femfg.symbolic.expression import Expr, concatenate, entries, substitute
from femfg.symbolic.table import Kernel


class Equations:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.variables = model.variables
        self.best = BestResponse(model)
        self._given = GivenControl(model)
        self._carried = GivenVelocity(model)
        self._compiled: dict[Hashable, Any] = {}
        self._count = model.variables.count
        self._vectors = (model.variables.dim, self._count)

    def _policy(self, batch: Batch) -> BestResponse:
        if batch[VELOCITY] is not None:
            return self._carried
        return self.best if batch[CONTROL] is None else self._given

    def kernel(self, key: Hashable, make: Callable[[], Expr], *shape: int) -> Kernel:
        """Return the kernel of an expression, which is made only once for each ``key``."""
        if key not in self._compiled:
            self._compiled[key] = Kernel(self.variables.table, make(), *shape)
        return self._compiled[key]  # type: ignore[no-any-return]

    def _load(self, key: Hashable, make: Callable[[], Form]) -> Load:
        if key not in self._compiled:
            nodes = self.variables.calculus.space.size
            self._compiled[key] = Load(self.variables.table, make(), self._count, nodes)
        return self._compiled[key]  # type: ignore[no-any-return]

    def _integrals(self, key: Hashable, form: Form, batch: Batch) -> Array:
        sums = np.zeros((len(self.model.rows), len(batch.times)))
        for region, integrand in form.items():
            there = batch if region is None else batch.on(region)
            sums += self.kernel((key, region), integrand.__pos__)(there) @ there[REGION].weights
        return sums

    def _on_cells(self, form: Form) -> Expr:
        return form.get(None, 0 * self.variables.value)  # type: ignore[no-any-return]

    def _affine(self, form: Form, symbols: Expr) -> Form:
        """If a form is affine in some symbols, compute its factors once for all their values."""
        table = self.variables.table
        varied = {entry.quantity for entry in table.entries(symbols)}

        def rewritten(integrand: Expr) -> Expr:
            used = {entry.quantity for entry in table.entries(integrand)} - varied
            factors = list(entries(table.jacobian(integrand, symbols, True)))
            slopes = concatenate(factor for *_, factor in factors)
            if any(varied & q.depends for q in used) or varied & table.depends(slopes):
                return integrand
            constants = substitute(table.released(integrand), symbols, 0.0)
            known = list(self.variables.define(concatenate([constants, slopes])))
            for (row, column, _), slope in zip(factors, known[len(constants) :], strict=True):
                known[row] = known[row] + slope * symbols[column]
            return concatenate(known[: len(constants)])

        return form.map(rewritten)

    @cached_property
    def diffusivities(self) -> Expr:
        """Each part's D, or the mean of its diagonal."""
        count, variables = self._count, self.variables
        return concatenate(
            sum(self._conduction[n][n] for n in range(count + row, len(variables.value), count))
            / variables.dim
            for row in range(count)
        )

    @cached_property
    def _conduction(self) -> Expr:
        """Minus the derivative of the births and the flux by q and ∇q."""
        rate = self._on_cells(self.best.fokker_planck)
        return -self.variables.table.jacobian(rate, self.variables.density, True)

    @cached_property
    def plain_diffusion(self) -> bool:
        """Whether ∇q enters only as the flux −D∇q, with one number D for each part."""
        factor = concatenate([self.variables.parameters[DIFFUSION_FACTOR]])
        matrix = substitute(self._conduction, factor, 1.0)
        found = {(i, j): e.number for i, j, e in entries(matrix) if j >= self._count}
        means = [each.number for each in substitute(self.diffusivities, factor, 1.0)]
        axes = range(self._count, len(self.variables.value))
        wanted = {(n, n): means[n % self._count] for n in axes if means[n % self._count] != 0}
        return (
            None not in means
            and found.keys() == wanted.keys()
            and (
                np.allclose([found[key] or 0.0 for key in wanted], list(wanted.values()), 1e-14, 0)  # type: ignore[arg-type]
            )
        )

    def fokker_planck(self, batch: Batch, diffusion: bool = True) -> Load:
        """Return the load of ∂q/∂t under a batch's kind of control, to test with its lifting."""
        policy = self._policy(batch)

        def make() -> Form:
            form, gradients = policy.fokker_planck, self.variables.density[self._count :]
            if not diffusion:
                form = form.map(lambda factors: substitute(factors, gradients, 0.0))
            return self._affine(form, self.variables.density)

        return self._load(("fokker-planck", policy, diffusion), make)

    @cached_property
    def hjb_form(self) -> Form:
        """The right-hand side of −∂φ/∂t + rφ + the coupling: H + u·∇φ + ∇·(D∇φ) as a rule."""
        dynamics = [*self.model.steering, *self.model.dynamics]
        return -self.model.by_density(dynamics, self.variables.partial)

    def _scalars(self, form: Form) -> Form:
        """Leave out the part that is tested with gradients, which is the diffusion."""
        return form.map(lambda f: concatenate([f[: self._count], 0 * f[self._count :]]))

    def hjb(self, diffusion: bool = True) -> Load:
        """Return the load of `hjb_form`, to test with the gradient of a density."""
        form = self.hjb_form
        return self._load(("hjb", diffusion), lambda: form if diffusion else self._scalars(form))

    def _change(self, form: Form) -> Form:
        """Return the derivative of a linear form along the ``CHANGE`` of φ."""
        variables = self.variables
        return form.map(
            lambda f: variables.table.jacobian(f, variables.value, True) @ variables.change
        )

    def linear_hjb(self, diffusion: bool, coupled: bool) -> Load:
        """Return `hjb` at ``VALUE`` + ``CHANGE``, for agents who keep to the policy of ``VALUE``.

        If ``coupled``, it also has the change of the coupling.
        """
        model, variables = self.model, self.variables

        def varied(s: Statement) -> Statement:
            change = variables.partial(s.form, variables.value).map(
                lambda f: dot(f, variables.change)
            )
            return model.statement(s.population, s.term, change)

        def make() -> Form:
            form = self.hjb_form + self._change(self.hjb_form)
            form = self._affine(form if diffusion else self._scalars(form), variables.change)
            dynamics = [varied(s) for s in (*model.steering, *model.dynamics) if coupled]
            return form + -model.by_density(dynamics, variables.indirect)

        return self._load(("linear hjb", diffusion, coupled), make)

    def coupling(self, batch: Batch) -> Array:
        """Return the load of the running coupling P."""
        policy = self._policy(batch)
        return self._load(("coupling", policy), lambda: policy.coupling)(
            batch, batch[BOUNDARIES].load
        )

    def variation_form(self, statements: Sequence[Statement]) -> Form:
        """Return the first variation of some costs."""
        variables, by_density = self.variables, self.model.by_density
        return by_density(statements, variables.partial) + by_density(
            statements, variables.indirect
        )

    def variation(self, statements: Sequence[Statement], batch: Batch) -> Array:
        """Return the load of that."""
        load = self._load(("variation", *statements), lambda: self.variation_form(statements))
        return load(batch, batch[BOUNDARIES].load)

    def local_variation(self, statements: Sequence[Statement], batch: Batch) -> Array:
        """Return its part at the points that needs no solve."""

        def make() -> Expr:
            form = self.model.by_density(statements, self.variables.partial)
            return self._on_cells(form)[: self._count]

        return self.kernel(("local variation", *statements), make)(batch)

    def integrals(self, statements: Sequence[Statement], batch: Batch) -> Array:
        """Return this rank's part of each population's sum of some costs: (populations, times)."""
        key = ("integrals", *statements)
        if key not in self._compiled:
            self._compiled[key] = by_population(self.model, statements)
        return self._integrals(key, self._compiled[key], batch)

    def costs(self, batch: Batch) -> list[Array]:
        """Return the same for the control's cost, and for the running cost."""
        policy = self._policy(batch)
        return [self._integrals((name, policy), f, batch) for name, f in policy.costs.items()]

    def control(self, batch: Batch) -> Array:
        policy = self._policy(batch)
        return self.kernel(("control", policy), lambda: policy.control, *self._vectors)(batch)

    def control_cost(self, batch: Batch) -> Array:
        """Return L at the points."""
        policy = self._policy(batch)
        return self.kernel(("control cost", policy), lambda: policy.control_cost)(batch)

    def speed(self, batch: Batch) -> Array:
        """Return the velocity that carries q."""
        policy = self._policy(batch)
        return self.kernel(("speed", policy), lambda: policy.speed, *self._vectors)(batch)

    def flux(self, batch: Batch) -> Array:
        policy = self._policy(batch)

        def make() -> Expr:
            return self._on_cells(policy.fokker_planck)[self._count :]

        return self.kernel(("flux", policy), make, *self._vectors)(batch)

    def flux_change(self, batch: Batch) -> Array:
        """Return the derivative of the flux along the ``CHANGE`` of φ. As a rule it is q∇δφ."""

        def make() -> Expr:
            return self._on_cells(self._change(self.best.fokker_planck))[self._count :]

        return self.kernel("flux change", make, *self._vectors)(batch)

    def hamiltonian(self, batch: Batch) -> Array:
        """Return H of each part's control."""
        return self.kernel("hamiltonian", lambda: self.best.hamiltonians)(batch)

    def hjb_rate(self, batch: Batch) -> Array:
        """Return the part of `hjb_form` that is not diffusion, at the points."""
        return self.kernel("hjb rate", lambda: self._on_cells(self.hjb_form)[: self._count])(batch)

    def carriers(self, batch: Batch) -> Array:
        """Return the flux that a unit of control makes: q, or 1 under a flux control."""
        return self.kernel("carriers", lambda: self.best.carriers)(batch)

    def mobilities(self, batch: Batch) -> Array:
        return self.kernel("mobilities", lambda: self.best.mobilities)(batch)

    def diffusivity(self, batch: Batch) -> Array:
        return self.kernel("diffusivity", lambda: self.diffusivities)(batch)

    def decay(self, batch: Batch) -> Array:
        """Return the rate at which each part's own agents die."""
        rows = range(self._count)
        return self.kernel("death rate", lambda: concatenate(self._conduction[n][n] for n in rows))(
            batch
        )

    def flow(self, batch: Batch) -> Array:
        """Return the flow u of each population."""

        def make() -> Expr:
            flows = [point.velocity for point in self.model.points]
            return concatenate(u[axis] for axis in range(self.variables.dim) for u in flows)

        return self.kernel("flow", make, self.variables.dim, len(self.model.points))(batch)

    def induced(self, batch: Batch) -> Array:
        """Return the velocity Tq that all populations induce: (dim, times, points)."""
        points = self.model.points
        return self.kernel("induced", lambda: points[0].induced(sum(p.density for p in points)))(
            batch
        )

    @cached_property
    def _births(self) -> list[Load]:
        variables, form = self.variables, self._scalars(self.best.fokker_planck)
        cells = Form({None: form[None]} if None in form else {})
        given = cells.map(lambda f: substitute(variables.table.released(f), variables.density, 0.0))
        facets = Form({region: f for region, f in form.items() if region is not None})
        forms = {"source": given, "inflow": facets, "decay": given + -cells}
        return [self._load(key, each.copy) for key, each in forms.items()]  # type: ignore[arg-type]

    def births(self, batch: Batch) -> Array:
        """Return the loads of the births in an empty domain, of the inflows, and of the deaths."""
        return np.array([load(batch, self.variables.calculus.space.load) for load in self._births])
