"""What the command line prints: once, from rank 0, and a closed stream never ends a run."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from mpi4py import MPI

_ERASE = "\r\x1b[K"
"""Clears a terminal's line, on which a progress bar may stand."""


def print_error(message: str) -> None:
    """Print to standard error from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(message, file=sys.stderr)


class _Stream:
    """A text stream that is flushed at once, and discards text once its reader has closed it."""

    def __init__(self, stream: TextIO | None, *, silent: bool = False) -> None:
        self._stream, self._silent = stream, silent or stream is None

    def write(self, text: str) -> int:
        if self._silent or self._stream is None:
            return len(text)
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError:
            self._silent = True
            # Python would fail again on the unsent text when it exits.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Every write has been flushed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Warnings(logging.Handler):
    """Shows each warning once, though an input may be read more than once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._shown:
            self._shown.add(message)
            on_screen = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
            print_error(f"{_ERASE * on_screen}warning: {message}")


@contextmanager
def console() -> Iterator[None]:
    """Show the library's warnings, and let only rank 0 reach standard output."""
    logger, handler = logging.getLogger("femfg"), _Warnings()
    output: Any = _Stream(sys.stdout, silent=MPI.COMM_WORLD.rank != 0)
    errors: Any = _Stream(sys.stderr)
    logger.addHandler(handler)
    try:
        with redirect_stdout(output), redirect_stderr(errors):
            yield
    finally:
        logger.removeHandler(handler)
