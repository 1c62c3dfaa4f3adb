"""Exits, free-slip walls and inflows, as changes to a space's gradients and loads.

Coefficients have the shape (populations, times, nodes). `exits` explains the method.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.exits import Exits
from femfg.discretization.samples import Samples
from femfg.discretization.space import Space
from femfg.errors import InputError
from femfg.problem.boundaries import Boundary, Exit, Inflow, stretches
from femfg.problem.checks import Faults
from femfg.problem.fields.plain import Field
from femfg.problem.problem import Problem
from femfg.problem.signs import may_be_signed

if TYPE_CHECKING:
    from femfg.discretization.fem.rim import Rim


def apply(matrix: sparse.csr_array, x: Array) -> Array:
    """Multiply along the last axis."""
    rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return np.asarray((matrix @ rows.T).T).reshape(*x.shape[:-1], matrix.shape[0])


class Doors:
    """All the crowds' boundaries. ``mobilities`` are typical ones. Collective."""

    def __init__(
        self, problem: Problem, space: Space, rows: list[slice], mobilities: list[float]
    ) -> None:
        self._space, self._samples = space, Samples(space.grid)
        self._signs = np.array([[part.sign] for part in problem.parts])
        self.exits: list[tuple[slice, Exits]] = []
        self.inflows: list[tuple[slice, str, Rim, Field]] = []
        faults = Faults()
        for crowd, own, mobility in zip(problem.crowds, rows, mobilities, strict=True):
            named = {}
            with faults.at("boundaries"):
                named = rims(crowd, space)
            for name, rim in named.items():
                with faults.at(f"boundaries.{'_'.join(name.split())}"):
                    _check(crowd, crowd.boundaries[name], rim)
                if isinstance(way := crowd.boundaries[name], Inflow):
                    self.inflows.append((own, name, rim, way.flux))
            faults.raise_any()
            if absorbing := {
                name: rim for name, rim in named.items() if crowd.boundaries[name].absorbs
            }:
                self.exits.append((own, Exits(crowd, absorbing, space.grid.weights, mobility)))
        self._open = Gate(space, [Opening(own, exits) for own, exits in self.exits])
        self.gradients, self.load = self._open.change, self._open.load
        """The gradient of a density, and the load that is its transpose."""

    def gate(self, potential: Array | None, times: Array, ease: float) -> Gate:
        """Return the exits as a potential shuts them, or as the flow alone does."""
        if not self.exits:
            return self._open
        openings = []
        for rows, exits in self.exits:
            toll, (start, width) = exits.toll(times), exits.ramp(times, ease)
            if potential is None:
                shut = np.clip(start, 0, 1)
                openings.append(Opening(rows, exits, toll * (1 - shut), shut))
                continue
            excess = apply(exits.excess, potential[rows])
            reach = start + (excess + toll) / width
            shut = np.clip(reach, 0, 1)
            charge = toll + shut * excess - width * (_area(reach) - _area(start))
            bend = ((shut > 0) & (shut < 1)) / width
            openings.append(Opening(rows, exits, charge, shut, bend))
        return Gate(self._space, openings)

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

    def inflow(self, times: Array) -> Array | float:
        """Return the load of what enters."""
        if not self.inflows:
            return 0.0

        def at(t: float) -> Array:
            load = np.zeros((len(self._signs), self._space.size))
            for rows, _, rim, flux in self.inflows:
                load[rows] += (rim.weights * rim.sample(flux, t)) @ rim.values
            return self._signs * load

        return self._samples("inflow", all(way[-1].steady for way in self.inflows), times, at)


def _area(reach: Array) -> Array:
    """The integral of the share that is shut."""
    return np.asarray(np.clip(reach, 0, 1) ** 2 / 2 + np.maximum(reach - 1, 0))


def rims(crowd: Problem, space: Space) -> dict[str, Rim]:
    """Return the stretches of a crowd's boundary that are no walls. Collective."""
    if not crowd.boundaries:
        return {}
    # They load DOLFINx, which the spectral backend does without. It has no walls.
    from femfg.discretization.fem.rim import Rim
    from femfg.discretization.fem.space import FemSpace

    assert isinstance(space, FemSpace)
    held = stretches(crowd.boundaries, space.grid.mesh)
    return {
        n: Rim(space, facets) for n, facets in held.items() if crowd.boundaries[n].kind != "wall"
    }


def _check(crowd: Problem, way: Boundary, rim: Rim) -> None:
    faults = Faults()
    for t in (crowd.start, crowd.end):
        if isinstance(way, Exit):
            with faults.at("cost"):
                rim.sample(way.cost, t)
        elif isinstance(way, Inflow):
            with faults.at("flux"):
                least = -rim.grid.largest(-rim.sample(way.flux, t))
                if least < 0 and not may_be_signed(crowd):
                    raise InputError(f"must not be negative, but is {least:.3g}; use an exit")
    faults.raise_any()


class Opening(NamedTuple):
    """The state of one crowd's exits, at each time and point.

    What φ misses there is values(φ) − ``shut`` × excess(φ) + ``charge``, and the charge is paid on
    all that crosses. ``bend`` is the derivative of ``shut`` by the excess.
    """

    rows: slice
    exits: Exits
    charge: Array | None = None
    shut: Array | None = None
    bend: Array | None = None

    def crossing(self, flux: Array) -> Array:
        """Return a flux's outward part at the rims' points, times their weights."""
        beside = flux[:, self.rows][..., self.exits.points]
        return apply(self.exits.cross, np.concatenate(list(beside), axis=-1))


class Gate:
    """The gradient of φ, which is affine, and the forward equation's load, its transpose."""

    def __init__(self, space: Space, openings: list[Opening]) -> None:
        self._space, self.openings = space, openings

    def change(self, phi: Array, *, charged: bool = False) -> Array:
        """Return the linear part of `slope`."""
        slope = self._space.gradients(phi)
        for rows, exits, charge, shut, _ in self.openings:
            missed = apply(exits.values, phi[rows])
            if shut is not None:
                missed -= shut * apply(exits.excess, phi[rows])
            lifted = apply(exits.lift, missed + charge if charged else missed)
            for component, part in zip(slope, np.split(lifted, len(slope), axis=-1), strict=True):
                component[rows][..., exits.points] -= part
        return slope

    def slope(self, phi: Array) -> Array:
        return self.change(phi, charged=True) if self.openings else self._space.gradients(phi)

    def load(self, scalar: Array | None = None, vector: Array | None = None) -> Array:
        """Return (scalar, v) + (vector, the `change` of v)."""
        load = self._space.load(scalar, vector)
        for opening, crossing in self.crossings(vector):
            load[opening.rows] -= apply(opening.exits.values.T, crossing)
            if opening.shut is not None:
                load[opening.rows] += apply(opening.exits.excess.T, opening.shut * crossing)
        return load

    def crossings(self, flux: Array | None) -> Iterator[tuple[Opening, Array]]:
        for opening in self.openings if flux is not None else ():
            yield opening, opening.crossing(np.asarray(flux))
