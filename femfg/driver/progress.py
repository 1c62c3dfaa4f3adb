"""Showing what a solve is doing: a bar in terminals and notebooks, and plain lines elsewhere."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from mpi4py import MPI

from femfg.driver.sweeps import sweep_line
from femfg.driver.watcher import Progress
from femfg.errors import InputError
from femfg.problem import checks

_STAGES = [
    f"femfg.driver.{name}" for name in ("estimate", "coarse", "extras", "resuming", "saddles")
]
_STAGES.append("femfg.iteration.methods")
"""The loggers that say what a run is doing."""
_SWEEPS = "femfg.driver.sweeps"
_PATIENCE = 2.0
"""The seconds after which a notebook shows a bar that nobody has asked for."""


def read_progress(value: Any) -> Progress | bool | None:
    if value is None or callable(value):
        return value
    try:
        return checks.flag(value)
    except InputError:
        raise checks.wrong(
            "true, false or a function of a sweep's number and entry", value
        ) from None


@contextmanager
def showing(wish: Progress | bool | None, comm: MPI.Comm) -> Iterator[Progress | None]:
    """Show progress from rank 0 as ``wish`` asks, and yield what is to follow each sweep."""
    if callable(wish):
        yield wish
        return
    # Under mpirun the ranks could disagree about a terminal, and then about what is collective.
    live = comm.size == 1 and (_in_notebook() or (bool(wish) and _in_terminal()))
    with ExitStack() as stack:
        if live and wish is not False:
            bar = stack.enter_context(closing(_Bar(asked=bool(wish))))
            stack.enter_context(_listening(_STAGES, bar.stage))
            stack.enter_context(_listening([_SWEEPS], bar.sweep))
            yield None
        elif wish:
            lines = _Lines(silent=comm.rank > 0)
            stack.enter_context(_listening(_STAGES, lines.stage))
            yield lines.sweep
        else:
            yield None


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


def _in_terminal() -> bool:
    return hasattr(sys.stdout, "isatty") and sys.stdout.isatty()


@contextmanager
def _listening(names: list[str], hear: Callable[[logging.LogRecord], None]) -> Iterator[None]:
    """Hear some loggers at the level INFO, while their handlers get only what they got before."""
    loggers = [logging.getLogger(name) for name in names]
    before = {logger.name: logger.getEffectiveLevel() for logger in loggers}

    def overhear(record: logging.LogRecord) -> bool:
        if record.levelno == logging.INFO:
            hear(record)
        return record.levelno >= before[record.name]

    with ExitStack() as undo:
        for logger in loggers:
            undo.callback(logger.setLevel, logger.level)
            undo.callback(logger.removeFilter, overhear)
            logger.setLevel(min(logging.INFO, before[logger.name]) or logging.DEBUG)
            logger.addFilter(overhear)
        yield


def _sentence(record: logging.LogRecord) -> str:
    message = record.getMessage()
    return message[0].upper() + message[1:]


class _Lines:
    def __init__(self, silent: bool) -> None:
        self._silent = silent

    def stage(self, record: logging.LogRecord) -> None:
        self._print(_sentence(record))

    def sweep(self, number: int, entry: dict[str, Any]) -> None:
        self._print(sweep_line(number, entry))

    def _print(self, line: str) -> None:
        if not self._silent:
            print(line, flush=True)


class _Bar:
    """Fills as the residual falls to the tolerance, on a logarithmic scale, anew in each stage."""

    def __init__(self, asked: bool) -> None:
        from tqdm import tqdm

        self._asked, self._stage, self._highest = asked, "", 0.0
        self._bar = tqdm(
            total=1,
            desc="setting up",
            bar_format="{percentage:3.0f}%|{bar:10}| {elapsed} {desc}",
            file=sys.stdout,
            dynamic_ncols=_in_terminal(),
            miniters=0,
            mininterval=0.1 if _in_terminal() else 0.5,
            delay=0 if asked else _PATIENCE,
            leave=not _in_terminal(),
        )

    def stage(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith(" "):
            return  # It repeats a sweep.
        self._stage, self._highest = record.getMessage(), 0.0
        if self._asked:
            self._bar.write(_sentence(record), file=sys.stdout)
        self._show(0.0, self._stage)

    def sweep(self, record: logging.LogRecord) -> None:
        number, entry, tolerance = vars(record)["sweep"]
        residual, share = entry["residual"], self._bar.n
        if residual <= tolerance:
            share = 1.0
        elif math.isfinite(residual) and not entry.get("rejected"):
            self._highest = max(self._highest, residual)
            share = math.log(self._highest / residual) / math.log(self._highest / tolerance)
        words = [f"sweep {number}", f"residual {residual:.1e}", f"cost {entry['cost']:.6g}"]
        words += ["easier problem" * ("stage" in entry), self._stage, entry.get("method")]
        self._show(share, ", ".join(filter(None, words)))

    def _show(self, share: float, text: str) -> None:
        self._bar.n = share
        self._bar.set_description_str(text, refresh=self._asked and not share)
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()
