"""Small graph algorithms on index arrays."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from femfg.arrays import Array
from femfg.mesh.reference import shape_functions


def lowest_connected(count: int, first: Array, second: Array) -> Array:
    """Return, for each of ``count`` items, the lowest item that links first-second join it to."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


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


def number_points(
    cell_type: str, corners: Array, steps: Array, divisions: int
) -> tuple[Array, Array]:
    """Number the same points in every cell, with one number for a point that cells share.

    The points' reference coordinates are ``steps`` / ``divisions``. ``corners`` lists the cells.
    Return each number's first use in the flattened array, and the numbers as (cells, points).
    """
    weights = np.rint(divisions**2 * shape_functions(cell_type, 1, steps / divisions)[0])
    corners, size = corners.astype(np.int64), int(corners.max()) + 1
    keys = -1 - np.arange(len(corners) * len(weights)).reshape(len(corners), -1)
    for point, row in enumerate(weights.astype(np.int64)):
        if len(near := np.flatnonzero(row)) <= steps.shape[1]:
            a, b = corners[:, near[0]], corners[:, near[-1]]
            along = np.where(a > b, row[near[0]], row[near[-1]])
            keys[:, point] = (np.minimum(a, b) * size + np.maximum(a, b)) * (row.sum() + 1) + along
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return first, numbers.reshape(keys.shape)
