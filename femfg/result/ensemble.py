"""The result of running particles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import StorageError

FORMAT_VERSION = 1
_ARRAYS = ("times", "trajectories", "kept", "final", "weights")


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Particles that followed a control. Every rank holds all of it.

    Attributes:
        times: The times of the frames, (frames,).
        trajectories: Positions, wrapped into the domain, (frames, kept, dim). Degrees on the Earth.
        kept: The numbers of the particles whose trajectories these are, (kept,).
        final: The position of every particle at the horizon, (count, dim).
        weights: The mass that each carries, (count,); negative in the negative population.
        summary: The ``particles`` table of summary.json.
    """

    times: Array
    trajectories: Array
    kept: Array
    final: Array
    weights: Array
    summary: dict[str, Any]

    @property
    def cost(self) -> float:
        """The Monte Carlo estimate of J."""
        return self._number("cost", math.inf)

    @property
    def standard_error(self) -> float:
        """The sampling error of ``cost``; NaN if a population has a single particle."""
        return self._number("standard_error", math.nan)

    @property
    def distance(self) -> float:
        """∫|particles − PDE density| / mass, both smoothed alike, as a mean over time."""
        return self._number("distance", math.nan)

    def _number(self, key: str, otherwise: float) -> float:
        value = self.summary[key]
        return otherwise if value is None else float(value)

    def to_arrays(self) -> dict[str, Array]:
        """Return all but the summary as plain arrays."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return arrays | {"format_version": np.array([FORMAT_VERSION])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], summary: Mapping[str, Any]) -> Ensemble:
        """Undo `to_arrays`. ``summary`` is the ``particles`` table of summary.json."""
        try:
            if (version := int(arrays["format_version"][0])) != FORMAT_VERSION:
                raise StorageError(
                    f"the stored particles have format {version}; this femfg reads {FORMAT_VERSION}"
                )
            return cls(**{n: np.asarray(arrays[n]) for n in _ARRAYS}, summary=dict(summary))
        except KeyError as error:
            raise StorageError(f"the stored particles are incomplete: no {error}") from error

    def __repr__(self) -> str:
        cost = f"{self.cost:.6g} ± {self.standard_error:.2g}"
        return f"<Ensemble: {len(self.final):,} particles, cost {cost}>"
