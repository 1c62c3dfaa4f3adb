"""The warnings that an ensemble earns."""

from __future__ import annotations

import math
from collections.abc import Iterator

from femfg.particles.substeps import MOST
from femfg.result.ensemble import Ensemble
from femfg.result.result import Result

_CHANCE = 5.0
"""Chance does not explain this many standard errors."""
_SLACK = 0.005
"""The share of the mass by which a resolved PDE's outflow may be off."""


def doubts(solution: Result, ensemble: Ensemble, wanted: int) -> Iterator[str]:
    """``wanted`` is the most steps that any time step asked for."""
    if wanted > MOST:
        yield (
            f"The particles took {MOST} steps in a time step that asks for {wanted}, so their "
            "bias may exceed the sampling error. Raise discretization.steps or particles.substeps."
        )
    mass, heaviest = abs(ensemble.weights).sum(), abs(ensemble.weights).max()
    for name, found in ensemble.summary.get("outflow", {}).items():
        expected = solution.summary["outflow"][name]
        error = math.sqrt(heaviest * max(abs(found), abs(expected)))
        if abs(found - expected) > _CHANCE * error + _SLACK * mass:
            yield (
                f"The particles carry a mass of {found:.4g} through {name}, but the PDE "
                f"{expected:.4g}, which chance does not explain. Refine the mesh at that "
                "boundary, or raise discretization.steps."
            )
