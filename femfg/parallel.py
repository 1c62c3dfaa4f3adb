"""Keeping ranks in step when one of them fails."""

from __future__ import annotations

import functools
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

from femfg.errors import FemfgError, exit_status

_PATIENCE = 5.0
"""The seconds for which a rank that has failed waits to hear from the others."""


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate: a rank that has left it would never answer.
    """
    failure = None
    try:
        yield
    except BaseException as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size > 1:
        _share(comm, failure)


def _share(comm: MPI.Comm, failure: BaseException | None) -> None:
    """Raise the failure of the first rank that has one. Collective."""
    if failure is not None and not isinstance(failure, FemfgError | SystemExit):
        # An exception travels without its traceback.
        place = traceback.format_tb(failure.__traceback__)[-1].rstrip()
        failure.add_note(f"Raised on rank {comm.rank}:\n{place}")
    for rank, shared in enumerate(comm.allgather(_portable(failure))):
        if shared is not None:
            raise failure if failure is not None and rank == comm.rank else shared


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 and give its result, or its exception, to all. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return cast(T, result if comm.size == 1 else unlimited(comm).bcast(result))


def unlimited(comm: MPI.Comm) -> Any:
    """Return a communicator whose pickled messages may exceed 2 GB, which MPI before 4 refuses."""
    return pkl5.Intracomm(comm)


@contextmanager
def all_or_none(comm: MPI.Comm) -> Iterator[None]:
    """Like `together`, for a block that communicates. Collective.

    The others may then be waiting inside it for a rank that has failed. No message can call
    them out of there, so that rank shows its error and ends the whole job.
    """
    if comm.size == 1:
        yield
        return
    private, failure = comm.Dup(), None
    try:
        try:
            yield
        except BaseException as error:
            if not _others_come(private, failure := error):
                traceback.print_exception(error)
                _abort(error)
        else:
            private.Ibarrier().Wait()
        # Where all have failed, each keeps its own error, which may hold its part of a solution.
        if 0 < private.allreduce(int(failure is not None)) < comm.size:
            _share(private, failure)
        if failure is not None:
            raise failure
    finally:
        private.Free()


def collective[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under `all_or_none`, on its keyword ``comm`` or else on all ranks."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        comm = options.get("comm")
        with all_or_none(comm if isinstance(comm, MPI.Comm) else MPI.COMM_WORLD):
            return function(*arguments, **options)

    return guarded


def end_job_on_uncaught_errors() -> None:
    """Let an exception that ends a script on some ranks end it on all."""
    if not MPI.Is_initialized() or MPI.Is_finalized() or MPI.COMM_WORLD.size == 1:
        return
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        show(kind, error, trace)
        over = sys.flags.inspect or hasattr(sys, "ps1") or MPI.Is_finalized()
        if not over and not _others_come(MPI.COMM_WORLD, error):
            _abort(error)

    sys.excepthook = hook


def _others_come(comm: MPI.Comm, error: BaseException) -> bool:
    # femfg's own errors are raised on all ranks, but one of these may have files to clear away.
    patience = _PATIENCE * (4 if isinstance(error, FemfgError) else 1)
    deadline = time.monotonic() + (1.0 if isinstance(error, KeyboardInterrupt) else patience)
    arrival = comm.Ibarrier()
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort(error: BaseException) -> None:
    with suppress(OSError, ValueError):
        print(f"Rank {MPI.COMM_WORLD.rank} failed alone, so all ranks stop.", file=sys.stderr)
        sys.stderr.flush()
        sys.stdout.flush()
    # The launcher drops what it has not passed on by the time that it kills the ranks.
    time.sleep(0.1)
    MPI.COMM_WORLD.Abort(exit_status(error))


def _portable(error: BaseException | None) -> BaseException | None:
    """Return the error, or a stand-in if mpi4py could not send it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return FemfgError(f"{type(error).__name__}: {error}")
    return error
