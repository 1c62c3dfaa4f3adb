"""Letting one rank work on a whole solution, whose levels are gathered as it needs them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache, partial

from femfg.arrays import Array
from femfg.parallel import on_root, together
from femfg.result.record import Series
from femfg.result.result import Result


def on_gathered[T](solution: Result, work: Callable[..., T], *others: Result) -> T:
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
        return record.join(local, 0)

    @lru_cache(maxsize=8)
    def request(which: int, name: str, index: int) -> Array:
        return gather(*comm.bcast((which, name, index)))

    def serial(which: int) -> Result:
        names = results[which].record.series
        return _serial(results[which], {name: partial(request, which, name) for name in names})

    wholes = [serial(which) for which in range(len(results))]

    def on_rank_0() -> T:
        try:
            return work(*wholes)
        finally:
            comm.bcast(None)

    while comm.rank > 0 and (wanted := comm.bcast(None)) is not None:
        # Rank 0 gets the same exception, and shares it once it has released the others.
        with suppress(Exception):
            gather(*wanted)
    return on_root(comm, on_rank_0)


def gather_levels(
    solution: Result, times: Mapping[str, Iterable[float]], rank: int
) -> Result | None:
    """Give one rank a serial copy, to work on while the others do something else. Collective.

    It holds each series at its start, and at the ``times`` that are given under its name.
    """
    record = solution.record
    if record.comm.size == 1:
        return solution
    levels: dict[str, Callable[[int], Array]] = {}
    for name, series in record.series.items():
        places = [series.place(t) for t in times.get(name, ())]
        wanted = {0} | {index + step for index, share in places for step in (0, share > 0)}
        with together(record.comm):
            local = {index: series.level(index) for index in sorted(wanted)}
        levels[name] = {index: record.join(part, rank) for index, part in local.items()}.__getitem__
    whole = _serial(solution, levels)
    return whole if record.comm.rank == rank else None


def _serial(solution: Result, levels: Mapping[str, Callable[[int], Array]]) -> Result:
    whole, record = copy.copy(solution), solution.record
    whole.record = record.serial(
        {name: Series(part.times, levels[name]) for name, part in record.series.items()}
    )
    return whole
