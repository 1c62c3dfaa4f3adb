"""Keeping ranks in step when one of them fails."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from femfg.errors import FemfgError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate: a rank that has left it would never answer.
    """
    failure = None
    try:
        yield
    except Exception as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size > 1:
        for rank, shared in enumerate(comm.allgather(_portable(failure))):
            if shared is not None:
                raise failure if failure is not None and rank == comm.rank else shared


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 and give its result, or its exception, to all. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = result if comm.size == 1 else comm.bcast(result)  # type: ignore[assignment]
    return shared


def _portable(error: Exception | None) -> Exception | None:
    """Return the error, or a stand-in if mpi4py could not send it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return FemfgError(f"{type(error).__name__}: {error}")
    return error
