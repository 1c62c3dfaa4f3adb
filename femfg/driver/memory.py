"""A model of a run's memory, so that one that cannot fit is refused before it starts."""

from __future__ import annotations

import itertools
import logging
import math
from functools import partial

from mpi4py import MPI

from femfg.discretization.fem.forms import quadrature_degree
from femfg.discretization.fem.solvers.tensor import suits
from femfg.discretization.game import Game
from femfg.discretization.spectral.space import mode_counts
from femfg.errors import InputError
from femfg.iteration.mixing import history_depth
from femfg.machine import shortfall
from femfg.mesh.reference import quadrature
from femfg.particles.refusals import require_suitable
from femfg.particles.settings import ParticleSettings, require_room
from femfg.problem import convexity
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)
_PROCESS = 250e6
_MATRICES = 1000
"""The bytes an unknown of the mass and stiffness matrices, and of their orderings."""
_NEWTON = 1200
"""Those of the monotone scheme's Newton matrix and its multigrid, over all times."""
_FACTORS, _CONVEX_FACTORS = 6, 40
"""About how many matrices are held factored, and how many times that for the convex method."""


def count_nodes(problem: Problem, settings: Settings) -> tuple[float, float]:
    """Return about how many nodes and quadrature points there are, without building them."""
    domain = problem.domain
    if settings.backend == "spectral":
        nodes = float(math.prod(mode_counts(domain, settings)))
        return nodes, nodes
    cell = domain.probe.cell_type
    rule = quadrature(cell, quadrature_degree(cell, settings.degree))
    per_cell = settings.degree**domain.probe.cell_dim / (2 if cell == "triangle" else 1)
    return domain.cell_count * per_cell, float(domain.cell_count * len(rule[1]))


def estimate_memory(
    problem: Problem, settings: Settings, ranks: int = 1, history: float = math.inf
) -> float:
    """Return the peak bytes on each rank, with a ``history`` of at most so many iterates."""
    nodes, points = count_nodes(problem, settings)
    dim, count, flow = problem.domain.dim, len(problem.parts), problem.crowds[0].flow
    settings = settings.replace(steps=1) if problem.steady else settings
    if settings.monotone:  # Rank 0 holds all of it.
        unknowns = 2 * count * nodes * settings.steps
        factors = 12 * _FACTORS * math.log2(nodes + 2) * problem.steady
        return _PROCESS + 300 * points + (_NEWTON + factors) * unknowns / ranks
    trajectory = 8 * nodes * (settings.steps + 1)
    frozen = trajectory * (count * (1 + problem.depends_on_density) + flow.coupled)
    vectors = 8 * points * settings.steps * dim
    convex = settings.method == "convex" or bool(convexity.demands(problem))
    if convex:
        iteration = count * (vectors * (dim + 3) / dim + 16 * trajectory)
    elif settings.method != "mu-search":
        # Two iterates, each with its data, their change and its weights in single precision.
        iteration = frozen * (history_depth(frozen / 8, history) + 5)
    else:
        iteration = frozen * 3 + 3 * count * vectors
    moving = any(not field.steady for field in (flow.source, *(flow.drift or ())) if field)
    spread = iteration + 5 * count * trajectory + moving * vectors + 300 * points
    if settings.backend == "spectral":
        return _PROCESS + spread + 2**dim * (3 * count + 3) * trajectory / ranks
    factors = 8 * _FACTORS * nodes * (settings.degree + 1 if dim == 1 else 4 * math.log2(nodes + 2))
    plain = all(isinstance(c.diffusion, float) and not c.boundaries for c in problem.crowds)
    if convex and not problem.steady:
        factors *= _CONVEX_FACTORS * (1 if plain else 2 * count)
    if problem.steady:  # Newton's one matrix is for every field at once, and is not symmetric.
        factors *= 2 * (count + flow.coupled) ** 2
    elif not plain:
        factors *= 1 if convex else count
    elif settings.linear_solver == "auto" and suits(problem.domain, settings.degree, ranks):
        factors = 0
    # Every rank holds the input mesh and its numbering; the steps' bookkeeping is in Python.
    each = _PROCESS + 100 * nodes + 1000 * settings.steps
    return each + (spread + factors + _MATRICES * nodes) / ranks


def require_memory(problem: Problem, settings: Settings, comm: MPI.Comm) -> None:
    """Raise if the ranks on any one machine need more memory than it has. Collective."""
    if short := shortfall(estimate_memory(problem, settings, comm.size, 1), comm):
        needed, have = short
        size = "discretization.modes" if settings.backend == "spectral" else "domain.cells, refine"
        raise InputError(
            f"this run needs about {needed / 1e9:,.1f} GB of memory, for "
            f"{count_nodes(problem, settings)[0]:,.0f} unknowns and {settings.steps:,} steps, but "
            f"the limit is {have / 1e9:,.1f} GB. Lower {size}, discretization.degree or steps, "
            "or use more machines"
        )


def fit_history(game: Game) -> None:
    """Shorten the iteration's history where the memory would not hold it all. Collective."""
    settings = game.settings.replace(steps=game.time.steps)
    require_memory(game.problem, settings, game.comm)
    need = partial(estimate_memory, game.problem, settings, game.comm.size)
    if short := shortfall(need(), game.comm):
        allowed = need() * short[1] / short[0]
        game.history = next(n for n in itertools.count(1) if need(n + 1) > allowed)
        logger.warning(
            "the memory holds a history of only %d iterate(s), so a hard game may stall. "
            "All of it would take %.1f GB",
            *(game.history, short[0] / 1e9),
        )


def require_particle_memory(
    problem: Problem, settings: Settings, particles: ParticleSettings, comm: MPI.Comm
) -> None:
    """Raise if the particles do not suit the problem, or do not fit beside it. Collective."""
    require_suitable(problem, settings.degree, particles, comm)
    # The N-player iteration is a second solve, made while the first is held.
    others = estimate_memory(problem, settings, comm.size) * (1.5 if particles.players else 1)
    require_room(particles, problem.domain.dim, settings.steps, comm, others)
