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
_WITH_ABSENCES = 2
"""The format of particles that enter or leave, whose positions may be NaN."""
_ARRAYS = ("times", "trajectories", "kept", "final", "weights", "populations")
_ENTRY_AND_EXIT = ("entered", "left", "exits")


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Particles that followed a control. Every rank holds all of it.

    A position is NaN before its particle enters, and after it has left.

    Attributes:
        times: The times of the frames, (frames,).
        trajectories: Positions, wrapped into the domain, (frames, kept, dim). Degrees on the Earth.
        kept: The numbers of the particles whose trajectories these are, (kept,).
        final: The position of every particle at the horizon, (count, dim).
        weights: The mass that each carries, (count,); negative in the negative population.
        populations: The name of each one's population, (count,); "" if there is only one.
        entered: When each came into the domain, (count,).
        left: When each left or died, (count,); infinity if it stayed.
        exits: The boundary by which each left, (count,); "" if it stayed or died.
        summary: The ``particles`` table of summary.json.
    """

    times: Array
    trajectories: Array
    kept: Array
    final: Array
    weights: Array
    populations: Array
    entered: Array
    left: Array
    exits: Array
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

    @property
    def format_version(self) -> int:
        """The oldest format that can hold it."""
        stayed = (self.entered == self.times[0]).all() and np.isinf(self.left).all()
        return FORMAT_VERSION if stayed else _WITH_ABSENCES

    def to_arrays(self) -> dict[str, Array]:
        """Return all but the summary as plain arrays."""
        version = self.format_version
        names = _ARRAYS if version == FORMAT_VERSION else _ARRAYS + _ENTRY_AND_EXIT
        return {name: getattr(self, name) for name in names} | {
            "format_version": np.array([version])
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], summary: Mapping[str, Any]) -> Ensemble:
        """Undo `to_arrays`. ``summary`` is the ``particles`` table of summary.json."""
        try:
            if (version := int(arrays["format_version"][0])) not in (
                FORMAT_VERSION,
                _WITH_ABSENCES,
            ):
                raise StorageError(
                    f"the stored particles have format {version}; "
                    f"this femfg reads {FORMAT_VERSION} and {_WITH_ABSENCES}"
                )
            if version == FORMAT_VERSION:
                weights = arrays["weights"]
                split = weights.min() < 0 < weights.max()
                names = np.array(["positive", "negative"] if split else ["", ""])
                implied = {"populations": names[(weights < 0).astype(int)]}
                arrays = implied | _always_present(len(weights), arrays["times"][0]) | dict(arrays)
            return cls(
                **{n: np.asarray(arrays[n]) for n in _ARRAYS + _ENTRY_AND_EXIT},
                summary=dict(summary),
            )
        except KeyError as error:
            raise StorageError(f"the stored particles are incomplete: no {error}") from error

    def __repr__(self) -> str:
        cost = f"{self.cost:.6g} ± {self.standard_error:.2g}"
        return f"<Ensemble: {len(self.final):,} particles, cost {cost}>"


def _always_present(count: int, start: float) -> dict[str, Array]:
    """Return ``entered``, ``left`` and ``exits`` of particles that are there throughout."""
    return {
        name: np.full(count, value)
        for name, value in zip(_ENTRY_AND_EXIT, (start, np.inf, ""), strict=True)
    }
