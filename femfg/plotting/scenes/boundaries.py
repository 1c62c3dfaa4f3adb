"""The exits and inflows of a result, as they are marked on its walls."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from matplotlib.lines import Line2D

from femfg.arrays import Array
from femfg.problem.boundaries import stretches
from femfg.result.names import conditions
from femfg.result.result import Result

COLOURS = {"exit": "#ff2d55", "inflow": "#00b7eb"}
"""They stand out from both ends of the usual colour maps, and from the grey outside the domain."""
WIDTH = 3.5


def open_boundaries(solution: Result, field: str) -> dict[str, Array]:
    """Return the rows (cell, local facet) of each kind, for the populations of a field."""
    found = defaultdict(list)
    for kinds in conditions(solution, field):
        for name, facets in stretches(kinds, solution.record.basis.mesh).items():
            found[kinds[name]].append(facets)
    return {kind: np.concatenate(found[kind]) for kind in COLOURS if kind in found}


def legend_entries(kinds: dict[str, Array]) -> list[Line2D]:
    """Return their entries in a legend."""
    return [Line2D([], [], color=COLOURS[kind], lw=WIDTH, label=kind) for kind in kinds]
