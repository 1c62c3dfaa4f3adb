"""Exits and free-slip walls, as changes to a space's gradients and loads.

Coefficients have the shape (parts, times, nodes). `exits` explains the method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.exits import Exits
from femfg.discretization.space import Space, apply
from femfg.errors import InputError
from femfg.problem.boundaries import Boundary, Exit, Inflow, facets_of, stretches
from femfg.problem.checks import Faults
from femfg.problem.problem import Problem
from femfg.problem.signs import may_be_signed

if TYPE_CHECKING:
    from femfg.discretization.fem.facets import FacetQuadrature


class BoundaryConditions:
    """The boundaries on which a population's density is zero."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.exits: list[tuple[slice, Exits]] = []
        self.lifts_value = True
        """Whether φ meets its condition weakly too. The convex method imposes it at the points."""
        self._open = LiftedGradient(space, [])
        self.gradients: Callable[[Array], Array] = space.gradients
        self.load = space.load
        """The gradient of a density, and the load that is its transpose."""

    def add(
        self, crowd: Problem, rows: slice, facets: dict[str, FacetQuadrature], mobility: float
    ) -> None:
        """Add those of a population with a typical ``mobility``. Collective."""
        absorbing = {name: facets[name] for name, way in crowd.boundaries.items() if way.absorbs}
        if absorbing:
            self.exits.append((rows, Exits(crowd, absorbing, self._space.grid.weights, mobility)))
            self._open = LiftedGradient(self._space, [ExitState(*each) for each in self.exits])
            self.gradients = self._open.change
            self.load = self._open.load

    def lifting(self, potential: Array | None, times: Array, factor: float) -> LiftedGradient:
        """Return the gradient of φ, with the share of each exit that acts as a wall.

        That share is computed from a potential, or from the given velocity if there is none.
        ``factor`` is that on the diffusion.
        """
        if not self.exits:
            return self._open
        states = []
        for rows, exits in self.exits:
            toll, (start, width) = exits.toll(times), exits.ramp(times, factor)
            if potential is None:
                wall_share = np.clip(start, 0, 1)
                states.append(ExitState(rows, exits, toll * (1 - wall_share), wall_share))
                continue
            if not self.lifts_value:
                charge = -apply(exits.values, potential[rows])
                states.append(ExitState(rows, exits, charge, np.zeros(charge.shape)))
                continue
            excess = apply(exits.excess, potential[rows])
            reach = start + (excess + toll) / width
            wall_share = np.clip(reach, 0, 1)
            charge = toll + wall_share * excess - width * (_area(reach) - _area(start))
            share_slope = ((wall_share > 0) & (wall_share < 1)) / width
            states.append(ExitState(rows, exits, charge, wall_share, share_slope))
        return LiftedGradient(self._space, states)

    def lifted(
        self, row: int, tables: list[sparse.csr_array], to_nodes: sparse.csr_array | None = None
    ) -> list[sparse.csr_array]:
        """Return one population's `gradients` as matrices, from those of the plain gradient.

        ``to_nodes`` maps their coefficients to the space's, if they are others.
        """
        for rows, exits in self.exits:
            if rows.start <= row < rows.stop:
                values = exits.values if to_nodes is None else exits.values @ to_nodes
                return [g - lift @ values for g, lift in zip(tables, exits.lifts, strict=True)]
        return tables


def _area(reach: Array) -> Array:
    """The integral of the share that acts as a wall."""
    return np.asarray(np.clip(reach, 0, 1) ** 2 / 2 + np.maximum(reach - 1, 0))


def facet_quadratures(crowd: Problem, space: Space) -> dict[str, FacetQuadrature]:
    """Return those of a crowd's boundaries that have a condition or a term. Collective."""
    named = {term.boundary for _, term in crowd.terms() if term.boundary is not None}
    if not (crowd.boundaries or named):
        return {}
    faults, mesh, found = Faults(), space.grid.mesh, {}
    with faults.at("boundaries"):
        held = stretches(crowd.boundaries, mesh)
        found = {name: held[name] for name in held if crowd.boundaries[name].kind != "wall"}
        found |= {name: facets_of(name, mesh) for name in sorted(named - set(found))}
    faults.raise_any()
    # They load DOLFINx, which the spectral backend does without. It has no walls.
    from femfg.discretization.fem.facets import FacetQuadrature
    from femfg.discretization.fem.space import FemSpace

    assert isinstance(space, FemSpace)
    quadratures = {name: FacetQuadrature(space, facets) for name, facets in found.items()}
    for name in (name for name in crowd.boundaries if name in quadratures):
        with faults.at(f"boundaries.{'_'.join(name.split())}"):
            _check(crowd, crowd.boundaries[name], quadratures[name])
    faults.raise_any()
    return quadratures


def _check(crowd: Problem, way: Boundary, quadrature: FacetQuadrature) -> None:
    faults = Faults()
    for t in (crowd.start, crowd.end):
        if isinstance(way, Exit):
            with faults.at("cost"):
                quadrature.sample(way.cost.values, t)
        elif isinstance(way, Inflow):
            with faults.at("flux"):
                least = -quadrature.grid.largest(-quadrature.sample(way.flux.values, t))
                if least < 0 and len(crowd.parts) == 1 and not may_be_signed(crowd):
                    raise InputError(f"must not be negative, but is {least:.3g}; use an exit")
    faults.raise_any()


class ExitState(NamedTuple):
    """The state of one crowd's exits, at each time and point.

    The defect of φ's condition is values(φ) − ``wall_share`` × excess(φ) + ``charge``. All that
    crosses pays the charge. ``share_slope`` is the derivative of the share by the excess.
    """

    rows: slice
    exits: Exits
    charge: Array | None = None
    wall_share: Array | None = None
    share_slope: Array | None = None

    def crossing(self, flux: Array) -> Array:
        """Return a flux's outward part at the facets' points, times their weights."""
        beside = flux[:, self.rows][..., self.exits.points]
        return apply(self.exits.cross, np.concatenate(list(beside), axis=-1))


class LiftedGradient:
    """The gradient of φ, which is affine, and the Fokker–Planck load, its transpose."""

    def __init__(self, space: Space, states: list[ExitState]) -> None:
        self._space, self.states = space, states

    def at_step(self, step: slice) -> LiftedGradient:
        """Return the same at some of its times."""
        if not self.states:
            return self

        def cut(values: Array | None) -> Array | None:
            return values if values is None or values.shape[-2] == 1 else values[..., step, :]

        states = [ExitState(rows, exits, *map(cut, rest)) for rows, exits, *rest in self.states]
        return LiftedGradient(self._space, states)

    def change(self, phi: Array, *, charged: bool = False) -> Array:
        """Return the linear part of `slope`."""
        slope = self._space.gradients(phi)
        for rows, exits, charge, wall_share, _ in self.states:
            missed = apply(exits.values, phi[rows])
            if wall_share is not None:
                missed -= wall_share * apply(exits.excess, phi[rows])
            lifted = apply(exits.lift, missed + charge if charged else missed)
            for component, part in zip(slope, np.split(lifted, len(slope), axis=-1), strict=True):
                component[rows][..., exits.points] -= part
        return slope

    def slope(self, phi: Array) -> Array:
        return self.change(phi, charged=True) if self.states else self._space.gradients(phi)

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        """Return (scalar, v) + (vector, the `change` of v)."""
        load = self._space.load(scalar, vector)
        for state, crossing in self.crossings(vector):
            load[state.rows] -= apply(state.exits.values.T, crossing)
            if state.wall_share is not None:
                load[state.rows] += apply(state.exits.excess.T, state.wall_share * crossing)
        return load

    def crossings(self, flux: Array | None) -> Iterator[tuple[ExitState, Array]]:
        for state in self.states if flux is not None else ():
            yield state, state.crossing(np.asarray(flux))
