"""Checks of a problem's parts against each other, and of its fields' values."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.surface import require_two_sides
from femfg.problem import signs
from femfg.problem.boundaries import Inflow, facets_of
from femfg.problem.checks import Faults
from femfg.problem.costs import KL, Distance, Exact, Functional, Price
from femfg.problem.data import ProblemData, Signs
from femfg.problem.fields.data import find_name
from femfg.problem.fields.plain import Constant, Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.fields.signed import SignedField
from femfg.problem.flows import GivenFlow, Inversion, Rotating
from femfg.problem.grid import Grid
from femfg.problem.signs import BOTH_SIGNS, dip, require_non_negative
from femfg.problem.terms import Term


def check(problem: ProblemData, sound: set[str], grid: Grid | None, faults: Faults) -> Signs:
    """Record the faults among the ``sound`` attributes, those that have the right type."""
    timed = {"start", "horizon"} <= sound
    if timed and problem.start >= problem.horizon:
        faults.add(
            "start", f"must be before the horizon {problem.horizon:g}, not {problem.start:g}"
        )
    times = (problem.start, problem.end) if timed else (0.0, 0.0)
    before, found = len(faults.lines), Signs()
    if grid is not None:
        _check_densities(problem, sound, grid, times, faults)
    usable = len(faults.lines) == before and {"initial", "target", "reference"} <= sound
    if grid is not None:
        _check_coefficients(problem, sound, grid, times, faults)
        if usable and {"control", "flow", "source"} <= sound:
            found = _check_control(problem, grid, times, faults)
        if "flow" in sound:
            _check_flow(problem, sound, grid, times, faults)
    if {"running", "terminal"} <= sound:
        for key, term in problem.terms():
            with faults.at(key):
                final = key.startswith("terminal")
                _check_term(problem, term, final, sound, found)
                if grid is not None:
                    _check_values(problem, term, grid, times[1:] if final else times, usable)
    if {"on", "flow"} <= sound and problem.on == "flow":
        if not isinstance(problem.flow, GivenFlow) or problem.flow.vorticity is None:
            faults.add("on", 'prices on "flow" need a given vorticity as the flow')
        if isinstance(problem.initial, SignedField):
            faults.add("on", 'prices on "flow" need a density that is not split')
    return found


def check_on(problem: ProblemData, grid: Grid) -> None:
    """Check a built problem again, at the very points of a discretisation. Collective."""
    faults = Faults()
    for crowd in problem.crowds:
        with faults.at(crowd.name and f"populations.{crowd.name}"):
            inner = Faults()
            check(crowd, set(vars(crowd)), grid, inner)
            inner.raise_any()
    faults.raise_any()


def _check_densities(
    problem: ProblemData, sound: set[str], grid: Grid, times: tuple[float, float], faults: Faults
) -> None:
    split = isinstance(problem.initial, SignedField)
    # A faulty flow or control may have been meant to allow any sign.
    any_sign = not {"control", "flow"} <= sound or signs.may_be_signed(problem)
    for key, t in (("initial", times[0]), ("target", times[1]), ("reference", times[0])):
        if key not in sound or (field := getattr(problem, key)) is None:
            continue
        with faults.at(key):
            values = field.parts(grid, t)
            strict = isinstance(field, SignedField) or not (split or any_sign)
            if strict and (found := dip(grid, values, field.undershoot)):
                raise InputError(
                    f"a density must not be negative, but this is {found}. {BOTH_SIGNS}"
                )
            empty = key == "initial" and isinstance(field, Constant) and not field.value
            if empty and not any_sign and {"source", "boundaries"} <= sound and not _fed(problem):
                raise InputError("is zero, so there is nothing to move")
            if isinstance(field, SignedField) and not split and "initial" in sound:
                raise InputError("is signed, so the initial density must be signed too")


def _fed(problem: ProblemData) -> bool:
    return bool(problem.source) or any(isinstance(b, Inflow) for b in problem.boundaries.values())


def _check_coefficients(
    problem: ProblemData, sound: set[str], grid: Grid, times: tuple[float, float], faults: Faults
) -> None:
    if "diffusion" in sound and isinstance(problem.diffusion, Field):
        with faults.at("diffusion"):
            values = _sample(problem.diffusion, problem, grid, times)
            if place := grid.where((values <= 0).any(axis=0)):
                raise InputError(f"must be positive, but is not at {place}; or else the number 0")
    for key in ("decay", "cap"):
        if key in sound and (field := getattr(problem, key)) is not None:
            with faults.at(key):
                require_non_negative(grid, _sample(field, problem, grid, times))
    if "boundaries" in sound:
        for name in problem.boundaries:
            with faults.at(f"boundaries.{'_'.join(name.split())}"):
                facets_of(name, grid.mesh)


def _check_control(
    problem: ProblemData, grid: Grid, times: tuple[float, float], faults: Faults
) -> Signs:
    """Check the mobility and the source, and return the signs that q can then take."""
    if problem.control.usual and problem.source is None and not signs.may_be_signed(problem):
        return Signs()
    data, creates = [problem.initial.sample(grid, times[0])], False
    mobility = problem.control.mobility
    with faults.at("control.mobility"):
        values = _sample(mobility, problem, grid, times)
        require_non_negative(grid, values, problem.initial.undershoot)
        if isinstance(mobility, Reactive):
            values = _react(mobility, problem, grid, times, 0 * data[0])
        creates = not problem.control.is_velocity and grid.largest(np.nan_to_num(values)) > 0
    if problem.source is not None:
        with faults.at("source"):
            data.append(_sample(problem.source, problem, grid, times))
            any_sign = signs.may_be_signed(problem) or isinstance(problem.initial, SignedField)
            if not any_sign and (found := dip(grid, data[-1])):
                raise InputError(f"is {found}, but deaths are given as a decay. {BOTH_SIGNS}")
    return signs.measure(problem, grid, data, creates)


def _check_flow(
    problem: ProblemData, sound: set[str], grid: Grid, times: tuple[float, float], faults: Faults
) -> None:
    flow, given = problem.flow, isinstance(problem.flow, GivenFlow)
    with faults.at("flow.vorticity" if given else "flow"):
        if flow.source is not None:
            _sample(flow.source, problem, grid, times)
    with faults.at("flow.velocity" if given else "flow.background"):
        if flow.drift is not None:
            grid.for_vector(len(flow.drift))
        for component in flow.drift or ():
            _sample(component, problem, grid, times)
    _check_shape(problem, grid.mesh, faults)
    if isinstance(flow, Rotating):
        if grid.dim == 1:
            faults.add("flow", "a rotating fluid needs a 2D domain")
        elif flow.topography is not None:
            with faults.at("flow.topography"):
                _sample(flow.topography, problem, grid, times)
                if not flow.topography.steady:
                    raise InputError("must not change in time; give its rate as a source")
    if "circulation" in sound and problem.circulation:
        with faults.at("circulation"):
            circulations(problem, grid.mesh)
            inverts = flow.coupled or flow.source is not None
            if not inverts or not isinstance(flow.linear_part, Inversion):
                raise InputError("needs a flow that comes from a stream function")


def _check_shape(problem: ProblemData, mesh: MeshData, faults: Faults) -> None:
    """Check that the domain's shape allows the flow."""
    flow = problem.flow
    if (flow.coupled or flow.source is not None) and isinstance(flow.linear_part, Inversion):
        with faults.at("flow"):
            require_two_sides(mesh, "a flow that comes from a vorticity")
    if getattr(flow, "beta", 0) and mesh.radius:
        faults.add("flow.beta", 'is for a plane; on a sphere give the flow "rotating" a rotation')
    if getattr(flow, "rotation", None) is not None and not mesh.radius:
        what = "no sphere about the origin; give f as the topography"
        what = what if mesh.is_surface else "flat; give beta"
        faults.add("flow.rotation", f"is the spin of a sphere, but the domain is {what}")


def circulations(problem: ProblemData, mesh: MeshData) -> Array:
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


def _sample(field: Field, problem: ProblemData, grid: Grid, times: tuple[float, ...]) -> Array:
    """Return finite values at some times. The initial density stands in for every density."""
    if not isinstance(field, Reactive):
        return np.array([field.sample(grid, t) for t in (times[:1] if field.steady else times)])
    field.require_known(problem.names, grid)
    try:
        q = problem.initial.sample(grid, times[0])
    except (InputError, AttributeError):
        q = np.ones(len(grid.weights))  # That fault is reported under its own key.
    if field.singular and not dip(grid, q, problem.initial.undershoot):
        q = abs(q) + 1e-6 * (grid.largest(q) or 1.0)
    values = _react(field, problem, grid, times, q if grid.largest(abs(q)) else q + 1e-6)
    if place := grid.where(~np.isfinite(values).all(axis=0)):
        raise InputError(f"is not finite for the initial density at {place}")
    return values


def _react(
    field: Reactive, problem: ProblemData, grid: Grid, times: tuple[float, ...], q: Array
) -> Array:
    def spread(name: str, values: Array, length: Array = np.ones(())) -> Array:  # noqa: B008
        if np.ndim(length) or not 0 < length < np.inf:
            raise InputError("the length in smooth(f, length) must be a positive number")
        return values if name == "smooth" else grid.integrate(values + 0 * q)[..., None]

    values = field.at(grid, np.array(times), dict.fromkeys(problem.names, q), spread)
    return np.atleast_2d(values + np.zeros(len(q)))


def _check_term(
    problem: ProblemData, term: Term, final: bool, sound: set[str], found: Signs
) -> None:
    signed = isinstance(problem.initial, SignedField)
    if term.logarithmic and (found.free or (signed and isinstance(term, Price))):
        raise InputError(
            f"the cost {term.kind!r} needs a positive density, but q is a signed field here; "
            "use energy or l2"
        )
    lacks_target = "target" in sound and problem.target is None
    if isinstance(term, KL) and signed:
        raise InputError("a KL cost needs a non-negative density; use energy or l2 on signed ones")
    if isinstance(term, Distance) and term.gamma < 1 and term.target is None and lacks_target:
        raise InputError(f"the cost {term.kind!r} needs a target")
    reactive = isinstance(term, Price) and not term.convex
    if (reactive or isinstance(term, Functional | Exact)) and problem.on == "flow":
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
    problem: ProblemData, term: object, grid: Grid, times: tuple[float, ...], usable: bool
) -> None:
    faults = Faults()
    for name, value in vars(term).items():
        if isinstance(value, Field):
            with faults.at(name):
                _sample(value, problem, grid, times)
    faults.raise_any()
    if not usable or not getattr(term, "logarithmic", False):
        return
    if isinstance(term, KL):
        steady = all(field.steady for _, field, _ in term.goal_parts(problem, times[0]))
        for t in times[:1] if steady else times:
            term.log_goal(problem, grid, t)
    if problem.on == "flow" and (vorticity := getattr(problem.flow, "vorticity", None)):
        for t in times:
            if place := grid.where(~np.isfinite(vorticity.log(grid, t))):
                raise InputError(f"its price needs a positive vorticity, which fails at {place}")
