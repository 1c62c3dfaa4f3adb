"""What passes between a discretised game and an iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import FemfgError


class SweepFailed(FemfgError):
    """A time step could not be solved. It is raised on every rank."""

    velocity: Array | None = None
    """That at the start of the step, if it is known."""


class Property(Enum):
    """What a method may need of a game. The value says why one that lacks it is refused."""

    ELEMENTS = 'needs the backend "fem"'
    CONVEX = "cannot serve"
    PARABOLIC = 'needs diffusion and takes no cap; "convex" serves this game'
    EVOLUTION = 'marches in time; a steady state needs "newton"'
    VARIATIONAL = 'lowers the cost, which selfish players do not; take "anderson" or "newton"'
    POSITIVE_TARGET = (
        'meets an exact target by its logarithm; a signed one needs "descent" or "newton"'
    )
    MIXABLE = (
        "mixes velocities, so it takes no flux control, exit or rotating background, and no "
        "mobility or limit that a mixture could break"
    )
    FREE_END = 'needs a finite cost; "exact" takes any other'
    EXACT_ADJOINT = 'needs the exact gradient of the scheme "midpoint"'
    FACTORISABLE = "needs a PETSc with MUMPS, and few enough cells and steps for its factors to fit"


class Cost(NamedTuple):
    """The parts of J."""

    control: float
    running: float
    terminal: float

    @property
    def total(self) -> float:
        return self.control + self.running + self.terminal

    @property
    def scale(self) -> float:
        """|control| + |running| + |terminal|, to which relative errors refer."""
        return abs(self.control) + abs(self.running) + abs(self.terminal)


@dataclass(frozen=True)
class Stage:
    """An easier relative of the problem. The defaults are the problem itself."""

    diffusion: float = 1.0
    """A factor on D."""
    weight: float = 1.0
    """A factor on every cost term."""
    smoothing: float = 0.0
    """The entropy's ε over the peak density, where that is more than the setting."""
    depth: float = 0.0
    """If not zero, KL targets have a floor this many e-folds below the peak density."""
    guarded: bool = False
    """Which of the two smoothings of `entropy` the KL costs have. Both tend to the same limit."""

    @property
    def soft(self) -> bool:
        return bool(self.smoothing or self.depth)

    @property
    def easier(self) -> bool:
        return self.soft or self.diffusion != 1 or self.weight != 1


class Scales(NamedTuple):
    """They are measured on the initial density."""

    turning: float
    """The radians through which its own flow turns it, before it diffuses or the horizon comes."""
    peclet: float
    """Speed × node spacing / 2D, where the mass is."""
    running_gain: float
    terminal_gain: float
    """The factors by which a sweep amplifies an error in the coupling."""


class Frozen:
    """The data that a sweep holds fixed, as views of one ``vector``.

    ``flow`` (steps, ·) is the state of the induced flow at the midpoints. ``running``
    (populations, steps, nodes) is P's load over the lumped mass. ``terminal`` (populations,
    nodes) holds the coefficients of G′. ``density`` is q̄ as mobilities and given velocities see it,
    and has no nodes if none does.
    """

    def __init__(self, shapes: tuple[tuple[int, ...], ...], vector: Array | None = None) -> None:
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.shapes, self.vector = shapes, np.zeros(ends[-1]) if vector is None else vector
        parts = np.split(self.vector, ends[:-1])
        self.flow, self.running, self.terminal, self.density = (
            p.reshape(s) for p, s in zip(parts, shapes, strict=True)
        )

    def like(self, vector: Array | None = None) -> Frozen:
        return Frozen(self.shapes, vector)


class Integrals(NamedTuple):
    """Those of a method whose unknowns lie at the points, so that q and φ only approximate them."""

    costs: Array
    """As from `Game.cost_by_step`."""
    deaths: Array
    outflow: dict[str, Array]
    """The rates through each exit. They and the deaths have the shape (populations, steps)."""
    gaps: Array
    """Each population's duality gap over its mass."""
    value: Array
    """φ, by which the exits are judged."""


@dataclass
class Response:
    """A best response to ``frozen``. Both arrays have shape (populations, levels, nodes)."""

    density: Array
    value: Array
    frozen: Frozen
    own_flow: bool = False
    """Whether the frozen flow is known to be that of ``density``."""
    potential: Array | None = None
    """If the control answers not φ but this p, which has shape (populations, steps, nodes)."""
    velocity: Array | None = None
    """If it answers nothing, the total velocity: (dim, populations, steps, points)."""
    near: bool = False
    """Whether it is a start that may already solve the game, having done so on a coarser mesh."""
    integrals: Integrals | None = None


class Gradient(NamedTuple):
    """The derivative of J by the potential p of a control."""

    load: Array
    """This rank's part of Δt (q ∇(p − φ), ∇v), for the usual control."""
    gap: Array
    """p − φ, which is the gradient in the metric of the density."""
    square: float
    """∫∫ |q| |∇(p − φ)|². With q itself, places where it dips below zero would cancel others."""
    mismatch: float = 0.0
    """The root of the greatest ratio of a population's part of that to its action."""


@dataclass
class Assessment:
    """How far a best response is from a fixed point."""

    cost: Cost
    action: float
    """The cost against which errors of the control are weighed."""
    residual: float
    mismatch: float
    """The residual without the credit for stiff costs: how far the iteration still has to go."""
    negative: float
    """The largest share of the mass that is negative at any one time."""
    change: Frozen
    """The response's own flow and coupling, less the frozen ones."""
    weights: Frozen
    """Factors on ``change``, whose squares then add up over the ranks to a norm of it."""
