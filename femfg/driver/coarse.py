"""Starting a large problem from its solutions on coarser grids, with more diffusion if need be."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

from femfg.discretization.analysis.model_warnings import model_warnings
from femfg.discretization.game import Game
from femfg.discretization.system import System
from femfg.driver.solution import Solution
from femfg.driver.sweeps import Observer, run_sweeps, sweep_line
from femfg.errors import InputError
from femfg.iteration.methods import choose
from femfg.problem.domain import Box, Domain, Sphere
from femfg.problem.problem import Problem
from femfg.problem.settings import Settings

logger = logging.getLogger(__name__)
_WORTHWHILE = {"anderson": 3000, "descent": 2000, "newton": 200}
"""The number of nodes from which a coarse solve saves each method more than it costs."""
_FEWEST_STEPS = 50
_PECLET = 5.0
"""A coarse stage has enough diffusion to hold the initial flow's cell Péclet number to this."""
_SHARE, _MOST_SWEEPS = 0.7, 300
"""A start is solved to this share of the tolerance, and the change of grid adds the rest."""
_TOLERANCE, _SHORT_TOLERANCE, _ROUGH_TOLERANCE = 5e-4, 3e-3, 0.05
"""A coarse level is not solved more accurately than its difference from the next level. A
fast flow magnifies that, and so does an exit, so their starts are always solved loosely."""


def shown(poll: Callable[[], None]) -> Observer:
    """Return an observer for a run that is not the answer: it logs each sweep, and polls."""

    def observe(number: int, entry: dict[str, Any], _: object) -> None:
        logger.info("  %s", sweep_line(number, entry))
        poll()

    return observe


def coarse_start(game: Game, observer: Observer) -> tuple[Solution | None, float]:
    """Return a solution with about a quarter of the nodes, and the factor on its D. Collective."""
    system, settings = System(game), game.settings
    if not settings.coarse_start or settings.backend != "fem" or game.decoupled:
        return None, 1.0
    method = choose(system)[0]
    # A steady state is as large as one time step.
    size = game.space.dofs * (0.05 if game.problem.steady else 1)
    if (size := size / _WORTHWHILE.get(method, math.inf)) < 1:
        return None, 1.0
    factor = max(1.0, 2 * system.scales.peclet / _PECLET)
    loosely = factor > 1 or method == "descent" or not game.closed
    # Where the space is resolved, a start with all the steps is right at once. So only the coarsest
    # grid, which takes most of the sweeps, has fewer.
    coarsest = size < 2**game.grid.mesh.cell_dim
    shorter = loosely or method != "anderson" or coarsest
    try:
        coarse = Game(
            *_coarser(game, loosely, shorter),
            game.comm,
            factor * game.diffusion_factor,
            coarse=True,
        )
    except InputError:
        # There is no coarser mesh, or it loses a small feature of the data.
        return None, 1.0
    start, easier = coarse_start(coarse, observer)
    logger.info(
        "solving first with %d unknowns, %d steps and diffusion %.3g",
        *(coarse.space.dofs, coarse.time.steps, coarse.diffusion),
    )
    # If mixing fails on so small a grid, dearer methods would take longer than the game itself.
    methods = [method] if coarsest and method == "anderson" else None
    solution = run_sweeps(
        coarse, start, factor=easier, observer=observer, methods=methods, coarser=True
    )
    # Mixing starts from the coupling, which is noise where a mesh is at all too coarse.
    noisy = method == "anderson" and set(solution.warnings) - set(model_warnings(game))
    logger.info("going on with %d unknowns and %d steps", game.space.dofs, game.time.steps)
    return (None, 1.0) if noisy or not solution.converged else (solution, factor)


def _coarser(game: Game, loosely: bool, shorter: bool) -> tuple[Problem, Settings]:
    settings, domain = game.settings, game.problem.domain
    close = _SHORT_TOLERANCE if shorter else _TOLERANCE
    settings = settings.replace(
        **game.time.ends,
        steps=max(settings.steps // (1 + shorter), min(settings.steps, _FEWEST_STEPS)),
        tolerance=max(_SHARE * settings.tolerance, _ROUGH_TOLERANCE if loosely else close),
        max_sweeps=min(settings.max_sweeps, _MOST_SWEEPS),
    )
    if (coarser := coarser_domain(domain)) is not None:
        return game.problem.replace(domain=coarser), settings
    if settings.degree == 1:
        raise InputError("there is no coarser mesh")
    return game.problem, settings.replace(degree=(settings.degree + 1) // 2)


def coarser_domain(domain: Domain) -> Domain | None:
    """Return one with cells of twice the size, if there is one."""
    if domain.refine:
        return domain.refined(-1)
    if isinstance(domain, Box):
        cells = [max(-(-count // 2), min(count, 3)) for count in domain.cells]
        return dataclasses.replace(domain, cells=cells)
    if isinstance(domain, Sphere):
        return dataclasses.replace(domain, cells=-(-domain.cells // 2))
    return None
