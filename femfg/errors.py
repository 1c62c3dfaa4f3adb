"""The exceptions that femfg raises on purpose."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class FemfgError(Exception):
    """Base class of every error that femfg raises on purpose."""


class InputError(FemfgError, ValueError):
    """Bad input. ``problems`` has one line per fault, as ``"key: what is wrong"``."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} problems:", *self.problems])


class Unserved(InputError):
    """No method of the high-order scheme serves a game."""


class StorageError(FemfgError, OSError):
    """A run could not be written, or a stored one is damaged."""


class NotConverged(FemfgError, RuntimeError):
    """The iteration stopped short of its tolerance. ``solution`` is its best iterate."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def exit_status(error: BaseException) -> int:
    """Return the status with which an error ends the command line, or a job of many ranks."""
    if isinstance(error, InputError):
        return 2
    return 3 if isinstance(error, NotConverged | KeyboardInterrupt) else 1


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice, if one is near, and lists them all."""
    known = list(choices)
    listing = f"Choose from: {', '.join(known)}" if known else "There are none"
    nearest = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean '{nearest[0]}'? {listing}" if nearest else listing
