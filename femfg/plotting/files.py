"""Checking the name of an output file, and writing it whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from femfg.errors import InputError, StorageError
from femfg.parallel import on_root
from femfg.problem import checks

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
FILMS = (".gif", ".mp4")


def output_path(path: object, suffixes: Sequence[str]) -> Path:
    """Return ``path`` if it names a file with one of the ``suffixes``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: {checks.wrong('the name of a file', path)}")
    file = Path(path).expanduser()
    if os.path.isdir(file):
        raise InputError(f"path: '{file}' is a folder; name a file in it")
    if file.suffix.lower() not in suffixes:
        raise InputError(f"path: '{file}' must end in one of {', '.join(suffixes)}")
    return file


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's failure to write ``path`` into a `StorageError` that names it."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"cannot write '{path}': {error.strerror or error}") from error


def ranks_that_see(folder: Path, comm: MPI.Comm) -> list[int]:
    """Return the ranks for which ``folder`` is the one that it is for rank 0. Collective."""
    if comm.size == 1:
        return [0]

    def leave_mark() -> Path:
        with writing(folder):
            (mark := folder / f".femfg-{os.urandom(8).hex()}").touch()
        return mark

    mark = on_root(comm, leave_mark)
    seen = comm.allgather(os.path.exists(mark) and os.access(folder, os.W_OK))
    on_root(comm, mark.unlink)
    return [rank for rank, sees in enumerate(seen) if sees or rank == 0]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file with the same suffix, which takes the place of ``path`` if all goes well."""
    draft = path.with_name(f".femfg-{os.getpid()}{path.suffix.lower()}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch()
            yield draft
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
