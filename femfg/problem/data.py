"""The arguments of a problem, and what follows from them. `problem` adds their checks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

from femfg.problem import dynamics
from femfg.problem.boundaries import Boundary, Inflow
from femfg.problem.checks import Table, is_built_in
from femfg.problem.controls import Control
from femfg.problem.domain import Domain
from femfg.problem.fields.plain import Field
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Flow
from femfg.problem.populations import Population, Populations
from femfg.problem.terms import Term


class Signs(NamedTuple):
    negative: bool = False
    """q starts nowhere above zero, so that the usual control carries −q."""
    mixed: bool = False
    """Its start and its source have both signs between them."""
    free: bool = False
    """It is one field that may change sign, by its data, its flow or its control."""


class ProblemData:
    """The attributes of `femfg.Problem`, which explains them, once they are converted."""

    domain: Domain
    diffusion: float | Field
    horizon: float
    initial: Field
    target: Field | None
    flow: Flow
    running: tuple[Term, ...]
    terminal: tuple[Term, ...]
    on: str
    circulation: Mapping[str, float]
    start: float
    reference: Field | None
    control: Control
    source: Field | None
    decay: Field | None
    discount: float
    cap: Field | None
    ito: bool
    players: str
    boundaries: Mapping[str, Boundary]
    populations: Mapping[str, Table]

    name: ClassVar[str] = ""
    """Its name, if it is one of the ``crowds`` of another problem."""
    names: ClassVar[tuple[str, ...]] = ("q",)
    """What its formulas may call the densities."""

    @property
    def crowds(self) -> tuple[Self, ...]:
        """The problem as each named population sees it, or else the problem itself."""
        crowds: tuple[Self, ...] = self.__dict__.get("crowds", (self,))
        return crowds

    @property
    def signs(self) -> Signs:
        signs: Signs = self.__dict__.get("signs", Signs())
        return signs

    @property
    def parts(self) -> Populations:
        """The densities that are solved for: one for each crowd, or two if it is split."""
        if self.populations:
            return tuple(Population(name) for name in self.populations)
        return (Population("", -1.0),) if self.signs.negative else self.initial.populations

    @property
    def steady(self) -> bool:
        return self.horizon == math.inf

    @property
    def end(self) -> float:
        """The last time at which its fields are read."""
        return self.start if self.steady else self.horizon

    @property
    def duration(self) -> float:
        return self.horizon - self.start

    @property
    def origin(self) -> Field:
        """The density that stands for the initial one in the costs."""
        return self.initial if self.reference is None else self.reference

    @property
    def depends_on_density(self) -> bool:
        """Whether a mobility or a given velocity depends on the densities."""
        fields = (f for c in self.crowds for f in (c.control.mobility, *(c.flow.drift or ())))
        return any(isinstance(field, Reactive) for field in fields)

    @property
    def closed(self) -> bool:
        """Whether nothing enters or leaves, so that each population keeps its mass."""
        ways = (way for crowd in self.crowds for way in crowd.boundaries.values())
        rates = (rate for crowd in self.crowds for rate in (crowd.source, crowd.decay))
        return not any(rates) and not any(way.absorbs or isinstance(way, Inflow) for way in ways)

    @property
    def extensions(self) -> list[str]:
        """The names of the user's own classes among its controls, flows and terms."""
        parts = [part for crowd in self.crowds for part in (crowd.control, crowd.flow)]
        terms = [term for crowd in self.crowds for _, term in (*crowd.dynamics(), *crowd.terms())]
        classes = {type(part) for part in (*parts, *terms) if not is_built_in(type(part))}
        return sorted(f"{cls.__module__}.{cls.__qualname__}" for cls in classes)

    @property
    def drained(self) -> bool:
        """Whether a crowd's agents can die or leave."""
        return self.decay is not None or any(way.absorbs for way in self.boundaries.values())

    def dynamics(self) -> Iterator[tuple[str, Term]]:
        """Yield the terms of a crowd's Fokker–Planck equation with their keys."""
        agents = self.control.is_velocity and not self.signs.free and len(self.parts) == 1
        yield "control", dynamics.Steering(self.control, positive=agents)
        yield from (("flow", term) for term in self.flow.terms())
        yield "diffusion", dynamics.Diffusion(self.diffusion)
        if self.ito and isinstance(self.diffusion, Field):
            yield "diffusion", dynamics.ItoDrift(self.diffusion)
        if self.source is not None:
            yield "source", dynamics.Source(self.source)
        if self.decay is not None:
            yield "decay", dynamics.Decay(self.decay)
        for name, condition in self.boundaries.items():
            if isinstance(condition, Inflow):
                yield f"boundaries.{name}", dynamics.Influx(condition.flux, name)

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Yield every cost term with its key."""
        for crowd in self.crowds:
            for part in ("running", "terminal"):
                terms = getattr(crowd, part)
                for index, term in enumerate(terms):
                    yield (part if len(terms) == 1 else f"{part}[{index}]"), term

    def fields(self) -> Iterator[tuple[str, Field]]:
        """Yield a crowd's fields with their keys, apart from its initial density."""
        found: dict[str, object] = {
            k: vars(self)[k] for k in ("target", "diffusion", "source", "decay", "cap")
        }
        found |= {f"flow.velocity[{n}]": field for n, field in enumerate(self.flow.drift or ())}
        found["flow.vorticity"] = self.flow.source
        boundaries = ((f"boundaries.{name}", way) for name, way in self.boundaries.items())
        for key, part in (
            ("flow", self.flow),
            ("control", self.control),
            *boundaries,
            *self.terms(),
        ):
            found |= {f"{key}.{name}": value for name, value in vars(part).items() if value}
        return ((key, field) for key, field in found.items() if isinstance(field, Field))
