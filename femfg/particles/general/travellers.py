"""This rank's share of a population whose particles come and go."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.particles import kernel
from femfg.particles.general.conditions import Conditions
from femfg.particles.general.doorways import Doorways
from femfg.particles.journal import gather
from femfg.particles.substeps import Substeps
from femfg.particles.swarm import Swarm


@dataclass(eq=False)
class Travellers(Swarm):
    """``mass`` is all that the population ever has. Each particle waits at its ``start``."""

    entered: Array
    doorways: Doorways
    rule: Substeps

    def restart(self) -> None:
        super().restart()
        self._lives = np.zeros(len(self.start), kernel.LIFE)
        self._lives["entered"], self._lives["left"] = self.entered, np.inf
        self._lives["door"] = kernel.NO_DOOR

    def present(self, t: float) -> Array:
        return np.asarray((self.entered <= t) & (t < self._lives["left"]))

    def travel(self, step: int, begin: float, end: float, now: Conditions) -> int:
        """Take a time step, and pay on the way. Return the fewest steps in it. Collective."""
        k, width, doorways = self.population, end - begin, self.doorways
        substeps = np.maximum(
            self.rule(now.velocity[k], now.density[k], width),
            self.rule.for_noise(now.diffusion[k], now.density[k], width),
        )
        local = np.zeros((max(self.cells.mesh.dim, 2) + 4, *now.density[k].shape))
        local[: self.cells.mesh.dim] = now.velocity[k]
        local[-4:] = now.effort[k], now.price[k], now.decay[k], now.diffusion[k]
        doorways.update(now.gate, (begin + end) / 2)
        stayed = self._lives["door"] == kernel.NO_DOOR
        self._advance(step, width, end, local, substeps)
        if (leaving := stayed & (self._lives["door"] >= 0)).any():
            tolls = doorways.tolls(self._lives["door"][leaving], self.places[leaving])
            self.paid[leaving, 1] += now.discount[k] * tolls
        return int(substeps.min())

    def _advance(self, step: int, width: float, end: float, local: Array, substeps: Array) -> None:
        with self._kernel_step(step, width, 0.0, self.doorways.table, local, substeps) as task:
            kernel.library().move_general(task, self.doorways.near, self._lives.ctypes.data, end)

    def lives(self, comm: MPI.Comm) -> dict[str, Array]:
        """Return all ranks' ``entered``, ``left`` and ``exits``. Collective."""
        own = np.column_stack([self._lives[name] for name in ("entered", "left", "door")])
        entered, left, doors = gather(own, comm).T
        names = np.append(self.doorways.names, "")
        return {"entered": entered, "left": left, "exits": names[np.maximum(doors, -1).astype(int)]}
