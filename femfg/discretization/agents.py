"""The terms of both equations at the points of a batch, for all crowds at once.

With c = q for a control that is a velocity, c = 1 for one that is a flux, and f = βy + h,

    flux = c a + (q + h) u,    births = source − decay × q − β u·∇y,    effort = c L(a).

The backward equation holds the derivative by q of flux·∇φ + births × φ − effort. `hamiltonian`
has the part of it that goes through c and the mobility, and `effects` that through the flow.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.discretization.batch import Batch
from femfg.discretization.pricing import Effects, Pricing
from femfg.problem.controls import dot
from femfg.problem.fields.reactive import Reactive
from femfg.problem.flows import Rotating


class Agents:
    """Collective."""

    def __init__(self, pricing: Pricing) -> None:
        self._pricing, crowds, grid = pricing, pricing.problem.crowds, pricing.space.grid
        self._controls = [crowd.control for crowd in crowds]
        self.carries = self._controls[0].carries
        self._sources = [crowd.source for crowd in crowds]
        self._decays = [crowd.decay for crowd in crowds]
        planner = not pricing.selfish
        self._congested = planner and any(isinstance(c.mobility, Reactive) for c in self._controls)
        self._drifts = planner and any(velocity.reacts for velocity in pricing.velocities)
        self.stirs = self._drifts or (planner and pricing.velocity.coupled)
        """Whether there are `effects`."""
        self.height: Array | None = None
        self.tilt: Array | None = None
        """Each population's share of h, and of β∇y. A split vorticity's parts take half each."""
        if isinstance(flow := crowds[0].flow, Rotating):
            share = pricing.signs[:, None, None] / len(pricing.signs)
            if (height := flow.height(grid, pricing.problem.start)) is not None:
                self.height = share * (height - grid.integrate(height) / grid.mesh.measure)
            if flow.beta:
                self.tilt = flow.beta * share * grid.northward[:, None, None]
        self.breeds = any(self._sources) or any(self._decays) or self.tilt is not None
        """Whether there are `births`."""
        first, *others = {c.uniform if c.carries and c.quadratic else None for c in self._controls}
        self.eagerness = None if first is None or others else first / 2
        """The number e, if the best response makes H = (u + e∇φ)·∇φ for everyone."""

    def _each(self, method: str, batch: Batch, first: Array, *more: Array | None) -> Array:
        """Call a method of each crowd's control, on its own populations and with its mobility."""
        if len(self._controls) == 1:
            return getattr(self._controls[0], method)(first, batch.mobilities[0], *more)

        def own(array: Array | None, rows: slice) -> Array | None:
            return array if array is None or array.shape[1] == 1 else array[:, rows]

        parts = [
            getattr(control, method)(first[:, rows], m, *(own(array, rows) for array in more))
            for control, m, rows in zip(
                self._controls, batch.mobilities, self._pricing.rows, strict=True
            )
        ]
        return np.concatenate(parts, axis=-3)

    def answer(self, batch: Batch, slope: Array) -> Array:
        """Return the best response to ∇φ."""
        return self._each("best_response", batch, slope)

    def marginal(self, batch: Batch, control: Array) -> Array:
        return self._each("marginal", batch, control)

    def answer_change(self, batch: Batch, slope: Array, change: Array) -> Array:
        return self._each("response_change", batch, slope, change)

    def cost(self, batch: Batch, control: Array) -> Array:
        """Return L."""
        return self._each("cost", batch, control)

    def carrier(self, batch: Batch) -> Array | float:
        """Return c."""
        return batch.populations if self.carries else 1.0

    def flux(self, batch: Batch, control: Array) -> Array:
        """Return the flux without that of diffusion."""
        q, u = batch.populations, batch.velocity
        if self.carries:
            flux = q * (control if u is None else control + u)
        else:
            flux = control + (0.0 if u is None else q * u)
        return flux if self.height is None else flux + self.height * batch.flow

    def speed(self, batch: Batch, control: Array) -> Array:
        """Return the velocity that carries q."""
        own = control if self.carries else 0 * control
        return own if batch.velocity is None else own + batch.velocity

    def source(self, batch: Batch) -> Array:
        """Return the source and what β makes. A split vorticity's parts take their own sign's."""
        signs = self._pricing.signs[:, None, None]
        source = signs * self._pricing.samples.each(self._sources, batch.times)
        source = np.maximum(source, 0) if len(signs) > len(self._sources) else source
        if self.tilt is None or batch.flow is None:
            return source
        return source - dot(self.tilt, batch.flow)

    def decay(self, times: Array) -> Array | None:
        return self._pricing.samples.each(self._decays, times) if any(self._decays) else None

    def births(self, batch: Batch) -> Array | None:
        if not self.breeds:
            return None
        decay = self.decay(batch.times)
        return self.source(batch) - (0.0 if decay is None else decay) * batch.populations

    def hamiltonian(self, batch: Batch, policy: Array | None = None) -> Callable[[Array], Array]:
        """Return H as a function of ∇φ. It is linear if the control answers ∇p = ``policy``."""
        u = batch.velocity
        if policy is not None or not self.carries:
            b, cost = np.zeros(1) if u is None else u, np.zeros(1)
            if policy is not None and self.carries:
                control = self.answer(batch, policy)
                b, cost = self.speed(batch, control), self.cost(batch, control)

            def own(slope: Array) -> Array:
                return dot(b, slope) - cost
        else:

            def own(slope: Array) -> Array:
                return self._each("hamiltonian", batch, slope, u)

        if not self._congested:
            return own
        return lambda slope: own(slope) + self._crowding(batch, slope, policy)

    def _crowding(self, batch: Batch, slope: Array, policy: Array | None) -> Array:
        """Return what a population is worth through the mobilities."""
        worth = self._each("mobility_worth", batch, slope if policy is None else policy, slope)
        worth, total = worth * self.carrier(batch), np.zeros(worth.shape)
        for view in batch.views():
            seed = view.share * worth[view.rows].sum(axis=0)
            if (effect := view.effect(view.crowd.control.mobility, seed)) is not None:
                total += effect
        return total if batch.shares is None else total / batch.shares

    def effects(
        self, batch: Batch, slope: Array, value: Array | None, flows: bool = True
    ) -> Effects:
        """Return the price of a population through the flows, for ∇φ and φ's coefficients.

        Both enter linearly. Without ``flows``, the part through Tq is left out.
        """
        if not self.stirs:
            return Effects()
        load = -batch.populations if self.height is None else -batch.populations - self.height
        pulls = slope * (load if batch.shares is None else load * batch.shares)
        if self.tilt is not None and value is not None:
            pulls += self.tilt * self._pricing.space.values(value)
        local = None
        for view in batch.views() if self._drifts else ():
            drift, grid = view.crowd.flow.drift or (), self._pricing.space.grid
            seeds = grid.in_plane_transpose(pulls[:, view.rows].sum(1), len(drift))
            for component, seed in zip(drift, seeds, strict=False):
                if (effect := view.effect(component, seed)) is not None:
                    local = effect if local is None else local + effect
        if not flows or not self._pricing.velocity.coupled:
            return Effects(None, local)
        return Effects(pulls[:, 0] if pulls.shape[1] == 1 else pulls.sum(axis=1), local)
