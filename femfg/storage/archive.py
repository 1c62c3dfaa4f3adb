"""The container of a stored run: a zip of ``header.json`` and .npy members, with no pickle."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.atomic import replacing
from femfg.errors import InputError, StorageError
from femfg.parallel import on_root, together

FORMAT = 1
_HEADER = "header.json"
_CHUNK_BYTES = 2**23


class UnreadableRun(InputError, StorageError):
    """A run that was given as input is missing, damaged, or from a later release."""


def to_json(value: Any) -> Any:
    """Convert what the json module does not know."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")


type Levels = tuple[int, Callable[[int], Array]]
"""A count, and a collective function that returns one whole level on rank 0."""


def write_archive(
    path: Path,
    comm: MPI.Comm,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    streams: Mapping[str, Levels],
) -> None:
    """Write atomically from rank 0, which holds one level of a stream at a time. Collective."""
    failures: list[Exception] = []
    computing = False

    def levels() -> Iterator[tuple[str, int, int, Array]]:
        nonlocal computing
        for name, (count, level) in streams.items():
            for index in range(count):
                computing = True
                values = level(index)
                computing = False
                yield name, index, count, values

    source = levels()
    if comm.rank == 0:
        try:
            _write(path, header, arrays, source)
        except Exception as failure:
            # If computing a level fails, the other ranks have already left this function.
            if computing:
                raise
            failures.append(failure)
    # The levels are collective, so a writer that has failed must still take part in the rest.
    if comm.size > 1:
        for _ in source:
            pass
    with together(comm):
        if failures:
            raise failures[0]


def _write(
    path: Path,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    levels: Iterator[tuple[str, int, int, Array]],
) -> None:
    text = json.dumps({"format": FORMAT, **header, "arrays": list(arrays)}, default=to_json)
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive, ExitStack() as opened:
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        for name, index, count, level in levels:
            if index == 0:
                opened.close()
                member = opened.enter_context(archive.open(f"{name}.npy", "w", force_zip64=True))
                layout = {"descr": "<f8", "fortran_order": False, "shape": (count, *level.shape)}
                np.lib.format.write_array_header_1_0(member, layout)
            member.write(np.ascontiguousarray(level, "<f8").data.cast("B"))


class Archive:
    """An open archive. Rank 0 reads, checks each member's CRC, and shares. All is collective."""

    def __init__(self, path: Path, comm: MPI.Comm, files: ExitStack) -> None:
        self.path, self.comm, self._files = path, comm, files
        self.header: dict[str, Any] = self._read(self._open)

    def _open(self) -> dict[str, Any]:
        self._zip = self._files.enter_context(zipfile.ZipFile(self.path))
        header: dict[str, Any] = json.loads(self._zip.read(_HEADER))
        if header["format"] != FORMAT:
            raise UnreadableRun(
                f"{self.path}: has format {header['format']}, but this femfg reads format "
                f"{FORMAT}. Install a newer femfg"
            )
        return header

    def _read[T](self, work: Callable[[], T]) -> T:
        def guarded() -> T:
            with reading(self.path):
                return work()

        return on_root(self.comm, guarded)

    def arrays(self, group: str) -> dict[str, Array]:
        """Return the arrays whose names start with ``group/``, under the rest of their names."""

        def read() -> dict[str, Array]:
            names = [name for name in self.header["arrays"] if name.startswith(f"{group}/")]
            return {
                name[len(group) + 1 :]: np.load(io.BytesIO(self._zip.read(f"{name}.npy")))
                for name in names
            }

        return self._read(read)

    def stream(self, name: str, count: int, size: int, columns: Array) -> Array:
        """Return some columns of a stream of shape (count, components, size), read in pieces."""
        opened: list[IO[bytes]] = []

        def begin() -> int:
            member = self._files.enter_context(self._zip.open(f"{name}.npy"))
            opened.append(member)
            np.lib.format.read_magic(member)
            shape = np.lib.format.read_array_header_1_0(member)[0]
            stored = self._zip.getinfo(f"{name}.npy").file_size - member.tell()
            if len(shape) != 3 or shape[::2] != (count, size) or 8 * math.prod(shape) != stored:
                raise ValueError(f"{name} has the wrong shape")
            return int(shape[1])

        def piece(levels: int) -> Array:
            data = opened[0].read(8 * levels * components * size)
            return np.frombuffer(data, "<f8").reshape(levels, components, size)

        components = self._read(begin)
        values = np.empty((count, components, len(columns)))
        step = max(1, _CHUNK_BYTES // (8 * components * size))
        for part in (values[first : first + step] for first in range(0, count, step)):
            part[:] = self._read(lambda: piece(len(part)))[..., columns]  # noqa: B023
        return values


@contextmanager
def open_archive(path: Path, comm: MPI.Comm) -> Iterator[Archive]:
    """Open an archive. It stays the same file, even if a live run replaces it. Collective."""
    with ExitStack() as files:
        yield Archive(path, comm, files)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in decoding ``path`` as damage to it."""
    try:
        yield
    except (UnreadableRun, MemoryError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise UnreadableRun(f"{path}: cannot be read ({error.strerror})") from None
    except Exception as error:
        raise UnreadableRun(
            f"{path}: is damaged, cut short, or not a femfg run ({error}). "
            "Copy it again, or solve the case again"
        ) from None
