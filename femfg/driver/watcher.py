"""What happens between sweeps: progress, checkpoints, and stopping on a signal."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from femfg.driver.signals import Signals
from femfg.driver.solution import Solution
from femfg.driver.sweeps import SoFar, Stop
from femfg.parallel import together
from femfg.storage.folder import RunFolder

type Progress = Callable[[int, dict[str, Any]], None]

_WORK_PER_CHECKPOINT = 14
"""The time between checkpoints over the time of one, which holds their share under 7 %."""


class Interrupted(Exception):
    """A signal came after the sweeps of the answer. It is raised on every rank."""


class Watcher:
    """Reports progress and keeps nothing. Every method is collective."""

    def __init__(self, comm: MPI.Comm, progress: Progress | None) -> None:
        self.comm, self._progress = comm, progress

    def sweep(self, number: int, entry: dict[str, Any], so_far: SoFar | None) -> None:
        """Follow a run that may become the answer."""
        if self._progress is not None:
            with together(self.comm):
                self._progress(number, entry)

    def milestone(self, solution: Solution, sure: bool = True) -> None:
        """Take note of a converged solution, on which more work will follow, or may."""

    def poll(self) -> None:
        """Raise `Interrupted` if the run is to end."""


class Checkpointer(Watcher):
    """Also writes checkpoints, and ends the run when a signal has come."""

    def __init__(self, folder: RunFolder, signals: Signals, progress: Progress | None) -> None:
        super().__init__(folder.comm, progress)
        self._folder, self._signals, self._due = folder, signals, 0.0
        self._waiting: Solution | None = None

    def sweep(self, number: int, entry: dict[str, Any], so_far: SoFar | None) -> None:
        self._waiting = None
        if so_far is not None and self._is_due():
            self._checkpoint(so_far)
        super().sweep(number, entry, so_far)
        if reason := self._reason_to_stop():
            raise Stop(reason)

    def milestone(self, solution: Solution, sure: bool = True) -> None:
        self._waiting = copy.copy(solution)
        self._waiting.summary = solution.summary | {"status": "running"}
        if sure:
            self._due = 0.0
            self.poll()

    def poll(self) -> None:
        if (waiting := self._waiting) is not None and self._is_due():
            self._checkpoint(lambda: waiting)
        if reason := self._reason_to_stop():
            raise Interrupted(reason)

    def _is_due(self) -> bool:
        return bool(self.comm.bcast(time.monotonic() >= self._due))

    def _reason_to_stop(self) -> str | None:
        name = self._signals.agreed(self.comm)
        return name and f"{name} stopped the run."

    def _checkpoint(self, so_far: SoFar) -> None:
        began, self._waiting = time.monotonic(), None
        self._folder.checkpoint(so_far())
        ended = time.monotonic()
        self._due = ended + _WORK_PER_CHECKPOINT * (ended - began)
