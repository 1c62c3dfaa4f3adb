"""Checks of a problem's parts against each other, and of its fields' values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.problem.checks import Faults
from femfg.problem.costs import KL, Distance, Exact, Functional
from femfg.problem.fields.data import find_name
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.fields.signed import SignedField
from femfg.problem.flows import GivenFlow, Inversion
from femfg.problem.grid import Grid

if TYPE_CHECKING:
    from femfg.problem.problem import Problem


def check(problem: Problem, sound: set[str], grid: Grid | None, faults: Faults) -> None:
    """Record the faults among the ``sound`` attributes, those that have the right type."""
    timed = {"start", "horizon"} <= sound
    if timed and problem.start >= problem.horizon:
        faults.add(
            "start", f"must be before the horizon {problem.horizon:g}, not {problem.start:g}"
        )
    times = (problem.start, problem.horizon) if timed else (0.0, 0.0)
    before = len(faults.lines)
    if grid is not None:
        _check_densities(problem, sound, grid, times, faults)
    usable = len(faults.lines) == before and {"initial", "target", "reference"} <= sound
    if grid is not None and "flow" in sound:
        _check_flow(problem, sound, grid, times, faults)
    if {"running", "terminal"} <= sound:
        for key, term in problem.terms():
            with faults.at(key):
                final = key.startswith("terminal")
                _check_term(problem, term, final, sound)
                if grid is not None:
                    _check_values(problem, term, grid, times[1:] if final else times, usable)
    if {"on", "flow"} <= sound and problem.on == "flow":
        if not isinstance(problem.flow, GivenFlow) or problem.flow.vorticity is None:
            faults.add("on", 'prices on "flow" need a given vorticity as the flow')
        if isinstance(problem.initial, SignedField):
            faults.add("on", 'prices on "flow" need one population, not a signed density')


def check_on(problem: Problem, grid: Grid) -> None:
    """Check a built problem again, at the very points of a discretisation. Collective."""
    faults = Faults()
    check(problem, set(vars(problem)), grid, faults)
    faults.raise_any()


def _check_densities(
    problem: Problem, sound: set[str], grid: Grid, times: tuple[float, float], faults: Faults
) -> None:
    signed = isinstance(problem.initial, SignedField)
    for key, t in (("initial", times[0]), ("target", times[1]), ("reference", times[0])):
        if key not in sound or (field := getattr(problem, key)) is None:
            continue
        with faults.at(key):
            values = field.parts(grid, t)
            if key == "initial" or not signed or isinstance(field, SignedField):
                _require_non_negative(grid, values, field.undershoot)
            if key == "initial" and isinstance(field, Constant) and not field.value:
                raise InputError("is zero, so there is nothing to move")
            if isinstance(field, SignedField) and not signed and "initial" in sound:
                raise InputError("is signed, so the initial density must be signed too")


def _require_non_negative(grid: Grid, values: Array, undershoot: float) -> None:
    lowest = -grid.largest(-values)
    if lowest < -undershoot * grid.largest(abs(values)):
        place = grid.where((values == lowest).any(axis=0))
        raise InputError(
            f"a density must not be negative, but this is {lowest:.3g} at {place}. "
            "For vorticity of both signs, give it as { signed = FIELD }"
        )


def _check_flow(
    problem: Problem, sound: set[str], grid: Grid, times: tuple[float, float], faults: Faults
) -> None:
    flow, given = problem.flow, isinstance(problem.flow, GivenFlow)
    with faults.at("flow.vorticity" if given else "flow"):
        _sample(flow.source, grid, times)
    with faults.at("flow.velocity" if given else "flow.background"):
        if flow.drift is not None and len(flow.drift) != grid.dim:
            raise InputError(f"has {len(flow.drift)} components, but the domain is {grid.dim}D")
        for component in flow.drift or ():
            _sample(component, grid, times)
    if "circulation" in sound and problem.circulation:
        with faults.at("circulation"):
            circulations(problem, grid.mesh)
            inverts = flow.coupled or flow.source is not None
            if not inverts or not isinstance(flow.linear_part, Inversion):
                raise InputError("needs a flow that comes from a stream function")


def circulations(problem: Problem, mesh: MeshData) -> Array:
    """Return the circulation round each island, in the order of ``mesh.walls``."""
    islands = [wall for wall in mesh.walls if wall.island]
    strengths: dict[int, float] = {}
    names = list(dict.fromkeys(name for wall in islands for name in wall.names))
    for wanted, strength in problem.circulation.items():
        name = find_name(wanted, names, "island")
        for index, wall in enumerate(islands):
            if name in wall.names:
                if index in strengths:
                    raise InputError(f"the island {name!r} is given twice, under two names")
                strengths[index] = strength
    return np.array([strengths.get(index, 0.0) for index in range(len(islands))])


def _sample(field: Field | None, grid: Grid, times: tuple[float, ...]) -> None:
    if field is not None:
        for t in times[:1] if field.steady else times:
            field.sample(grid, t)


def _check_term(problem: Problem, term: object, final: bool, sound: set[str]) -> None:
    signed = isinstance(problem.initial, SignedField)
    lacks_target = "target" in sound and problem.target is None
    if isinstance(term, KL) and signed:
        raise InputError("a KL cost needs a non-negative density; use energy or l2 on signed ones")
    if isinstance(term, Distance) and term.gamma < 1 and term.target is None and lacks_target:
        raise InputError(f"the cost {term.kind!r} needs a target")
    if isinstance(term, Functional | Exact) and problem.on == "flow":
        raise InputError('works on the density only, not with on = "flow"')
    if isinstance(term, Exact):
        if not final:
            raise InputError("the kind 'exact' is a terminal condition only")
        if len(problem.terminal) > 1:
            raise InputError("'exact' fixes the final density, so it must be the only term")
        if lacks_target:
            raise InputError("the kind 'exact' needs a target")
        if signed and "target" in sound and not isinstance(problem.target, SignedField):
            raise InputError("an exact target of a signed density must be signed too")


def _check_values(
    problem: Problem, term: object, grid: Grid, times: tuple[float, ...], usable: bool
) -> None:
    faults = Faults()
    for name, value in vars(term).items():
        if isinstance(value, Field):
            with faults.at(name):
                _sample(value, grid, times)
    faults.raise_any()
    if not usable or not getattr(term, "logarithmic", False):
        return
    if isinstance(term, KL):
        for t in times:
            finite_log_goal(problem, term, grid, t)
    if problem.on == "flow" and (vorticity := getattr(problem.flow, "vorticity", None)):
        for t in times:
            if place := grid.where(~np.isfinite(vorticity.log(grid, t))):
                raise InputError(f"its price needs a positive vorticity, which fails at {place}")


def goal_parts(problem: Problem, term: Distance, t: float) -> list[tuple[float, Field, float]]:
    """Return the share, the field and the time of each part of the term's Q."""
    target = problem.target if term.target is None else term.target
    parts = [(term.gamma, problem.origin, problem.start), (1 - term.gamma, target, t)]
    return [(share, field, at) for share, field, at in parts if share > 0 and field is not None]


def finite_log_goal(problem: Problem, term: KL, grid: Grid, t: float) -> Array:
    """Return log(Q + floor) from the fields' own logarithms. Collective."""
    parts = goal_parts(problem, term, t)
    logs = [np.log(share) + field.log(grid, time) for share, field, time in parts]
    with np.errstate(invalid="ignore", divide="ignore"):
        total = np.logaddexp.reduce([*logs, np.full(len(grid.weights), np.log(term.floor))])
        if grid.where(np.isnan(total)):
            plain = sum(share * field.values(grid, time) for share, field, time in parts)
            total = np.where(np.isnan(total), np.log(plain + term.floor), total)
    if place := grid.where(~np.isfinite(total)):
        raise InputError(
            f"floor: the KL target is zero or negative at {place}, so the cost is infinite. "
            "Set floor to a small positive density"
        )
    return np.asarray(total)
