"""Finite elements against Fourier modes, and the midpoint rule against the paper's stepping."""

from __future__ import annotations

from typing import Any

import numpy as np

import femfg as fg
from femfg.verification.meshes import even_points
from femfg.verification.report import Criterion, Report, convergence, relative_error

LIMITS = {"cost": 1e-6, "density": 1e-4, "control": 1e-3}
_RESOLUTIONS = {
    # The cell counts of the finite elements, the modes, and the steps that both take.
    "flow-1d-l2": ((20, 40, 80), 256, 50),
    "flow-1d-kl": ((40, 80, 160), 256, 50),
    "flow-2d-l2": ((20, 40), 128, 20),
}


def flow_case(name: str, cells: int) -> fg.Problem:
    """Return the paper's flow control, as in the built-in case of that name."""
    dim, logarithmic = 1 if "1d" in name else 2, name.endswith("kl")
    return fg.Problem(
        fg.Torus([(-10, 10)] * dim, cells),
        diffusion=0.5,
        horizon=10,
        initial=fg.Sech2([-5] * dim),
        target=fg.Sech2([5] * dim),
        running=fg.KL(gamma=0.2) if logarithmic else fg.Energy(gamma=0.2),
        terminal=fg.KL() if logarithmic else fg.L2(),
    )


def _gaps(found: fg.Solution, reference: fg.Solution, dim: int) -> dict[str, float]:
    """Return relative differences. The control is weighted by q, as it is in the cost."""
    points = even_points([(-10, 10)] * dim, 997 if dim == 1 else 97)
    times = np.linspace(0, 10, 11)
    density = reference.density(points, times)
    weight = np.sqrt(abs(density))[..., None]
    controls = (weight * solution.control(points, times) for solution in (found, reference))
    return {
        "cost": abs(found.cost.total / reference.cost.total - 1),
        "density": relative_error(found.density(points, times), density),
        "control": relative_error(*controls),
    }


def against_spectral(name: str) -> Report:
    """Both take the same steps, so that what differs is the discretisation in space."""
    levels, modes, steps = _RESOLUTIONS[name]
    shared: dict[str, Any] = {"steps": steps, "tolerance": 1e-5, "max_sweeps": 300}
    problem = flow_case(name, levels[0])
    reference = fg.solve(problem, backend="spectral", modes=modes, **shared)
    table, solution = [["quartic cells", "cost", *(f"{key} gap" for key in LIMITS)]], None
    for cells in levels:
        solution = fg.solve(flow_case(name, cells), start=solution, degree=4, **shared)
        gaps = _gaps(solution, reference, problem.domain.dim)
        table.append(
            [str(cells), f"{solution.cost.total:.8f}", *map("{:.1e}".format, gaps.values())]
        )
    table.append([f"{modes} modes", f"{reference.cost.total:.8f}", "", "", ""])
    return Report([Criterion(f"{key} gap", gaps[key], LIMITS[key]) for key in LIMITS], table)


def against_imex() -> Report:
    """Two schemes of order 2 must approach each other at that order, and share their limit."""
    problem, levels = flow_case("flow-1d-l2", 20), (100, 200, 400)
    shared: dict[str, Any] = {"backend": "spectral", "modes": 128, "tolerance": 1e-6}
    gaps, costs, midpoint = [], [], None
    for steps in levels:
        midpoint = fg.solve(problem, start=midpoint, steps=steps, **shared)
        imex = fg.solve(problem, start=midpoint, steps=steps, scheme="imex", **shared)
        gaps.append(_gaps(imex, midpoint, 1))
        costs.append(np.array([midpoint.cost.total, imex.cost.total]))
    errors = {f"{key} gap": [gap[key] for gap in gaps] for key in LIMITS}
    report, limits = convergence("steps", levels, errors, 2), (4 * costs[-1] - costs[-2]) / 3
    gap = Criterion("gap of the extrapolated costs", abs(limits[1] / limits[0] - 1), LIMITS["cost"])
    return Report([*report.criteria, gap], report.table)
