"""Warnings about an ensemble: too few steps, or a disagreement with the PDE."""

from __future__ import annotations

import math
from collections.abc import Iterator

from femfg.particles.substeps import MOST
from femfg.result.ensemble import Ensemble
from femfg.result.result import Result

_CHANCE = 5.0
"""Chance does not explain this many standard errors."""
_SLACK = 0.005
"""A resolved PDE may be off by this share of its mass, or of its cost."""
_ADVICE = "which chance does not explain. Refine the mesh, at exits above all, and the time steps."


def ensemble_warnings(solution: Result, ensemble: Ensemble, wanted: int) -> Iterator[str]:
    """``wanted`` is the most steps that any time step asked for."""
    if wanted > MOST:
        yield (
            f"The particles took {MOST} steps in a time step that asks for {wanted}, so their "
            "bias may exceed the sampling error. Raise discretization.steps or particles.substeps."
        )
    if "outflow" in ensemble.summary:
        yield from _disagreements(solution, ensemble)


def _disagreements(solution: Result, ensemble: Ensemble) -> Iterator[str]:
    """The PDE may miss a boundary layer at an exit, where the particles' control is then wrong."""
    cost = solution.cost
    if abs(ensemble.cost - cost.total) > _CHANCE * ensemble.standard_error + _SLACK * cost.scale:
        yield f"The particles pay {ensemble.cost:.4g}, but the PDE {cost.total:.4g}, {_ADVICE}"
    mass, heaviest = abs(ensemble.weights).sum(), abs(ensemble.weights).max()
    for name, found in ensemble.summary["outflow"].items():
        expected = solution.summary["outflow"][name]
        error = math.sqrt(heaviest * max(abs(found), abs(expected)))
        if abs(found - expected) > _CHANCE * error + _SLACK * mass:
            yield (
                f"The particles carry a mass of {found:.4g} through {name}, but the PDE "
                f"{expected:.4g}, {_ADVICE}"
            )
