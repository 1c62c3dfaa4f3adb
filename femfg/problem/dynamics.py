"""The terms of the Fokker–Planck equation ∂q/∂t + ∇·flux = births. Each is −flux·∇φ − births φ."""

from __future__ import annotations

import numpy as np

from femfg.problem.controls import Control
from femfg.problem.fields.plain import Field
from femfg.problem.terms import Part, Point, Term, Value, dot


class Steering(Term):
    """The control and its cost: the least of q (L(α) − α·∇φ), which is −q H(∇φ).

    A flux control has 1 in the place of q. This is the one term that a given control changes.
    """

    control: Control
    positive: bool
    """Whether a mobility sees positive densities. 1/(1 + q) has a pole below zero."""

    def mobility(self, at: Point) -> Value:
        return at.field(self.control.mobility, self.positive)

    def carrier(self, part: Part) -> Value:
        """Return the flux that a unit of the control makes."""
        return part.density if self.control.is_velocity else 1.0

    def hamiltonian(self, p: Value, m: Value) -> Value:
        if (best_response := getattr(self.control, "best_response", None)) is None:
            return self.control.hamiltonian(p, m)
        a = best_response(p, m)
        return dot(a, p) - self.control.cost(a, m)

    def integrand(self, at: Point) -> Value:
        m = self.mobility(at)
        return -sum(self.carrier(p) * self.hamiltonian(p.value_gradient, m) for p in at.parts)


class Advection(Term):
    """The flux q u."""

    def integrand(self, at: Point) -> Value:
        u = at.mean_field(at.velocity)
        return -sum(part.density * dot(u, part.value_gradient) for part in at.parts)


class BackgroundVorticity(Term):
    """The rate −u·∇f at which a flow makes vorticity out of f = beta·y + h.

    h is the topography, plus 2Ωz/radius on a sphere. It enters as the flux h u, and so may jump.
    The parts of a split vorticity take half each.
    """

    beta: float
    rotation: float
    topography: Field | None

    def integrand(self, at: Point) -> Value:
        u, total = at.mean_field(at.velocity), 0.0
        h = 0.0 if self.topography is None else at.field(self.topography)
        if self.rotation:
            h += 2 * self.rotation * at.data(lambda g, _: g.points[2:] / g.mesh.radius, count=1)[0]
        if self.topography is not None or self.rotation:
            h = at.define(h - at.integral(h) / at.integral(1.0))
        north = at.data(lambda grid, _: grid.northward + 0 * grid.weights, count=at.dim)
        for part in at.parts:
            rate = self.beta * dot(north, u) * part.value - h * dot(u, part.value_gradient)
            total += part.sign / len(at.parts) * rate
        return total


class Diffusion(Term):
    """The flux −D∇q."""

    coefficient: Field | float

    def integrand(self, at: Point) -> Value:
        products = (dot(part.density_gradient, part.value_gradient) for part in at.parts)
        return at.field(self.coefficient) * sum(products)


class ItoDrift(Term):
    """The flux −q∇D, which turns ∇·(D∇q) into Δ(Dq)."""

    coefficient: Field

    def integrand(self, at: Point) -> Value:
        drift = at.gradient(at.field(self.coefficient))
        return sum(part.density * dot(drift, part.value_gradient) for part in at.parts)


class Source(Term):
    """Births at a given ``rate``. Each part of a split vorticity takes those of its own sign."""

    rate: Field

    def integrand(self, at: Point) -> Value:
        rates = [part.sign * at.field(self.rate) for part in at.parts]
        if len(rates) > 1:
            rates = [np.maximum(rate, 0) for rate in rates]
        return -sum(rate * part.value for rate, part in zip(rates, at.parts, strict=True))


class Influx(Source):
    """The same on the boundary of a ``name``, for each unit of its length."""

    name: str

    @property
    def boundary(self) -> str:
        return self.name


class Decay(Term):
    """Deaths at a ``rate`` for each agent."""

    rate: Field

    def integrand(self, at: Point) -> Value:
        return at.field(self.rate) * sum(part.density * part.value for part in at.parts)
