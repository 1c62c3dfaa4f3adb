"""Integrals of formulas and functions of a result's fields."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh import MeshData
from femfg.mesh.naming import named_coordinates, require_coordinates
from femfg.parallel import together
from femfg.problem import checks
from femfg.problem.formulas.formula import Formula
from femfg.problem.formulas.parser import VARIABLES
from femfg.result.probe import Probe, field_names, is_vector
from femfg.result.quadrature import rules
from femfg.result.record import Record

type Integrand = str | float | Callable[..., Any]

_GEOMETRY = (*VARIABLES, "normal")


class _Source(NamedTuple):
    """What a name stands for: a field or one of `_GEOMETRY`, or one component of that."""

    name: str
    axis: int | None = None


def integrate(
    record: Record, integrand: Integrand, times: Array, region: object, boundary: object
) -> Array:
    """Return the integral at each of the times, in their shape. Collective."""
    comm, faults = record.comm, checks.Faults()
    with together(comm):
        with faults.at("integrand"):
            function, used = _read(
                integrand, _sources(record, boundary is not None), record.basis.mesh
            )
        with faults.at(""):
            parts = rules(record, region, boundary)
        faults.raise_any()
    # Reading a field is collective, so every rank must take them in one order.
    fields = sorted({source.name for source in used.values()} - set(_GEOMETRY))
    totals = np.zeros(times.size)
    for rule in parts:
        probe = Probe(record, rule.cells, rule.reference)
        places = record.basis.mesh.to_places(probe.points).T
        coordinates = named_coordinates(record.basis.mesh, places)
        for index, t in enumerate(times.ravel()):
            known: dict[str, Any] = {**coordinates, "normal": rule.normals, "t": t}
            known |= {field: probe(field, t).T for field in fields}
            arguments = {
                word: np.copy(known[name] if axis is None else known[name][axis])[()]
                for word, (name, axis) in used.items()
            }
            with together(comm):
                if len(rule.weights):
                    totals[index] += _checked(function(**arguments), places, t) @ rule.weights
    return np.asarray(comm.allreduce(totals)).reshape(times.shape)[()]


def _sources(record: Record, on_boundary: bool) -> dict[str, _Source]:
    mesh = record.basis.mesh
    axes = list(enumerate("xyz"[: mesh.dim]))
    sources = {name: _Source(name) for name in named_coordinates(mesh, mesh.points[:1].T)}
    sources |= {"t": _Source("t"), "q": _Source("density"), "vorticity": _Source("density")}
    for name in [*field_names(record), *["normal"] * on_boundary]:
        sources[name] = _Source(name)
        if _has_components(name):
            sources |= {f"{name}_{letter}": _Source(name, axis) for axis, letter in axes}
    densities = {name: _Source(f"density_{name}") for name, _ in record.populations if name}
    return sources | {name: source for name, source in densities.items() if name not in sources}


def _has_components(name: str) -> bool:
    return is_vector(name) or name == "normal"


def _read(
    integrand: object, sources: dict[str, _Source], mesh: MeshData
) -> tuple[Callable[..., Any], dict[str, _Source]]:
    """Return a function of keywords, and what each of these stands for."""
    if checks.is_number(integrand):
        return lambda: integrand, {}
    if isinstance(integrand, str):
        scalars = {
            word.lower(): source
            for word, source in sources.items()
            if source.axis is not None or not _has_components(source.name)
        }
        formula = Formula(integrand, names=tuple(w for w in scalars if w not in VARIABLES))
        try:
            require_coordinates(mesh, formula.variables)
        except InputError as error:
            raise InputError(f"the formula {integrand!r} {error}") from None
        return formula, {word: scalars[word] for word in formula.variables}
    example = "a formula such as 'q^2', or a function such as lambda q: q**2"
    if not callable(integrand) or isinstance(integrand, np.ufunc):
        raise checks.wrong(example, integrand)
    try:
        parameters = inspect.signature(integrand).parameters.values()
    except ValueError:
        raise checks.wrong(example, integrand) from None
    for each in parameters:
        if each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY):
            raise InputError(f"each parameter must name what it takes. {suggestion('', sources)}")
        if each.name not in sources and each.default is each.empty:
            raise InputError(f"unknown parameter {each.name!r}. {suggestion(each.name, sources)}")
    return integrand, {each.name: sources[each.name] for each in parameters if each.name in sources}


def _checked(returned: object, places: Array, t: float) -> Array:
    values, count = np.asarray(returned), places.shape[1]
    if values.shape not in ((), (count,), (1, count)) or values.dtype.kind not in "biuf":
        raise InputError(
            f"integrand: must return one real number per point, shape ({count},), "
            f"not {values.dtype} of shape {values.shape}"
        )
    values = np.broadcast_to(values, (1, count))[0]
    if not (finite := np.isfinite(values)).all():
        place = zip("xyz", places[:, finite.argmin()], strict=False)
        where = ", ".join(f"{letter} = {value:.6g}" for letter, value in place)
        raise InputError(
            f"integrand: is not finite at {where}, t = {t:g}. A computed density can dip below "
            "zero, so give a root or a logarithm max(q, 1e-300)"
        )
    return values
