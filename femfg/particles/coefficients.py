"""The coefficients of the particles' SDE and of their cost, in one time step of the PDE."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.particles.cells import Cells
from femfg.problem.controls import Control
from femfg.result.result import Result


class Coefficients(NamedTuple):
    """Those of one population, frozen at the step's midpoint. Fields are local to the cells."""

    velocity: Array
    """The drift b = u + α, plus ∇D in Fick's form: (dim, cells, nodes)."""
    diffusion: Array | float
    control_cost: Array | float = 0.0
    """L(α), discounted."""
    coupling: Array | float = 0.0
    """The running price P, discounted."""
    decay: Array | float = 0.0
    discount: float = 1.0
    """The factor on this step's exit costs."""
    reflecting: Array | bool = False
    """For each facet of the exits, whether the PDE treats it as a wall."""


class Step(NamedTuple):
    """The coefficients of each population, the PDE's densities, and what they pay at exits."""

    populations: Sequence[Coefficients]
    density: Array
    exit_cost: float = 0.0


def control_cost(cells: Cells, control: Control, alpha: Array) -> Array:
    """Return L(α) as a local field, for a control with a constant mobility."""
    return cells.fit(control.cost(cells.at_rule(alpha), control.uniform or 1.0))


class StoredCoefficients:
    """Those of a plain game, which its result holds. Every method is collective."""

    def __init__(self, solution: Result, cells: Cells) -> None:
        self._times, self._record, self._cells = solution.times, solution.record, cells
        problem, summary, cost = solution.problem, solution.summary, solution.cost
        self._control = Control() if problem is None else problem.control
        diffusion = summary["diffusion"] if problem is None else problem.diffusion
        self._diffusion = float(diffusion * summary.get("stage", {}).get("diffusion", 1.0))
        if "price" not in self._record.series and (cost.running or 0 < abs(cost.terminal) < np.inf):
            raise InputError(
                "particles: this simulation was stored without its problem, which held Python "
                "code, so its costs are unknown. Run the particles before saving it"
            )

    def _at(self, name: str, t: float) -> Array:
        return self._cells.local(self._record.at(name, t))

    def step(self, number: int) -> Step:
        cells, series = self._cells, self._record.series
        t = self._times[number : number + 2].mean()
        density = self._at("density", t)
        if "control" in series:
            controls = np.array(np.split(self._at("control", t), cells.mesh.dim))
        else:
            controls = cells.gradient(self._at(self._record.potential, t))
        flow = self._at("drift", t) if "drift" in series else 0.0
        if "stream" in series:
            slope = cells.gradient(self._at("stream", t)[0])
            flow = flow + (slope if len(slope) == 1 else np.array([slope[1], -slope[0]]))
        couplings = self._at("price", t) if "price" in series else 0 * density
        each = [
            Coefficients(
                alpha + flow, self._diffusion, control_cost(cells, self._control, alpha), p
            )
            for alpha, p in zip(controls.swapaxes(0, 1), couplings, strict=True)
        ]
        return Step(each, density)

    def terminal_coupling(self) -> Array:
        """Return G′ for each population."""
        return -self._at("value", self._times[-1])
