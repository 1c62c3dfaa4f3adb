"""Locking a folder for one run, and telling the run's files from the user's."""

from __future__ import annotations

import fcntl
import itertools
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from femfg.atomic import partial_name, writing
from femfg.errors import InputError
from femfg.storage.folder_case import DATA, is_resolved
from femfg.storage.problems import CHECKPOINT, REQUEST, SOLUTION

SUMMARY, CASE, OVERVIEW = "summary.json", "case.toml", "overview.png"
RESULTS = (SUMMARY, OVERVIEW, "fields.pvd", "fields", "particles.pvd", "particles", SOLUTION)
"""What a finished run adds. The summary is removed first, so a partial run never looks complete."""
_LOCK = ".femfg-lock"


class LockedFolder:
    """A locked folder. Only rank 0 has one."""

    def __init__(self, path: Path, *, numbered: bool = False) -> None:
        self._made: list[Path] = []
        self._lock: int | None = None
        self.path = path
        try:
            self._make(numbered)
            self._take_lock()
        except OSError as error:
            self.release()
            cause = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self.path}: cannot be a run's folder ({cause})") from None

    def _make(self, numbered: bool) -> None:
        base = self.path
        for number in itertools.count(2):
            self._made = [p for p in (self.path, *self.path.parents) if not os.path.lexists(p)]
            try:
                return self.path.mkdir(parents=True, exist_ok=not numbered)
            except FileExistsError:
                self._made = []
                if not numbered or number > 10**6:
                    raise
            self.path = base.with_name(f"{base.name}-{number}")

    def _take_lock(self) -> None:
        """The system drops the lock when its process dies, so a killed run blocks nothing."""
        lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A run that was just ending may have removed the file that is now locked.
            busy = not os.path.samestat(os.fstat(lock), os.stat(self.path / _LOCK))
        except (BlockingIOError, FileNotFoundError):
            busy = True
        except OSError:
            busy = False  # Some cluster file systems have no locks.
        if busy:
            os.close(lock)
            raise InputError(f"{self.path}: a run is writing there now. Wait, or choose another")
        self._lock = lock

    def release(self) -> None:
        """Unlock, and remove the folders that were made for this run if they are empty."""
        if self._lock is not None:
            with suppress(OSError):
                (self.path / _LOCK).unlink()
            os.close(self._lock)
            self._lock = None
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def case_name(self) -> str:
        """Return where the resolved case goes: never over a file that someone wrote or edited."""
        numbered = (f"resolved-{number}.toml" for number in itertools.count(2))
        names = itertools.chain([CASE, "resolved.toml"], numbered)
        return next(n for n in names if not self.has(n) or is_resolved(self.path / n))

    def _resolved(self) -> list[str]:
        files = [self.path / CASE, *self.path.glob("resolved*.toml")]
        return [file.name for file in files if is_resolved(file)]

    def names(self) -> list[str]:
        """Return all that a run writes, apart from its request."""
        return [*RESULTS, CHECKPOINT, *dict.fromkeys([self.case_name(), *self._resolved()]), DATA]

    def require_free(self, overwrite: bool, inputs: Iterable[str]) -> bool:
        """Raise if the run would destroy what it must not. Return whether it replaces anything."""
        for run in map(Path, inputs):
            if self.path.resolve() == (run.parent if run.is_file() else run).resolve():
                raise InputError(f"{self.path}: the problem reads this run. Choose another folder")
        taken = [name for name in (*self.names(), REQUEST) if self.has(name)]
        is_run = any(map(self.has, (SOLUTION, CHECKPOINT, REQUEST, *self._resolved())))
        if not is_run and (folders := [name for name in taken if (self.path / name).is_dir()]):
            raise InputError(
                f"{self.path}: holds the folder {folders[0]}, which is not from a run and which a "
                "run would replace. Choose another folder"
            )
        if taken and not overwrite:
            what = "a run, which femfg resume continues" if is_run else ", ".join(taken)
            raise InputError(
                f"{self.path}: already holds {what}. Choose another folder, or replace that "
                "with --overwrite (in Python, overwrite=True)"
            )
        return bool(taken)

    def remove(self, *names: str) -> None:
        """Delete entries of the folder, and what a killed run left half written of them."""
        for name in names:
            for path in (self.path / name, partial_name(self.path / name)):
                with writing(path):
                    if path.is_dir() and not path.is_symlink():
                        shutil.rmtree(path)
                    else:
                        path.unlink(missing_ok=True)
