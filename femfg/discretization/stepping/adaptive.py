"""Time levels that follow the data: on their jumps, and closer where they change fast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.discretization.data_error.time_profiles import SUDDEN, TimeProfile

MISSED = 5e-3
"""The share of a field's variation that the steps may miss. A cycle then gets about 20 steps."""
_SEEN, _SECOND_ORDER = 0.1, 2.5
"""Under this share, halving must gain this factor to go on. At a moving edge it gains only 2, but
the integral over space smooths that edge."""
MOST_STEPS = 4000
_NEAR = 0.3
"""A level gives way to a jump within this share of its steps."""


def adapted(levels: Array, time_profiles: Sequence[TimeProfile]) -> Array:
    """Return the levels, with more where they would miss something."""
    jumps = np.unique(np.concatenate([[], *(profile.jumps for profile in time_profiles)]))
    slack = 10 * SUDDEN * np.ptp(levels)
    jumps = jumps[(np.diff(jumps, prepend=levels[0]) > slack) & (jumps < levels[-1] - slack)]
    if 0 < len(jumps) < MOST_STEPS:
        room = _NEAR * np.minimum(np.diff(levels)[1:], np.diff(levels)[:-1])
        free = abs(levels[1:-1, None] - jumps).min(axis=1) > room
        levels = np.union1d(levels[np.r_[True, free, True]], jumps)
    for profile in time_profiles:
        missed = profile.missed(levels)
        while missed.sum() > MISSED:
            worst = missed > missed.mean() / 2
            if len(missed) + worst.sum() > MOST_STEPS:
                break
            finer = np.union1d(levels, (levels[1:] + levels[:-1])[worst] / 2)
            before, missed = missed.sum(), profile.missed(finer)
            if before < _SEEN and before < _SECOND_ORDER * missed.sum():
                break
            levels = finer
    return levels


def through(levels: Array, times: Sequence[float]) -> Array:
    """Return as many levels, or the fewest, that include some times and are graded alike."""
    inner = [t for t in times if levels[0] < t < levels[-1]]
    fixed, steps = np.unique([levels[0], *inner, levels[-1]]), np.arange(len(levels))
    marks = np.interp(fixed, levels, steps)
    counts = np.ones(len(fixed) - 1, dtype=int)
    for _ in range(len(levels) - len(fixed)):
        counts[np.argmax(np.diff(marks) / counts)] += 1
    pieces = zip(marks, marks[1:], counts, strict=False)
    between = np.concatenate([np.linspace(a, b, count + 1)[1:-1] for a, b, count in pieces])
    return np.union1d(fixed, np.interp(between, steps, levels))
