"""Checking the name of an output file, and writing it whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from femfg.errors import InputError, StorageError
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
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file with the same suffix, which takes the place of ``path`` if all goes well."""
    draft = path.with_name(f".femfg-{os.getpid()}{path.suffix.lower()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        yield draft
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write '{path}': {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()
