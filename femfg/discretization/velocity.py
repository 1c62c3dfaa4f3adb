"""The flow on a space: the operator T, its transpose, and the part that is given."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from femfg.arrays import Array
from femfg.discretization.space import Space, curl, curl_transpose
from femfg.errors import InputError
from femfg.problem.consistency import circulations
from femfg.problem.fields.plain import vector_values
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Inversion, VelocityOperator
from femfg.problem.formulas.tracing import Spread
from femfg.problem.problem import Problem


class SpaceCalculus:
    """The `femfg.problem.flows.Calculus` of a space. Arrays may have leading axes."""

    def __init__(self, space: Space) -> None:
        self._space, self.points, self.integrate = space, space.grid.points, space.grid.integrate
        self.solver, self.stream_solver = cache(space.solver), cache(space.stream_solver)

    def project(self, scalar: Array) -> Array:
        """Return the coefficients of the L2 projection."""
        return self.solver(0.0)(self._space.load(scalar))

    def velocity(self, density: Array, radius: float | None = None) -> Array:
        psi = self.stream_solver(radius)(self._space.load(density), None)
        return curl(self._space.gradients(psi), self._space.grid.normals)

    def velocity_transpose(self, vector: Array, radius: float | None = None) -> Array:
        return self._space.values(self.stream_solver(radius)(self.by_stream(vector), None))

    def by_stream(self, vector: Array) -> Array:
        """Return the load of a derivative by ψ, from that by its velocity."""
        return self._space.load(vector=curl_transpose(vector, self._space.grid.normals))

    def smooth(self, scalar: Array, length: float) -> Array:
        return self._space.values(self.solver(length**2)(self._space.load(scalar)))

    def spreader(self, times: int) -> Spread:
        """Return the nonlocal operations of formulas, for values at so many times."""

        def spread(name: str, values: Array, *length: Array) -> Array:
            values = np.broadcast_to(values, (times, self.points.shape[1]))
            if name == "smooth":
                return self.smooth(np.ascontiguousarray(values), float(length[0]))
            return self.integrate(values)[:, None]

        return spread

    def gradient(self, scalar: Array) -> Array:
        return self._space.gradients(self.project(scalar))

    def gradient_transpose(self, vector: Array) -> Array:
        return self._space.values(self.solver(0.0)(self._space.load(vector=vector)))


class Velocity:
    """u = Tq + given. Collective.

    The *state* of Tq is what an iteration stores and mixes: the coefficients of ψ, or for a
    user's operator the velocity at the points. Scalars have a leading axis of times.
    """

    def __init__(
        self, problem: Problem, space: Space, calculus: SpaceCalculus | None = None
    ) -> None:
        self._problem, self._space, self._flow = problem, space, problem.flow
        self.calculus = calculus or SpaceCalculus(space)
        self.reacts = any(isinstance(field, Reactive) for field in self._flow.drift or ())
        """Whether its given velocity depends on the densities. `given` then leaves that out."""
        self.coupled: bool = self._flow.coupled
        self._operator: VelocityOperator = self._flow.linear_part
        self.has_stream = isinstance(self._operator, Inversion)
        self._radius = self._operator.radius if isinstance(self._operator, Inversion) else None
        self._shape = space.grid.points.shape
        self.state_size = space.size if self.has_stream else space.grid.points.size
        fields = [self._flow.source, *(self._flow.drift or ())]
        self.steady = all(field is None or field.steady for field in fields)
        self._given = cache(self._given_at)
        if self._radius is not None:
            object.__setattr__(space.grid, "from_curl", self._screened)

    def _screened(self, curl: Array) -> Array:
        psi = self.calculus.stream_solver(None)(self._space.load(curl), None)
        return curl + self._space.values(psi) / float(self._radius or 0) ** 2

    def state(self, density: Array) -> Array:
        """Return the state of Tq, from q at the points."""
        if self.has_stream:
            return self.stream_of(self._space.load(density))
        rows = [self._checked("apply", row, self._shape).ravel() for row in density]
        return np.reshape(rows, (len(density), self.state_size))

    def state_of(self, coefficients: Array) -> Array:
        """Return the same from q's coefficients."""
        if self.has_stream:
            return self.stream_of(self._space.form(coefficients))
        return self.state(self._space.values(coefficients))

    def stream_of(self, load: Array) -> Array:
        """Return ψ of a load. This map is its own transpose."""
        return self.calculus.stream_solver(self._radius)(load, None)

    def induced(self, state: Array) -> Array:
        """Return Tq at the points, with shape (dim, times, points)."""
        if self.has_stream:
            return curl(self._space.gradients(state), self._space.grid.normals)
        return state.reshape(len(state), *self._shape).swapaxes(0, 1)

    def transpose(self, vector: Array) -> Array:
        """Return T* vector at the points."""
        if self.has_stream:
            return self.calculus.velocity_transpose(vector, self._radius)
        rows = vector.swapaxes(0, 1)
        return np.array([self._checked("transpose", row, self._shape[1:]) for row in rows])

    def stream_transpose(self, load: Array) -> Array:
        """Return the derivative by q at the points, from the load of one by ψ."""
        return self._space.values(self.stream_of(load))

    def _checked(self, method: str, argument: Array, shape: tuple[int, ...]) -> Array:
        call: Callable[..., Array] = getattr(self._operator, method)
        result = np.asarray(call(self.calculus, argument.copy()), dtype=float)
        if result.shape == shape[1:] and shape[0] == 1:
            result = result[None]
        if self._space.grid.sum(float(result.shape != shape)):
            raise InputError(
                f"flow: the operator's {method} must return shape {shape}, not {result.shape}"
            )
        return result

    def given(self, times: Array) -> Array | None:
        """Return the part of u that is not Tq, which broadcasts to (dim, times, points)."""
        if self.steady:
            velocity = self._given(self._problem.start)
            return None if velocity is None else velocity[:, None]
        return np.stack([np.asarray(self._given(float(t))) for t in times], axis=1)

    def stream(self, state: Array | None, t: float) -> Array:
        """Return ψ, from the state of Tq at one time if that is part of the flow."""
        given = self.given_stream(t)
        return (np.zeros(self._space.size) if state is None else state) + (
            0 if given is None else given
        )

    def given_stream(self, t: float) -> Array | None:
        """Return ψ of the given vorticity and of the circulations."""
        source, grid = self._flow.source, self._space.grid
        if source is None and not self._problem.circulation:
            return None
        vorticity = np.zeros(len(grid.weights)) if source is None else source.sample(grid, t)
        solve = self.calculus.stream_solver(self._radius)
        return solve(self._space.load(vorticity), circulations(self._problem, grid.mesh))

    def drift(self, t: float) -> Array | None:
        """Return the given velocity at the points."""
        fields, grid = self._flow.drift, self._space.grid
        if fields is None or self.reacts:
            return None
        return vector_values(fields, grid, t)

    def _given_at(self, t: float) -> Array | None:
        psi, drift = self.given_stream(t), self.drift(t)
        if psi is None:
            return drift
        return curl(self._space.gradients(psi), self._space.grid.normals) + (
            0.0 if drift is None else drift
        )
