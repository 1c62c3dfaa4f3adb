"""Numbers that a problem computes, by which it is known again even if it holds Python code."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.boundaries import facet_quadratures
from femfg.discretization.calculus import SpaceCalculus
from femfg.discretization.model.auxiliary import UserOperator
from femfg.discretization.semidiscrete import Policy, Semidiscrete, make_space
from femfg.discretization.space import Space
from femfg.mesh import MeshData
from femfg.problem import consistency
from femfg.problem.checks import Faults
from femfg.problem.costs import KL, Functional
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Inversion
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings
from femfg.problem.terms import Term

type Fingerprint = dict[str, list[list[float]]]
"""Rows of numbers for each part of a problem. The first of a row is the scale of the others."""

VERSION = 1
"""Raise this whenever the numbers of a problem change, as with another quadrature rule."""
_TOLERANCE = 1e-7
_WAVES = np.array([[2.3, 1.1, 0.4], [-7.9, 11.3, 6.1], [37.1, 23.7, -29.3]])
"""Wave numbers over the domain's extent, which no symmetry of a problem shares."""
_HEIGHTS = (0.01, 0.1, 0.4, 3.0, 10.0)
"""More test densities, over the initial peak. A cost may act only on high or low ones."""


def fingerprint(problem: Problem, settings: Settings, comm: MPI.Comm) -> Fingerprint:
    """Evaluate every part of a problem, the same on any number of ranks. Collective."""
    space = make_space(problem, settings, comm)
    consistency.check_on(problem, space.grid)
    with np.errstate(all="ignore"):
        own = {}
        if problem.extensions:
            own["own control, flow or term"] = _of_equations(problem, settings, comm)
        return (
            {"domain": of_mesh(space.basis.mesh)}
            | own
            | {
                name + (crowd.name and f" of {crowd.name}"): rows
                for crowd in problem.crowds
                for name, rows in _Parts(crowd, space, settings.steps)
            }
        )


def difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """Return the name of a part in which two fingerprints differ, if there is one."""
    for name in first | second:  # type: ignore[operator]
        one, other = (np.array(each.get(name, ()), dtype=float) for each in (first, second))
        if one.shape != other.shape:
            return str(name)
        scales = np.nan_to_num(abs(one[:, :1]), posinf=0.0)
        slack = _TOLERANCE * scales + 1e-14 * scales.max() * (name not in ("domain", "control"))
        if not np.isclose(one, other, rtol=1e-14, atol=slack, equal_nan=True).all():
            return str(name)
    return None


def _of_equations(problem: Problem, settings: Settings, comm: MPI.Comm) -> list[list[float]]:
    """Return the size and the moments of the right-hand sides, on test states of several sizes."""
    game = Semidiscrete(problem, settings, comm, 1.0, True)
    space, equations, rows = game.space, game.equations, []
    waves = _waves(game.grid.mesh, space.nodes.T)
    shapes = waves[np.arange(len(game.initial)) % len(waves), None]
    unit = game.grid.mesh.length**2 / (problem.end - problem.start or 1.0) / max(game.mobilities)
    for height, t in zip(_HEIGHTS, np.linspace(problem.start, problem.end, 5), strict=True):
        density, value = height * game.peak * (1 + shapes / 2), height * unit / 100 * shapes[::-1]
        batch = game.batch_at(density, np.array([t]), Policy(value))
        for load in (
            equations.fokker_planck(batch)(batch, space.load),
            equations.hjb()(batch, space.load),
            equations.coupling(batch),
            equations.variation(game.model.costs["terminal"], batch),
        ):
            size = abs(space.assemble(load[:, 0]) / game.lumped) @ space.lumped
            rows += game.grid.sum(np.column_stack([size, load[:, 0] @ waves.T])).tolist()
    return rows


def of_mesh(mesh: MeshData) -> list[list[float]]:
    """Return rows that depend on neither the order of the cells nor that of the nodes."""
    centres, size = mesh.points[mesh.cells].mean(axis=1), np.ptp(mesh.bounds, axis=1).max()
    periods = np.zeros(mesh.dim) + abs(mesh.periods).sum(axis=0)
    rows = [[size, *ends, period] for ends, period in zip(mesh.bounds, periods, strict=True)]
    rows += [
        [1, len(mesh.cells), len(np.unique(mesh.vertices)), mesh.measure / size**mesh.cell_dim]
    ]
    rows += [[1, *_waves(mesh, centres.T).mean(axis=1)]]
    if mesh.projection is not None:
        rows += [[180, *astuple(mesh.projection), 0]]
    return np.array(rows).tolist()


def _waves(mesh: MeshData, points: Array) -> Array:
    """Return some cosines that have the mesh's periods, with shape (waves, points)."""
    numbers, periods = _WAVES[:, : len(points)] / mesh.spans, mesh.periods
    if len(periods):
        turns = numbers @ periods.T
        whole = 2 * np.pi * np.copysign(np.ceil(abs(turns) / (2 * np.pi)), turns)
        numbers = numbers + (whole - turns) @ np.linalg.pinv(periods).T
    return np.cos(numbers @ (points - mesh.bounds[:, :1]) + [[0.7], [1.9], [4.1]])


class _Parts:
    def __init__(self, problem: Problem, space: Space, steps: int) -> None:
        self.problem, self.space, self.grid = problem, space, space.grid
        self.waves = _waves(self.grid.mesh, self.grid.points)
        self.nodal = _waves(self.grid.mesh, space.nodes.T)
        # These lie closer than a solver's steps, also where those are short near the ends.
        shares = (1 - np.cos(np.pi * (np.arange(2 * steps) + 0.5) / (2 * steps))) / 2
        self.span = problem.end - problem.start
        self.times = [problem.start, *(problem.start + self.span * shares), problem.end]

    def __iter__(self) -> Iterator[tuple[str, list[list[float]]]]:
        problem, flow = self.problem, self.problem.flow
        if not isinstance(problem.diffusion, Field):
            yield "diffusion", [[problem.diffusion]]
        yield "start or horizon", [[self.span, problem.start]]
        yield from (("discount", [[problem.discount]]), ("ito", [[float(problem.ito)]]))
        yield "players", [[float(problem.players == "selfish")]]
        yield "on", [[float(problem.on == "flow")]]
        yield "place", self.rows(self.grid.places)
        for name, field in (("initial", problem.initial), ("reference", problem.origin)):
            yield name, self.field(field, [problem.start])
        for key, field in problem.fields():
            if not key.startswith(("running", "terminal", "boundaries")):
                yield key, self.field(field, self.times)
        yield from self.boundaries()
        if any(problem.circulation.values()):
            yield "circulation", consistency.circulations(problem, self.grid.mesh)[:, None].tolist()
        yield (
            "flow",
            [[float(flow.coupled)], [getattr(flow, "beta", 0.0) * flow.has_background_vorticity]],
        )
        if rotation := getattr(flow, "rotation", None):
            yield "flow.rotation", [[rotation]]
        yield "flow's operator", self.operator()
        control = problem.control
        yield "control", [[float(control.is_velocity)], [control.exponent], [control.limit or 0.0]]
        yield from self.cost("running", problem.running, self.times)
        yield from self.cost("terminal", problem.terminal, [problem.end])

    def rows(self, values: Array) -> list[list[float]]:
        """Return the size and the moments of each function in ``values``."""
        values = values.reshape(int(np.prod(values.shape[:-1])), -1) * self.grid.weights
        moments = np.column_stack([abs(values).sum(axis=1), values @ self.waves.T])
        return self.grid.sum(moments).tolist()

    def field(self, field: Field, times: list[float]) -> list[list[float]]:
        if isinstance(field, Reactive):
            return self.reaction(field, times)
        # Every population counts, and a steady field is the same as one that stays as it is.
        found = [self.rows(field.parts(self.grid, t)) for t in times[: 1 if field.steady else None]]
        steady = all(rows == found[0] for rows in found)
        return found[0] if steady else [row for rows in found for row in rows]

    def reaction(self, field: Reactive, times: list[float]) -> list[list[float]]:
        """Evaluate it on test densities of several heights."""
        peak = self.grid.largest(abs(self.problem.initial.sample(self.grid, self.problem.start)))
        when = np.resize(times[:: max(1, len(times) // 20)], 25)
        heights = (peak or 1.0) * np.resize(_HEIGHTS, len(when))[:, None]
        densities = {
            name: heights * (1 + self.waves[n % len(self.waves)] / (2 + n))
            for n, name in enumerate(self.problem.names)
        }
        calculus = SpaceCalculus(self.space)

        def spread(name: str, values: Array, *length: Array) -> Array:
            values = values + 0 * densities["q"]
            return (
                calculus.smooth(values, float(*length))
                if length
                else calculus.integrate(values)[:, None]
            )

        return self.rows(field.at(self.grid, when, densities, spread) + 0 * densities["q"])

    def boundaries(self) -> Iterator[tuple[str, list[list[float]]]]:
        for name, quadrature in facet_quadratures(self.problem, self.space).items():
            if name not in self.problem.boundaries:
                continue
            way, weighed = (
                self.problem.boundaries[name],
                quadrature.weights * (quadrature.table @ self.nodal.T).T,
            )
            fields = [field for field in vars(way).values() if isinstance(field, Field)]
            values = [
                1.0,
                *(
                    quadrature.sample(f.values, t)
                    for f in fields
                    for t in self.times[: 1 if f.steady else None]
                ),
            ]
            rows = [[abs(quadrature.weights * v).sum(), *(weighed * v).sum(axis=1)] for v in values]
            yield f"{way.kind} {name}", self.grid.sum(np.array(rows)).tolist()

    def operator(self) -> list[list[float]]:
        flow, calculus = self.problem.flow, SpaceCalculus(self.space)
        if isinstance(flow.linear_part, Inversion):
            return [[flow.radius or 0.0]]
        applied = UserOperator(calculus, flow.linear_part).apply(1 + self.waves.mean(axis=0)[None])
        pulled = UserOperator(calculus, flow.linear_part, True).apply(self.waves[: self.grid.dim])
        # One component may be nothing but rounding, so they are judged as one.
        return self.rows(np.tensordot(_WAVES[0, : len(applied)], applied, 1)) + self.rows(pulled)

    def cost(
        self, part: str, terms: tuple[Term, ...], times: list[float]
    ) -> Iterator[tuple[str, list[list[float]]]]:
        """Yield the keys of each term, and the sum of those in UFL, in any order of the terms."""
        terms = tuple(term for term in terms if term.weight)
        stated = [
            (term.kind or type(term).__name__, dict(self.term(term, times)))
            for term in terms
            if not isinstance(term, Functional)
        ]
        stated.sort(key=lambda one: (one[0], [f"{r[0][-1]:.5g}" for r in one[1].values()]))
        for kind, same in itertools.groupby(stated, key=lambda one: one[0]):
            for number, (_, keys) in enumerate(same):
                name = f"{part} cost {kind}" + f" no. {number + 1}" * (number > 0)
                yield from ((f"{name} ({key})", rows) for key, rows in keys.items())
        if forms := [self.form(part, t, times) for t in terms if isinstance(t, Functional)]:
            value, *moments = np.moveaxis(np.sum(forms, axis=0), -1, 0)
            yield (
                f"{part} cost in UFL",
                np.column_stack([moments[0] + abs(value), value, *moments[1:]]).tolist(),
            )

    def term(self, term: Term, times: list[float]) -> Iterator[tuple[str, list[list[float]]]]:
        for key, value in vars(term).items():
            if isinstance(value, Field):
                yield key, self.field(value, times)
            elif isinstance(value, int | float):
                yield key, [[float(value)]]
        if isinstance(term, KL):
            # It feels tails that are too small to show in any integral of the target.
            goal = term.log_goal(self.problem, self.grid, times[-1])
            yield "logarithm of its target", self.rows(1 + abs(goal))

    def form(self, part: str, term: Functional, times: list[float]) -> Array:
        """Return a UFL cost's value, and its price's size and moments, on test densities."""
        from femfg.discretization.fem.functional import CompiledFunctional

        faults, rows, problem = Faults(), [], self.problem
        with faults.at(part):
            compiled = CompiledFunctional(term.form, problem, self.space)  # type: ignore[arg-type]
        faults.raise_any()
        peak = self.grid.largest(abs(problem.initial.sample(self.grid, problem.start)))
        shape, u = self.nodal.mean(axis=0), self.waves[: self.grid.dim]
        q = peak * (shape if len(problem.parts) > 1 or problem.signs.free else 1 + shape / 2)
        few = times[:: max(1, len(times) // 3)]
        for height, t in [(1.0, t) for t in times] + list(itertools.product(_HEIGHTS, few)):
            value, load, *_ = compiled(height * q, height * u, height * self.nodal[0], t)
            size = abs(self.space.assemble(load) / self.space.assemble(self.space.lumped))
            scale = height * peak
            rows.append([value, scale * size @ self.space.lumped, *(scale * self.nodal @ load)])
        return term.weight * self.grid.sum(np.array(rows))
