"""Which signs q can take: a density has one, and a vorticity may have both."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.problem.data import ProblemData, Signs
from femfg.problem.fields.signed import SignedField
from femfg.problem.flows import Rotating
from femfg.problem.grid import Grid

BOTH_SIGNS = (
    'For vorticity of both signs, take the control { kind = "flux" }, or split the field as '
    "{ signed = FIELD }"
)


def may_be_signed(problem: ProblemData) -> bool:
    """Tell whether the game has a meaning for one field of any sign."""
    return not problem.control.is_velocity or isinstance(problem.flow, Rotating)


def measure(problem: ProblemData, grid: Grid, data: list[Array], creates: bool) -> Signs:
    """Judge by the values of the start and of the source. Collective.

    ``creates`` tells whether the control has a flux where q is zero.
    """
    if isinstance(problem.initial, SignedField) or not may_be_signed(problem):
        return Signs()
    below, above = (
        any(dip(grid, sign * values, problem.initial.undershoot) for values in data)
        for sign in (1, -1)
    )
    free = below or creates or problem.flow.has_background_vorticity
    return Signs(below and not above and problem.control.is_velocity, below and above, free)


def dip(grid: Grid, values: Array, undershoot: float = 1e-12) -> str | None:
    """Return how far below zero some values go and where, if they do. Collective."""
    lowest = -grid.largest(-values)
    if not lowest < -undershoot * grid.largest(abs(values)):
        return None
    return f"{lowest:.3g} at {grid.where(np.atleast_2d(values == lowest).any(axis=0))}"


def require_non_negative(grid: Grid, values: Array, undershoot: float = 1e-12) -> None:
    if found := dip(grid, values, undershoot):
        raise InputError(f"must not be negative, but is {found}")
