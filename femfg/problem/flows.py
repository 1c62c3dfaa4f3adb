"""The velocity u that carries the density: its own, a given one, or none."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.mesh.projection import RADIUS
from femfg.problem import checks
from femfg.problem.checks import Checked, Converted, Faults, Table, checked
from femfg.problem.dynamics import Advection, BackgroundVorticity
from femfg.problem.fields.plain import Field, FieldLike, MaybeField, as_field, as_vector
from femfg.problem.fields.reactive import as_reactive
from femfg.problem.grid import Grid
from femfg.problem.terms import Term


class Calculus(Protocol):
    """What a velocity operator may use. Every method is collective.

    Scalars are values at ``points``, with shape (count,); vectors have shape (dim, count).
    Transposes are taken in the inner product ∫ f g dx.
    """

    @property
    def points(self) -> Array:
        """This rank's quadrature points, with shape (dim, count); metres on the Earth."""

    def integrate(self, scalar: Array) -> Array:
        """Return ∫ scalar dx."""

    def velocity(self, density: Array, radius: float | None = None) -> Array:
        """Return Tq, from (−Δ + 1/radius²) ψ = q."""

    def velocity_transpose(self, vector: Array, radius: float | None = None) -> Array:
        """Return the transpose of `velocity`."""

    def smooth(self, scalar: Array, length: float) -> Array:
        """Return (1 − length² Δ)⁻¹ scalar, with no flux through walls. It is symmetric."""

    def gradient(self, scalar: Array) -> Array:
        """Return the gradient of the scalar's projection."""

    def gradient_transpose(self, vector: Array) -> Array:
        """Return the transpose of `gradient`, a weak −div."""


@runtime_checkable
class VelocityOperator(Protocol):
    """A linear map from density to velocity, with ∫ apply(q)·w dx = ∫ q transpose(w) dx."""

    def apply(self, calculus: Calculus, density: Array) -> Array: ...

    def transpose(self, calculus: Calculus, vector: Array) -> Array: ...


class Inversion(Checked):
    """The operator T: (−Δ + 1/radius²) ψ = q, then u = (∂ψ/∂y, −∂ψ/∂x), or ψ′ in 1D.

    On a surface with the normal n, u = ∇ψ × n.
    """

    radius: float | None = None

    def apply(self, calculus: Calculus, density: Array) -> Array:
        return calculus.velocity(density, self.radius)

    def transpose(self, calculus: Calculus, vector: Array) -> Array:
        return calculus.velocity_transpose(vector, self.radius)


class Flow(Checked, eq=False):
    """u = T (q if ``coupled``) + T source + drift, where T is the ``linear_part``."""

    kind: ClassVar[str | None] = None
    coupled: ClassVar[bool] = False

    @property
    def linear_part(self) -> VelocityOperator:
        return Inversion()

    @property
    def source(self) -> Field | None:
        """The given vorticity."""
        return None

    @property
    def drift(self) -> tuple[Field, ...] | None:
        """The given velocity."""
        return getattr(self, "background", None)

    @property
    def radius(self) -> float | None:
        """The deformation radius in T."""
        return self.linear_part.radius if isinstance(self.linear_part, Inversion) else None

    def terms(self) -> list[Term]:
        """Return its terms in the Fokker–Planck equation."""
        return [Advection()]

    @property
    def has_background_vorticity(self) -> bool:
        """Whether it carries a background vorticity f, and so makes q at the rate −u·∇f."""
        return False

    @property
    def warnings(self) -> list[str]:
        return []


type FlowLike = Flow | VelocityOperator | str | Table | None
type MaybeVector = Converted[FieldLike | None, tuple[Field, ...] | None]


def _vector(value: Any) -> tuple[Field, ...]:
    return as_vector(value, lambda component: as_reactive(component, functions=False))


def _operator(value: Any) -> VelocityOperator:
    if not isinstance(value, VelocityOperator) or isinstance(value, type):
        raise checks.wrong("an object with the methods apply and transpose", value)
    return value


class NoFlow(Flow):
    """u = 0: a classical game."""

    kind = "none"


class SelfInduced(Flow):
    """u = Tq + ``background``. ``operator`` replaces T by a `VelocityOperator`."""

    kind = "self"
    coupled = True
    operator: VelocityOperator | None = checked(_operator, default=None)
    _: KW_ONLY
    background: MaybeVector = checked(_vector, default=None)

    @property
    def linear_part(self) -> VelocityOperator:
        return Inversion() if self.operator is None else self.operator


class Rotating(Flow, kw_only=True):
    """q is the anomaly −Δψ + ψ/R², and the flow stirs f = ``beta``·y + ``topography``.

    R is ``deformation_radius``, and u = Tq + ``background``. f neither diffuses nor decays.
    A sphere that spins at Ω = ``rotation`` has 2Ωz/radius in place of beta·y.
    """

    kind = "rotating"
    coupled = True
    beta: float = checked(checks.number, default=0.0)
    rotation: float | None = checked(checks.number, default=None)
    deformation_radius: float | None = checked(checks.positive, default=None)
    topography: MaybeField = checked(as_field, default=None)
    background: MaybeVector = checked(_vector, default=None)

    def terms(self) -> list[Term]:
        background = BackgroundVorticity(self.beta, self.rotation or 0.0, self.topography)
        return [Advection(), background] if self.has_background_vorticity else [Advection()]

    @property
    def linear_part(self) -> VelocityOperator:
        return Inversion(self.deformation_radius)

    @property
    def has_background_vorticity(self) -> bool:
        return bool(self.beta or self.rotation or self.topography)


class QuasiGeostrophic(Flow, kw_only=True):
    """The density is potential vorticity: q = −Δψ + ψ/R² + beta·y + topography.

    A sphere that spins at Ω = ``rotation`` has 2Ωz/radius in place of beta·y.
    """

    kind = "quasi-geostrophic"
    coupled = True
    deformation_radius: float | None = checked(checks.positive, default=None)
    beta: float = checked(checks.number, default=0.0)
    rotation: float | None = checked(checks.number, default=None)
    topography: MaybeField = checked(as_field, default=None)
    background: MaybeVector = checked(_vector, default=None)

    @property
    def linear_part(self) -> VelocityOperator:
        return Inversion(self.deformation_radius)

    @property
    def source(self) -> Field | None:
        parts = (self.beta, self.topography, self.rotation or 0.0)
        return Planetary(*parts) if any(parts) else None

    @property
    def warnings(self) -> list[str]:
        text = (
            'In the flow "quasi-geostrophic", beta·y and the topography are part of q and '
            'diffuse with it, so a fluid at rest starts to move. The flow "rotating" keeps them.'
        )
        return [] if self.source is None else [text]


class Planetary(Field):
    """−(beta·y + topography): the part of the potential vorticity that induces no flow.

    On the Earth, y is the metres north of the latitude of the projection's centre.
    """

    beta: float
    topography: Field | None
    rotation: float = 0.0

    @property
    def steady(self) -> bool:
        return self.topography is None or self.topography.steady

    def values(self, grid: Grid, t: float) -> Array:
        periods = grid.mesh.periods
        if self.beta and (grid.dim == 1 or (abs(periods[:, 1]) > 1e-9 * abs(periods[:, 0])).any()):
            raise InputError("beta: needs a 2D domain with walls in y, as beta·y is not periodic")
        bottom = 0.0 if self.topography is None else self.topography.values(grid, t)
        if self.rotation:
            bottom = bottom + 2 * self.rotation * grid.points[2] / grid.mesh.radius
        y = grid.places[min(1, grid.dim - 1)]
        if (projection := grid.mesh.projection) is not None:
            y = RADIUS * np.radians(y - projection.latitude)
        return np.asarray(-self.beta * y - bottom)


class GivenFlow(Flow, kw_only=True):
    """u = T ``vorticity`` + ``velocity``. Either may be left out, and both may vary in time."""

    vorticity: MaybeField = checked(as_field, default=None)
    velocity: MaybeVector = checked(_vector, default=None)

    def _check(self, faults: Faults, sound: set[str]) -> None:
        if self.vorticity is None and self.velocity is None:
            raise InputError("a given flow needs a vorticity or a velocity")

    @property
    def source(self) -> Field | None:
        return self.vorticity

    @property
    def drift(self) -> tuple[Field, ...] | None:
        return self.velocity


def as_flow(value: Any) -> Flow:
    """Turn a name, a table or a `VelocityOperator` into a flow."""
    kinds: dict[str, type[Flow]] = {}
    for cls in (cls for cls in Flow.__subclasses__() if cls.kind):
        kinds.setdefault(str(cls.kind), cls)
    if isinstance(value, Flow):
        return value
    if value is None:
        return NoFlow()
    if isinstance(value, str):
        return kinds[checks.choice(kinds)(value)]()
    if isinstance(value, Mapping):
        keys = [str(key).strip().lower() for key in value]
        if "kind" in keys:
            return checks.from_tagged_table(kinds, value, "kind")
        if not {"vorticity", "velocity"} & set(keys):
            hint = suggestion(keys[0] if keys else "", ["kind", "vorticity", "velocity"])
            raise InputError(f"a flow's table needs a key that says what it is. {hint}")
        return checks.from_table(GivenFlow, value)
    if hasattr(value, "apply") or hasattr(value, "transpose"):
        return SelfInduced(_operator(value))
    raise checks.wrong('"self", "none" or a table with a vorticity or a velocity', value)
