"""The names of output files, and the ranks that can write them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from femfg.atomic import writing
from femfg.errors import InputError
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
