"""Which games the monotone scheme cannot serve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from femfg.problem.controls import Control
from femfg.problem.costs import Exact, Functional
from femfg.problem.data import ProblemData

_SPEEDS = np.geomspace(1e-6, 1e6, 25)
_ANGLES = np.array([0.0, 0.7, np.pi / 2, 2.2, np.pi, 4.0, 5.5])


def obstacles(problem: ProblemData) -> Iterator[str]:
    """Yield the names of the features that are no part of a controlled Markov chain."""
    crowds, terms = problem.crowds, [term for _, term in problem.terms()]
    dim = problem.domain.dim
    features = {
        "a flux control": not all(crowd.control.is_velocity for crowd in crowds),
        "a field that changes sign": problem.signs.free,
        "a cap": any(crowd.cap is not None for crowd in crowds),
        "an exact target": any(isinstance(term, Exact) for term in terms),
        "a cost in UFL": any(isinstance(term, Functional) for term in terms),
        "a control whose cost depends on its direction": not all(
            crowd.control.is_power_law or _is_isotropic(crowd.control, dim) for crowd in crowds
        ),
    }
    return (name for name, present in features.items() if present)


def _is_isotropic(control: Control, dim: int) -> bool:
    units = np.array([np.cos(_ANGLES), np.sin(_ANGLES) * np.cos(_ANGLES), np.sin(_ANGLES) ** 2])[
        :dim
    ]
    units = units / np.linalg.norm(units, axis=0)
    with np.errstate(all="ignore"):
        costs = np.array([control.cost(np.outer(unit, _SPEEDS), 1.0) for unit in units.T], float)
    return bool(np.isclose(costs, costs[0], rtol=1e-6, atol=0, equal_nan=True).all())
