"""A model of a run's memory, so that one that cannot fit is refused before it starts."""

from __future__ import annotations

import math
from pathlib import Path

from mpi4py import MPI

import psutil

from femfg.discretization.fem.forms import quadrature_degree
from femfg.discretization.fem.tensor import suits
from femfg.errors import InputError
from femfg.iteration.mixing import history_depth
from femfg.mesh.reference import quadrature
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

_PROCESS = 250e6
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def count_nodes(problem: Problem, settings: Settings) -> tuple[float, float]:
    """Return about how many nodes and quadrature points there are, without building them."""
    domain = problem.domain
    if settings.backend == "spectral":
        from femfg.discretization.spectral.space import mode_counts

        nodes = float(math.prod(mode_counts(domain, settings)))
        return nodes, nodes
    cell = domain.probe.cell_type
    rule = quadrature(cell, quadrature_degree(cell, settings.degree))
    per_cell = settings.degree**domain.dim / (2 if cell == "triangle" else 1)
    return domain.cell_count * per_cell, float(domain.cell_count * len(rule[1]))


def estimate_memory(problem: Problem, settings: Settings, ranks: int = 1) -> float:
    """Return the peak bytes on each rank."""
    nodes, points = count_nodes(problem, settings)
    dim, count, flow = problem.domain.dim, problem.populations, problem.flow
    trajectory = 8 * nodes * (settings.steps + 1)
    frozen = trajectory * (count + flow.coupled)
    vectors = 8 * points * settings.steps * dim
    if settings.method == "anderson":
        iteration = frozen * (history_depth(frozen / 8) + 6)
    else:
        iteration = frozen * 3 + 3 * count * vectors
    moving = any(not field.steady for field in (flow.source, *(flow.drift or ())) if field)
    spread = iteration + 5 * count * trajectory + moving * vectors + 300 * points
    if settings.backend == "spectral":
        return _PROCESS + spread + 2**dim * (3 * count + 3) * trajectory / ranks
    factors = 8 * 12 * nodes * (settings.degree + 1 if dim == 1 else 4 * math.log2(nodes + 2))
    if settings.linear_solver == "auto" and suits(problem.domain, settings.degree, ranks):
        factors = 0
    # Every rank holds the input mesh and its numbering; the steps' bookkeeping is in Python.
    return _PROCESS + (spread + factors) / ranks + 100 * nodes + 1000 * settings.steps


def machine_memory() -> float:
    """Return the bytes that this machine, or its container, has in all."""
    limits = [float(psutil.virtual_memory().total)]
    for name in _LIMIT_FILES:
        try:
            limits.append(float(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(problem: Problem, settings: Settings, comm: MPI.Comm) -> None:
    """Raise if the ranks on any one machine need more memory than it has. Collective."""
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = estimate_memory(problem, settings, comm.size) * neighbours.size
    neighbours.Free()
    needed, have = max(comm.allgather((needed, machine_memory())), key=lambda n: n[0] / n[1])
    if needed > have:
        size = "discretization.modes" if settings.backend == "spectral" else "domain.cells, refine"
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, for "
            f"{count_nodes(problem, settings)[0]:,.0f} unknowns and {settings.steps:,} steps, but "
            f"the machine has {have / 1e9:,.1f} GB. Lower {size}, discretization.degree or steps, "
            "or use more machines"
        )
