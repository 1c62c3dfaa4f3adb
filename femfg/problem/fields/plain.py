"""Scalar fields of space and time, and the plain ways to state one."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh.naming import require_coordinates
from femfg.parallel import together
from femfg.problem import checks
from femfg.problem.checks import Checked, Converted, Table, checked
from femfg.problem.formulas.formula import Formula
from femfg.problem.grid import Grid
from femfg.problem.populations import ALONE, Populations

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from xarray import DataArray

type FieldLike = (
    Field | float | str | Function | DataArray | Callable[..., object] | Table | Sequence[FieldLike]
)
type AField = Converted[FieldLike, Field]
type MaybeField = Converted[FieldLike | None, Field | None]

COMPUTED_UNDERSHOOT = 0.01
"""A computed density is never clipped, and a run may go on from one that dips this far."""

_DEEPEST = 50
_BY_KEY: dict[str, type[Field]] = {}
_SHAPES: dict[str, type[Field]] = {}


class Field(Checked, ABC, eq=False):
    """A scalar function of position, and perhaps of time.

    A subclass that sets ``key`` is built from any table that has this key. One that sets
    ``shape`` is built from a table whose ``shape`` entry names it.
    """

    key: ClassVar[str | None] = None
    shape: ClassVar[str | None] = None
    populations: ClassVar[Populations] = ALONE

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if cls.__dict__.get("key"):
            _BY_KEY[str(cls.key)] = cls
        if cls.__dict__.get("shape"):
            _SHAPES[str(cls.shape)] = cls

    @property
    def steady(self) -> bool:
        return True

    def inner(self) -> Iterator[Field]:
        """Yield the fields that it is made of, at any depth."""
        for value in vars(self).values():
            for part in value if isinstance(value, tuple) else [value]:
                if isinstance(part, Field):
                    yield from (part, *part.inner())

    @property
    def undershoot(self) -> float:
        """How far below zero, over its peak, it may dip and still be a density."""
        leaves = (part for part in self.inner() if not any(part.inner()))
        return max((part.undershoot for part in leaves), default=1e-12)

    @abstractmethod
    def values(self, grid: Grid, t: float) -> Array:
        """Return the values at the grid's points. Collective."""

    def log(self, grid: Grid, t: float) -> Array:
        """Return the logarithm of the values, exact also where they underflow. Collective."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self.values(grid, t))

    def sample(self, grid: Grid, t: float) -> Array:
        """Return the values, after checking that they are finite. Collective."""
        values = self.values(grid, t)
        if place := grid.where(~np.isfinite(values)):
            raise InputError(f"is not finite at {place}" + ("" if self.steady else f", t = {t:g}"))
        return values

    def parts(self, grid: Grid, t: float) -> Array:
        """Return the values of each of its ``populations``, in the first axis. Collective."""
        return self.sample(grid, t)[None]

    def with_mass(self, mass: float) -> Field:
        """Return this field, scaled to a mass at every time."""
        return Scaled(self, mass)


def is_xarray(value: object) -> bool:
    return any(cls.__module__.startswith("xarray.") for cls in type(value).__mro__)


def as_field(value: Any) -> Field:
    """Turn a number, formula, table, callable, DOLFINx or xarray object, or list into a field."""
    if isinstance(value, Field):
        return value
    if checks.is_number(value):
        return Constant(checks.number(value))
    if isinstance(value, str):
        return Expression(Formula(value))
    if isinstance(value, list | tuple) and value:
        if _depth(value) > _DEEPEST:
            raise InputError(f"its lists are nested over {_DEEPEST} deep; give one flat list")
        fields = checks.each(as_field)(value)
        return Sum(tuple(t for f in fields for t in (f.terms if type(f) is Sum else [f])))
    if is_xarray(value):
        return _from_table({"file": value})
    if isinstance(value, Mapping):
        return _from_table(value)
    if hasattr(value, "function_space"):
        return FiniteElementFunction(value)
    if hasattr(value, "ufl_shape"):
        raise InputError("a UFL expression is no field; interpolate it into a DOLFINx function")
    if callable(value):
        return PythonFunction(value)
    if isinstance(value, np.ndarray):
        raise InputError(f"an array of shape {value.shape} has no coordinates; use GridData")
    raise checks.wrong("a number, a formula, a shape or a list of these", value)


def _depth(value: object) -> int:
    """Return how deep some lists are nested, up to one more than is allowed."""
    level, depth = [value], 0
    while depth <= _DEEPEST and (lists := {id(v): v for v in level if isinstance(v, list | tuple)}):
        level, depth = [item for each in lists.values() for item in each], depth + 1
    return depth


def isotropic(value: Any) -> Any:
    """Refuse what looks like a matrix, for a coefficient that is the same in all directions."""
    rows = [row for row in value if checks.is_list(row)] if checks.is_list(value) else []
    if any(not isinstance(entry, Field | Mapping) for row in rows for entry in row):
        raise InputError("is one number at each place, and cannot be a matrix; a list is a sum")
    return value


def as_vector(value: Any, convert: Callable[[Any], Field] = as_field) -> tuple[Field, ...]:
    """Turn a list with a field for each axis, or a DOLFINx vector, into its components."""
    if len(getattr(value, "ufl_shape", ())) == 1 and hasattr(value, "sub"):
        value = [value.sub(axis).collapse() for axis in range(value.ufl_shape[0])]
    return checks.each(convert)(value)


def vector_values(components: Sequence[Field], grid: Grid, t: float) -> Array:
    """Sample a user's vector, and return it as it lies along the domain. Collective."""
    on = grid.for_vector(len(components))
    return grid.in_plane(np.array([component.sample(on, t) for component in components]))


def _from_table(table: Mapping[Any, Any]) -> Field:
    keys = {str(key).strip().lower(): key for key in table}
    if "shape" in keys:
        return checks.from_tagged_table(_SHAPES, table, "shape")
    # Other fields may have a ``value`` too, so that key decides last.
    found = sorted((key for key in _BY_KEY if key in keys), key=lambda key: key == Scaled.key)
    if not found:
        hint = suggestion(next(iter(keys), ""), ["shape", *_BY_KEY])
        raise InputError(f"a field's table needs a key that says what it is. {hint}")
    cls = _BY_KEY[found[0]]
    if "mass" in keys and "mass" not in inspect.signature(cls).parameters:
        rest = {key: item for key, item in table.items() if key != keys["mass"]}
        cls, table = Scaled, {"value": _from_table(rest), "mass": table[keys["mass"]]}
    field = checks.from_table(cls, table)
    return field.value.with_mass(field.mass) if isinstance(field, Scaled) else field


class Constant(Field):
    value: float

    def values(self, grid: Grid, t: float) -> Array:
        return np.full(len(grid.weights), self.value)


class Expression(Field):
    formula: Formula

    @property
    def steady(self) -> bool:
        return "t" not in self.formula.variables

    def values(self, grid: Grid, t: float) -> Array:
        return self._spread(self.formula, grid, t)

    def log(self, grid: Grid, t: float) -> Array:
        return self._spread(self.formula.log, grid, t)

    def _spread(self, function: Callable[..., Array], grid: Grid, t: float) -> Array:
        try:
            require_coordinates(grid.mesh, self.formula.variables)
        except InputError as error:
            raise InputError(f"the formula {self.formula.text!r} {error}") from None
        return function(t=t, **grid.coordinates) + 0 * grid.weights


class Sum(Field):
    terms: tuple[Field, ...]

    @property
    def steady(self) -> bool:
        return all(term.steady for term in self.terms)

    def values(self, grid: Grid, t: float) -> Array:
        return np.sum([term.values(grid, t) for term in self.terms], axis=0)

    def log(self, grid: Grid, t: float) -> Array:
        with np.errstate(invalid="ignore"):
            exact = np.logaddexp.reduce([term.log(grid, t) for term in self.terms])
        # A negative term has no logarithm, though the sum may have one.
        return np.where(np.isnan(exact), super().log(grid, t), exact)


class Scaled(Field):
    """``value`` times the number that makes its integral ``mass``."""

    key = "value"
    value: AField = checked(as_field)
    mass: float = checked(checks.number)

    @property
    def steady(self) -> bool:
        return bool(self.value.steady)

    def values(self, grid: Grid, t: float) -> Array:
        values = self.value.sample(grid, t)
        if grid.largest(abs(values)) < 1e-250 and (log := self._exact_log(grid, t)) is not None:
            return np.asarray(np.exp(log))
        return values * mass_factor(grid, values, self.mass)

    def log(self, grid: Grid, t: float) -> Array:
        log = self._exact_log(grid, t)
        return super().log(grid, t) if log is None else log

    def _exact_log(self, grid: Grid, t: float) -> Array | None:
        """Return the logarithm from that of ``value``, unless that is negative somewhere."""
        log = self.value.log(grid, t)
        top = grid.largest(np.where(np.isnan(log), np.inf, log))
        if not np.isfinite(top) or self.mass <= 0:
            return None
        return np.asarray(log - top + np.log(self.mass / grid.integrate(np.exp(log - top))))


def mass_factor(grid: Grid, values: Array, mass: float) -> float:
    """Return the number that scales some values to a mass. Collective."""
    total, size = grid.integrate(np.array([values, abs(values)]))
    if abs(total) <= 1e-9 * size < np.inf:
        raise InputError("mass: the field integrates to zero, so no factor gives it that mass")
    if total * mass < 0:
        raise InputError(f"mass: the field integrates to {total:.3g}, which has the other sign")
    return float(mass / total)


class PythonFunction(Field):
    """A callable of arrays: ``f(x, y)``, or ``f(x)`` with x[0] and x[1]; either may take ``t``.

    On a surface it is ``f(x, y, z)`` or ``f(x)``, and on a sphere it may be ``f(lon, lat)``.
    """

    function: Callable[..., Any]

    @property
    def _parameters(self) -> list[str]:
        try:
            return list(inspect.signature(self.function).parameters)
        except (TypeError, ValueError):
            return []

    @property
    def steady(self) -> bool:
        return "t" not in self._parameters

    def values(self, grid: Grid, t: float) -> Array:
        x, names = grid.places.copy(), self._parameters
        arguments = tuple(x[: 2 + ("z" in names)]) if "y" in names else (x,)
        if grid.mesh.radius and names[:2] == ["lon", "lat"]:
            arguments = tuple(grid.coordinates[name].copy() for name in names[:2])
        with together(grid.comm):
            try:
                returned = self.function(*arguments, **({} if self.steady else {"t": t}))
                result = np.ma.asarray(returned)
            except Exception as error:
                raise InputError(f"the function raised {type(error).__name__}: {error}") from error
            count = len(grid.weights)
            if result.shape not in ((), (count,), (1, count)) or result.dtype.kind not in "biuf":
                raise InputError(
                    f"the function must return one real number per point, shape ({count},), "
                    f"not {result.dtype} of shape {result.shape}"
                )
        return np.asarray(np.ma.filled(result.astype(float), np.nan)).reshape(-1) + np.zeros(count)


class FiniteElementFunction(Field, eq=False):
    """A scalar DOLFINx function, on any mesh that covers the domain."""

    function: Function

    def __post_init__(self) -> None:
        if shape := getattr(self.function, "ufl_shape", ()):
            raise InputError(f"a field is scalar, but this DOLFINx function has shape {shape}")

    def values(self, grid: Grid, t: float) -> Array:
        from dolfinx import geometry

        from femfg.problem.fields.cells import holders, nearest_cells

        mesh = self.function.function_space.mesh
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10 * np.ptp(grid.mesh.extent))
        own = np.zeros((len(grid.weights), 3), dtype=mesh.geometry.x.dtype)
        own[:, : grid.dim] = grid.places.T
        for rank in range(mesh.comm.size):
            points = mesh.comm.bcast(own, root=rank)
            found, cells = (nearest_cells if grid.mesh.is_surface else holders)(mesh, tree, points)
            sums = np.zeros((2, len(points)))
            sums[0, found], sums[1, found] = self.function.eval(points[found], cells).ravel(), 1
            sums = mesh.comm.allreduce(sums)
            if rank == mesh.comm.rank:
                total, hits = sums
        if place := grid.where(hits == 0):
            raise InputError(f"the DOLFINx function's mesh does not cover the domain at {place}")
        return np.asarray(total / hits)
