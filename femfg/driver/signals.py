"""Putting off Ctrl-C, SIGTERM and SIGUSR1 until a run can stop without losing anything."""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from mpi4py import MPI

logger = logging.getLogger(__name__)
_ECHO = 0.2
"""Seconds within which a repeat is the same key press, passed on by a launcher as well."""
_KILLED = 128
"""Shells add this to the number of the signal that has ended a program."""


class Signals:
    """The first signal that this process has received."""

    def __init__(self) -> None:
        self.number, self._when = 0, 0.0
        self.shared = 0
        """The signal that any rank had when they last compared."""
        self.answered = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._when = number, time.monotonic()
            if number == signal.SIGINT:
                logger.warning("stopping after this sweep; press Ctrl-C again to quit at once")
        elif number == signal.SIGINT and time.monotonic() - self._when > _ECHO:
            self.answered = True
            raise KeyboardInterrupt

    def agreed(self, comm: MPI.Comm) -> str | None:
        """Return the name of a signal that any rank has received. Collective."""
        self.shared = comm.allreduce(self.number, MPI.MAX)
        return signal.Signals(self.shared).name if self.shared else None


@contextmanager
def deferred() -> Iterator[Signals]:
    """Note the signals in place of dying of them, and put the earlier handlers back after.

    A signal that was not ``answered`` by then is raised again, so that it stops the caller too.
    """
    if isinstance(outer := signal.getsignal(signal.SIGTERM), Signals):
        yield outer
        return
    signals, before = Signals(), {}
    if threading.current_thread() is threading.main_thread():
        # Launchers pass a scheduler's early warning on, and do not follow it with SIGKILL.
        # A program that handles this signal has given it another meaning.
        free = signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL
        for number in (signal.SIGINT, signal.SIGTERM, *[signal.SIGUSR1] * free):
            # A handler that was set outside Python could not be put back.
            if signal.getsignal(number) is not None:
                before[number] = signal.signal(number, signals)
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if (late := signals.shared or signals.number) and not signals.answered:
        if late != signal.SIGINT and signal.getsignal(late) is signal.SIG_DFL:
            # Dying of it would leave the folder's lock behind, and the caller's files unflushed.
            raise SystemExit(_KILLED + late)
        signal.raise_signal(late)
