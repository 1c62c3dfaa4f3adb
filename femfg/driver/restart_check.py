"""Telling whether a problem that is given to `resume` is the one that was stored."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.discretization.game import Game
from femfg.discretization.interface import Response, Stage
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.reference import CORNERS
from femfg.problem.domain import Box, Domain, Mesh
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings, table_keys
from femfg.result.capture import capture
from femfg.result.result import Result
from femfg.storage.fingerprint import VERSION, difference, fingerprint, of_mesh


def require_same(
    given: Problem,
    stored: Problem | None,
    settings: Settings,
    notes: Mapping[str, Any],
    result: Result | None,
    comm: MPI.Comm,
) -> Problem:
    """Return the problem to go on with, or raise if it is another than the run's. Collective.

    ``notes`` are the archive's optional entries, and ``result`` is its last sweep, if any.
    """
    if result is not None and notes.get("refined") and settings.backend == "fem":
        mesh = result.record.basis.mesh
        finer = (domain for domain in _refinements(given.domain, mesh) if _same(domain.data, mesh))
        given = given.replace(domain=next(finer, given.domain))
    known, part = notes.get("fingerprint") or {}, None
    if stored is not None:
        part = difference(fingerprint(stored, settings, comm), fingerprint(given, settings, comm))
    elif known.get("version") == VERSION:
        part = difference(known["parts"], fingerprint(given, settings, comm))
    elif result is not None:
        part = next(_contradictions(given, result), None)
    if part is not None:
        raise InputError(
            f"problem: it is not the one that this run solves, as its {part} differs. "
            + ("Leave it out" if stored is not None else "Give the problem that the run began with")
            + ", or begin a new run with solve(problem, start=folder)"
        )
    return stored or given


def _same(first: MeshData, second: MeshData) -> bool:
    return difference({"domain": of_mesh(first)}, {"domain": of_mesh(second)}) is None


def _holds(fine: MeshData, coarse: MeshData) -> bool:
    """Tell whether a mesh may have come from another by local refinement."""
    outlines = [
        [mesh.measure, *mesh.bounds.flat, *(mesh.sizes[c].sum() for c in mesh.regions.values())]
        for mesh in (fine, coarse)
    ]
    alike = [
        (m.projection, list(m.regions), list(m.boundaries), m.periods.tolist())
        for m in (fine, coarse)
    ]
    slack = 1e-9 * np.ptp(coarse.bounds)
    return alike[0] == alike[1] and np.allclose(outlines[0], outlines[1], rtol=1e-9, atol=slack)


def _refinements(domain: Domain, mesh: MeshData) -> Iterator[Domain]:
    """Yield what the search for an accuracy could have made of a domain, with so many cells."""
    if (times := math.log2(len(mesh.cells) / domain.cell_count) / mesh.cell_dim) < 0:
        return
    if times.is_integer():
        yield domain.refined(int(times))
    if isinstance(domain, Box):
        # The product of the counts along the axes is known, and from the corners their sum.
        boxes = len(mesh.cells) // (2 if mesh.cell_type == "triangle" else 1)
        corners = len(np.unique(mesh.cells[:, : CORNERS[mesh.cell_type]]))
        counts = [boxes] if mesh.dim == 1 else np.roots([1, boxes + 1 - corners, boxes]).real
        for cells in (np.round(counts), np.round(counts)[::-1]):
            if (cells >= domain.counts).all() and not (cells % 2**domain.refine).any():
                yield dataclasses.replace(domain, cells=cells // 2**domain.refine)
    if len(mesh.cells) > domain.cell_count and _holds(mesh, domain.data):
        yield Mesh(mesh)


def _contradictions(problem: Problem, result: Result) -> Iterator[str]:
    """Yield the parts of a problem that do not give a result's own fields and costs.

    This is all that can be asked of a run with no fingerprint.
    """
    old, summary = result.record, result.summary
    chosen = {key: summary[key] for key in table_keys("discretization") if key in summary}
    game = Game(problem, result.settings.replace(**chosen), old.comm)
    if not _same(old.basis.mesh, game.space.basis.mesh):
        yield "domain"
    if not math.isclose(summary["diffusion"] or game.diffusion, game.diffusion, rel_tol=1e-9):
        yield "diffusion"
    if abs(result.times - game.time.times).max() > 1e-9 * game.time.duration:
        yield "start or horizon"
    if old.populations != problem.parts:
        yield "initial"
    space, grid = game.space, game.grid
    at = space.basis.locator.locate(space.nodes, nearest=True)
    from_old = old.basis.value_matrix(*old.basis.locator.locate(space.nodes, nearest=True))
    from_new = space.basis.value_matrix(*at)

    def nodal(name: str) -> Array:
        return np.stack([(from_old @ old.at(name, t).T).T for t in game.time.times], axis=1)

    game.stage, density = Stage(**summary.get("stage", {})), nodal("density")
    value = nodal("value") if (solved := "value" in old.series) else 0 * density
    response = Response(density, value, game.blank(), own_flow=True)
    new = capture(game, response, lazy=True)

    def gap(name: str, times: Array, typical: float) -> float:
        """Return a series' relative change. One far below a ``typical`` size may be rounding."""
        first = np.array([from_old @ old.at(name, t).T for t in times])
        change = first - [from_new @ new.at(name, t).T for t in times]
        return grid.largest(abs(change)) / (grid.largest(abs(first)) + 1e-3 * typical)

    # A Fourier series is stored as finite elements, and does not come back from them exactly.
    tolerance = 1e-6 + 100 * gap("density", result.times[[0, -1]], game.peak)
    if grid.largest(abs(density[:, 0] - game.initial)) > tolerance * game.peak:
        yield "initial"
    length = grid.mesh.length
    speed = length / game.time.duration
    series = [("target", "target", game.peak), ("drift", "flow", speed)]
    series += [("stream", "flow", speed * length)] + [("control", "control", speed)] * solved
    for name, part, typical in series:
        if name in old.series and name in new.series:
            if gap(name, result.times, typical) > tolerance:
                yield part
        elif name in old.series or name in new.series:
            yield part
    cost = game.evaluate(density, game.policy(response))
    scale = sum(abs(part) for part in result.cost if math.isfinite(part))
    for part in ("running", "terminal")[: 1 if game.exact else 2]:
        found, wanted = getattr(cost, part), getattr(result.cost, part)
        if not math.isclose(
            found, wanted, rel_tol=tolerance, abs_tol=tolerance * scale / 100 + 1e-20
        ):
            yield f"{part} cost"
    if game.exact_target is not None and result.converged and solved:
        miss = grid.integrate(abs(space.values(density[:, -1] - game.exact_target))).sum()
        if result.cost.terminal or miss > 30 * result.settings.tolerance * game.mass:
            yield "terminal cost"
