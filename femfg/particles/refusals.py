"""The games that particles cannot follow. docs/particles.md has the same list."""

from __future__ import annotations

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh.reference import CORNERS, element, quadrature
from femfg.particles.settings import ParticleSettings
from femfg.problem import convexity
from femfg.problem.boundaries import Inflow
from femfg.problem.checks import Faults
from femfg.problem.costs import Exact
from femfg.problem.fields.plain import Field
from femfg.problem.flows import Rotating
from femfg.problem.grid import Grid
from femfg.problem.problem import Problem
from femfg.problem.signs import dip
from femfg.result.result import Result

_JUMP = 0.05
"""The most that D may jump, over its value. Steps pass over a jump, and miss the drift ∇D there."""
_SAMPLED_TIMES = 5
"""The times at which a D that changes is searched for jumps."""


def is_plain(problem: Problem) -> bool:
    """Tell whether a result's own fields determine the particles' coefficients."""
    return not any(_beyond_plain(problem))


def _beyond_plain(problem: Problem) -> Iterator[str]:
    features = {
        "named populations": problem.populations,
        "exits, inflows, free-slip walls, a source or decay": not problem.closed,
        "a discount": problem.discount,
        "a surface in 3D": problem.domain.probe.is_surface,
        "a diffusion that varies": isinstance(problem.diffusion, Field),
        "a mobility that varies or is zero": not problem.control.uniform,
        "a control, a flow or a term of your own": problem.extensions,
    }
    return (name for name, present in features.items() if present)


def require_suitable(
    problem: Problem, degree: int, particles: ParticleSettings, comm: MPI.Comm
) -> None:
    """Raise if no ensemble of this kind can play the problem. Collective."""
    faults = Faults()
    for reason in dict.fromkeys(r for c in problem.crowds for r in _of_crowd(c, degree, comm)):
        faults.add("particles", reason)
    if particles.count < (least := len(problem.parts)):
        faults.add("particles.count", f"two populations cannot share a particle; give {least}")
    for feature in _beyond_players(problem) if particles.players else ():
        faults.add(
            "particles.players",
            f"the game of N players cannot have {feature}. Drop the key, for an ensemble",
        )
    faults.raise_any()


def _of_crowd(crowd: Problem, degree: int, comm: MPI.Comm) -> Iterator[str]:
    if crowd.steady:
        yield "a steady state (horizon = inf) has no paths from a start; give a finite horizon"
    if not crowd.control.is_velocity:
        yield 'a flux control moves no agents; take the control { kind = "velocity" }'
    if crowd.flow.has_background_vorticity:
        yield "a rotating flow with rotation, beta or topography makes q of either sign by itself"
    inflow = any(isinstance(way, Inflow) for way in crowd.boundaries.values())
    if inflow and (isinstance(crowd.flow, Rotating) or len(crowd.parts) > 1):
        yield "an inflow of vorticity may have both signs, which they cannot carry"
    if (
        isinstance(crowd.diffusion, Field)
        and (jump := _jump(crowd, crowd.diffusion, degree, comm)) > _JUMP
    ):
        yield (
            f"the diffusion jumps by {jump:.0%} within a cell or between two, and they can follow "
            f"{_JUMP:.0%}. Give one that is smooth on the scale of the cells"
        )


def _beyond_players(problem: Problem) -> Iterator[str]:
    yield from _beyond_plain(problem)
    if problem.depends_on_density:
        yield "a mobility or a velocity that uses the density"
    if problem.control.limit is not None and problem.flow.coupled:
        yield "a speed limit in the density's own flow"
    if any(isinstance(term, Exact) for term in problem.terminal):
        yield "an exact target"
    if convexity.demands(problem):
        yield "a cap or a diffusion of 0"


def _jump(crowd: Problem, field: Field, degree: int, comm: MPI.Comm) -> float:
    """Return how far polynomials on the cells miss a field or each other, over its value."""
    mesh, worst = crowd.domain.data, 0.0
    rule, own = (
        quadrature(mesh.cell_type, 2 * degree + 3),
        np.arange(comm.rank, len(mesh.cells), comm.size),
    )
    grid, table = (
        Grid.on_cells(mesh, comm, own, rule),
        element(mesh.cell_type, degree).tabulate(0, rule[0])[0, ..., 0],
    )
    for t in np.linspace(crowd.start, crowd.end, 1 if field.steady else _SAMPLED_TIMES):
        values = field.sample(grid, t).reshape(len(own), len(table))
        nodal, scale = values @ np.linalg.pinv(table).T, values.max(axis=1, keepdims=True)
        corners, highest = nodal[:, : CORNERS[mesh.cell_type]], np.zeros(mesh.vertices.max() + 1)
        np.maximum.at(highest, mesh.vertices[own], corners)
        comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
        misses = np.hstack([abs(nodal @ table.T - values), highest[mesh.vertices[own]] - corners])
        worst = max(worst, grid.largest(misses / np.maximum(scale, 1e-300)))
    return worst


def require_non_negative(
    key: str, grid: Grid, values: Array, t: float, undershoot: float = 1e-12
) -> None:
    """Raise if a rate is negative at a grid's points, beyond an ``undershoot``. Collective."""
    values = values + 0 * grid.weights
    rows = values.reshape(np.prod(values.shape[:-1], dtype=int), len(grid.weights))
    if found := dip(grid, rows, undershoot):
        raise InputError(f"particles: the {key} must not be negative, but is {found}, t = {t:g}")


def require_plain_summary(solution: Result) -> None:
    """Raise unless a result that has lost its problem is known to be that of a plain game."""
    summary = solution.summary
    features = {
        "a steady state": "steady" in summary,
        "its own classes": "extensions" in summary,
        "its control": "control" in summary,
        "a field that may have both signs": "signed" in summary,
        "what enters and leaves": "mass_balance" in summary,
        "a discount": "discounted" in summary,
        "a surface in 3D": solution.record.basis.mesh.is_surface,
        "named populations": any(f"mass_{p.name}" in summary for p in solution.record.populations),
        "its diffusion": summary.get("diffusion") is None,
    }
    if unknown := [name for name, present in features.items() if present]:
        raise InputError(
            "particles: this solution was stored without its problem, which held Python code, so "
            f"they cannot follow {' or '.join(unknown)}"
        )
