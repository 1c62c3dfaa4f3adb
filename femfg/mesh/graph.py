"""Small graph algorithms on index arrays."""

from __future__ import annotations

import numpy as np

from femfg.arrays import Array


def lowest_connected(count: int, first: Array, second: Array) -> Array:
    """Return, for each of ``count`` items, the lowest item that links first-second join it to.

    SciPy has this too, but importing its graph module costs more than a whole small solve.
    """
    root = np.arange(count)
    while True:  # Every pass joins at least two trees, so it ends.
        low, high = np.minimum(root[first], root[second]), np.maximum(root[first], root[second])
        apart = low != high
        if not apart.any():
            return root
        first, second = first[apart], second[apart]
        np.minimum.at(root, high[apart], low[apart])
        while not np.array_equal(jumped := root[root], root):
            root = jumped


def pair_keys(ends: Array) -> Array:
    """Return one integer for each unordered pair (or single) of indices on the last axis."""
    first, last = ends[..., 0].astype(np.int64), ends[..., -1].astype(np.int64)
    return (np.minimum(first, last) << 32) | np.maximum(first, last)


def partners(keys: Array) -> Array:
    """Return the position of the other entry with the same key, or -1 where there is none."""
    order = np.argsort(keys, kind="stable")
    same = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    other = np.full(len(keys), -1)
    other[order[same]], other[order[same + 1]] = order[same + 1], order[same]
    return other


def positions(keys: Array, wanted: Array) -> Array:
    """Return the first position in ``keys`` of each wanted key, or -1 where it is absent."""
    if not len(keys):
        return np.full(wanted.shape, -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def expand(counts: Array) -> tuple[Array, Array]:
    """Flatten ranges of the given lengths into (which range, position within it)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def first_equal(rows: Array) -> Array:
    """Return the position of the first row that equals each row."""
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first
