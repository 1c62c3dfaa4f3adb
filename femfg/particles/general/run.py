"""An ensemble through a general game, and its estimate of J."""

from __future__ import annotations

from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.particles.cells import Cells
from femfg.particles.density import KERNEL_SHARE, Smoother, spread
from femfg.particles.general.conditions import Replay
from femfg.particles.general.doorways import Doorways
from femfg.particles.general.supply import Supply
from femfg.particles.general.travellers import Travellers
from femfg.particles.journal import Journal, typical_density
from femfg.particles.settings import ParticleSettings
from femfg.particles.substeps import Substeps
from femfg.particles.surface.walkers import Walkers
from femfg.particles.swarm import allot
from femfg.result.ensemble import Ensemble
from femfg.result.result import Result


def run_general(solution: Result, cells: Cells, settings: ParticleSettings) -> tuple[Ensemble, int]:
    """Return the ensemble, and the most steps that a time step asked for. Collective.

    Its cost is J, plus what the particles pay, less what the PDE's density pays at the same rates.
    """
    replay, comm, times = Replay(solution, cells), solution.record.comm, solution.times
    swarms = _swarms(solution, replay, cells, settings)
    width = spread(cells, typical_density(solution.record, closed=False))
    smoother = Smoother(cells, settings.smoothing or KERNEL_SHARE * width)
    journal = Journal(solution, swarms, smoother, settings)

    def expected(price: Array, density: Array) -> float:
        return float((cells.at_rule(price) * cells.at_rule(density) * cells.volumes).sum())

    cost, steps = solution.cost.total, 0
    journal.note(0)
    for step, length in enumerate(np.diff(times)):
        now = replay.conditions(step)
        steps += max(swarm.travel(step, times[step], times[step + 1], now) for swarm in swarms)
        cost -= length * expected(now.effort + now.price, now.density) + now.tolls
        journal.note(step + 1)
    price, density = replay.end()
    cost -= expected(price, density)
    control = variance = 0.0
    for swarm in swarms:
        last = cells.evaluate(price[swarm.population], swarm.places) * swarm.present(times[-1])
        total, scatter = swarm.statistics(swarm.paid.sum(axis=1) + last, comm)
        cost, variance = cost + total, variance + scatter
        control += swarm.statistics(swarm.paid[:, 0], comm)[0]
    each = [swarm.lives(comm) for swarm in swarms]
    lives = {name: np.concatenate([part[name] for part in each]) for name in each[0]}
    ensemble = journal.ensemble(float(cost), control, variance, lives, steps=steps)
    ensemble.summary.update(_balance(solution, ensemble))
    return ensemble, max(swarm.rule.wanted for swarm in swarms)


def _swarms(
    solution: Result, replay: Replay, cells: Cells, settings: ParticleSettings
) -> list[Travellers]:
    game, seed, swarms = replay.game, settings.seed, []
    supplies = [Supply(solution, replay, cells, k, seed) for k in range(len(replay.crowds))]
    masses, diffusion = np.array([s.mass for s in supplies]), replay.conditions(0).diffusion
    kind: type[Travellers] = Walkers if cells.mesh.is_surface else Travellers
    for k, count, first, numbers in allot(settings.count, masses, game.comm):
        doorways = Doorways(cells, game, game.problem.crowds[replay.crowds[k]], k)
        scales = (diffusion[k].mean(), game.time.duration)
        rule = Substeps(cells, *scales, settings.count, settings.substeps, doorways.facets)
        places, entered = supplies[k].draw(numbers)
        mass = supplies[k].mass
        swarms.append(kind(cells, k, count, mass, seed, first, places, entered, doorways, rule))
    return swarms


def _balance(solution: Result, ensemble: Ensemble) -> dict[str, Any]:
    """Return where the mass ends, counted as the PDE's summary counts it."""
    masses = solution.record.populations[0].sign * abs(ensemble.weights)
    names = solution.summary.get("outflow", ())
    return {
        "final_mass": float(masses[np.isinf(ensemble.left)].sum()),
        "outflow": {name: float(masses[ensemble.exits == name].sum()) for name in names},
    }
