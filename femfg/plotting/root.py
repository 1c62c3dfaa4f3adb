"""Letting rank 0 work on a whole solution, while the other ranks hand it what it reads."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial

from mpi4py import MPI

import numpy as np

from femfg.arrays import Array
from femfg.parallel import on_root, together
from femfg.result.record import Series
from femfg.result.result import Result


def with_whole[T](solution: Result, work: Callable[..., T], *others: Result) -> T:
    """Run ``work`` on rank 0, and give its result or its exception to all. Collective.

    ``work`` gets serial copies of the solution and the ``others``. Each level that it reads is
    gathered at that moment.
    """
    comm, results = solution.record.comm, (solution, *others)
    if comm.size == 1:
        return work(*results)

    def gather(which: int, name: str, index: int) -> Array:
        record = results[which].record
        with together(comm):
            local = record.series[name].level(index)
        return record.gather(local)

    @lru_cache(maxsize=8)
    def request(which: int, name: str, index: int) -> Array:
        return gather(*comm.bcast((which, name, index)))

    def serial(which: int) -> Result:
        whole, record = copy.copy(results[which]), results[which].record
        series = {
            name: Series(part.times, partial(request, which, name))
            for name, part in record.series.items()
        }
        whole.record = dataclasses.replace(
            record, comm=MPI.COMM_SELF, owned=np.arange(record.basis.size), series=series
        )
        return whole

    def lead() -> T:
        try:
            return work(*map(serial, range(len(results))))
        finally:
            comm.bcast(None)

    while comm.rank > 0 and (wanted := comm.bcast(None)) is not None:
        # Rank 0 gets the same exception, and shares it once it has released the others.
        with suppress(Exception):
            gather(*wanted)
    return on_root(comm, lead)
