"""Writing a file whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femfg.errors import StorageError


def partial_name(path: Path) -> Path:
    """Return the hidden name that an entry of a run folder has while it is being written."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's failure to write ``path`` into a `StorageError` that names it."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"{path}: cannot be written ({error.strerror or error})") from None


@contextmanager
def replacing(path: Path, locked: bool = True) -> Iterator[Path]:
    """Yield a temporary file, which replaces ``path`` once it is complete and on the disk.

    Outside a ``locked`` run folder, the file's name is unique to this process and keeps the
    suffix, from which libraries tell the format.
    """
    unique = path.with_name(f".femfg-{os.getpid()}{path.suffix.lower()}")
    draft = partial_name(path) if locked else unique
    try:
        with writing(path):
            if not locked:
                path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
            yield draft
            _sync(draft)
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    # Not every file system can sync a folder.
    with suppress(OSError):
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
