"""Nested grids of buckets that list the boxes which may hold a point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from femfg.arrays import Array
from femfg.mesh.graph import expand

_BUCKETS_ACROSS_A_BOX = 1.5
_CROWDED = 16
_MAX_DEPTH = 12
_MAX_ENTRIES_PER_BOX = 40


class Buckets:
    """A grid whose crowded buckets hold grids of their own, so that it follows a graded mesh.

    Bucket b lists the boxes ``entries[start[b] : start[b] + count[b]]``. Coordinates are stored
    by axis, (dim, n), because NumPy is slow along a short last axis.
    """

    def __init__(self, low: Array, high: Array, distance: Callable[[Array, Array], Array]) -> None:
        """List the boxes in each bucket by their ``distance(boxes, x)`` from its centre."""
        corner = low.min(axis=1, keepdims=True)
        size = high.max(axis=1, keepdims=True) - corner
        boxes = np.arange(low.shape[1])
        bucket = np.zeros_like(boxes)
        levels, leaves, offset = [], [], 0
        for depth in range(_MAX_DEPTH + 1):
            total = corner.shape[1]
            count = np.bincount(bucket, minlength=total)
            # Each box as fractions of its bucket.
            lower, upper = (
                ((side[:, boxes] - corner[:, bucket]) / size[:, bucket]).clip(0, 1)
                for side in (low, high)
            )
            squares = np.array([np.bincount(bucket, w**2, total) for w in upper - lower])
            across = _BUCKETS_ACROSS_A_BOX * np.sqrt(count / np.maximum(squares, 1e-30))
            # Boxes that fill their bucket, as round a vertex, cannot be told apart by dividing it.
            split = (count > _CROWDED) & (across.max(axis=0) >= 2 * _BUCKETS_ACROSS_A_BOX)
            split &= depth < _MAX_DEPTH and len(boxes) < _MAX_ENTRIES_PER_BOX * low.shape[1]
            excess = np.maximum(across.prod(axis=0) / (4 * count + 1), 1) ** (1 / len(low))
            shape = np.where(split, np.ceil(across / excess), 1).astype(np.int64)
            children = shape.prod(axis=0) * split
            first = np.cumsum(children) - children
            levels.append(
                (corner, shape / size, shape, np.where(split, offset + total + first, -1))
            )

            stay = ~split[bucket]
            far = distance(boxes[stay], (corner + size / 2)[:, bucket[stay]])
            leaves.append((boxes[stay], offset + bucket[stay] + 0.5 * far / (1 + far)))
            offset += total
            if not split.any():
                break
            boxes, bucket = boxes[~stay], bucket[~stay]
            grid = shape[:, bucket]
            begin, end = (
                np.minimum((side[:, ~stay] * grid).astype(np.int64), grid - 1)
                for side in (lower, upper)
            )
            owner, index = _enumerate(end - begin + 1)
            boxes = boxes[owner]
            bucket = first[bucket[owner]] + _flat(begin[:, owner] + index, grid[:, owner])
            parent, index = _enumerate(shape * split)
            size = (size / shape)[:, parent]
            corner = corner[:, parent] + index * size

        self._corner, self._scale, self._shape, self._child = (
            np.concatenate(part, axis=-1) for part in zip(*levels, strict=True)
        )
        boxes, keys = (np.concatenate(part) for part in zip(*leaves, strict=True))
        self.entries = boxes[np.argsort(keys, kind="stable")]
        self.count = np.bincount(keys.astype(np.int64), minlength=offset)
        self.start = np.cumsum(self.count) - self.count

    def find(self, x: Array) -> Array:
        """Return the undivided bucket that holds each point of x, (dim, P)."""
        if self._child[0] < 0:
            return np.zeros(x.shape[1], dtype=np.int64)
        bucket = self._descend(np.zeros(1, dtype=np.int64), x)
        deeper = np.flatnonzero(self._child[bucket] >= 0)
        while len(deeper):
            bucket[deeper] = self._descend(bucket[deeper], x.take(deeper, axis=1))
            deeper = deeper[self._child[bucket[deeper]] >= 0]
        return bucket

    def _descend(self, bucket: Array, x: Array) -> Array:
        shape = self._shape.take(bucket, axis=1)
        index = (x - self._corner.take(bucket, axis=1)) * self._scale.take(bucket, axis=1)
        return self._child[bucket] + _flat(index.clip(0, shape - 1).astype(np.int64), shape)


def _flat(index: Array, shape: Array) -> Array:
    return index[0] if len(index) == 1 else index[0] + shape[0] * _flat(index[1:], shape[1:])


def _enumerate(shape: Array) -> tuple[Array, Array]:
    """Return the grid and the index on each axis of every place in grids of shape (dim, n)."""
    owner, place = expand(shape.prod(axis=0))
    index = []
    for counts in shape[:-1]:
        place, along = np.divmod(place, counts[owner])
        index.append(along)
    return owner, np.array([*index, place])
