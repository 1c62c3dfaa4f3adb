"""The vertices at which agents leave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from femfg.arrays import Array
from femfg.discretization.monotone.space import Vertices
from femfg.discretization.space import apply
from femfg.discretization.stepping.timegrid import TimeGrid
from femfg.problem.boundaries import Exit
from femfg.problem.problem import Problem


class ExitVertices:
    """A vertex between two exits belongs to the one that is cheaper on average.

    Attributes:
        mask: Whether a part leaves there, (parts, vertices).
        tolls: What it then pays, (parts, steps, vertices).
        shares: The share of each named exit in that, (parts, vertices).
    """

    def __init__(
        self,
        problem: Problem,
        rows: Sequence[slice],
        boundaries: Sequence[Mapping[str, Vertices]],
        time: TimeGrid,
        size: int,
    ) -> None:
        self.tolls = np.zeros((len(problem.parts), time.steps, size))
        self.shares: dict[str, Array] = {}
        for crowd, own, regions in zip(problem.crowds, rows, boundaries, strict=True):
            ways = {name: way for name, way in crowd.boundaries.items() if way.absorbs}
            if not ways:
                continue
            tolls = np.zeros((len(ways), time.steps, size))
            for n, (name, way) in enumerate(ways.items()):
                if isinstance(way, Exit):
                    times = time.middles[: 1 if way.cost.steady else None]
                    tolls[n] = [regions[name].sample(way.cost.values, t) for t in times]
            weights = np.array([regions[name].weights for name in ways])
            means = np.where(weights > 0, tolls.mean(axis=1), np.inf)
            weights *= np.isclose(means, means.min(axis=0), rtol=1e-9, atol=0)
            weights /= np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
            self.tolls[own] = np.einsum("wnv,wv->nv", tolls, weights)
            for name, share in zip(ways, weights, strict=True):
                self.shares.setdefault(name, np.zeros(self.tolls[:, 0].shape))[own] = share
        self.mask = sum(self.shares.values(), np.zeros(self.tolls[:, 0].shape)) > 0

    def cleared(self, masses: Array, neighbours: sparse.csr_array) -> Array:
        """Move initial masses from the exits to the vertices beside them, where they can choose."""
        totals = apply(neighbours, 1.0 * ~self.mask)
        moving = masses * (self.mask & (totals > 0))
        shares = np.divide(moving, totals, out=0 * moving, where=totals > 0)
        return np.asarray(masses - moving + apply(neighbours, shares) * ~self.mask)
