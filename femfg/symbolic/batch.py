"""Arrays that are computed on demand from other arrays, for several times at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from femfg.arrays import Array


class Quantity:
    """Something that ``compute`` finds from a batch's ``inputs``. With no ``compute`` it is given.

    An array ends in the axes (times, points), either of which may have length 1. A ``nodal`` one
    ends in (times, nodes), and so is the same on every region. A ``switch`` is 0 or 1, and
    expressions are simplified for each of the two.
    """

    def __init__(
        self,
        compute: Callable[[Batch], Any] | None = None,
        *inputs: Quantity,
        nodal: bool = False,
        switch: bool = False,
    ) -> None:
        self.compute: Callable[[Batch], Any] = compute or (lambda _: None)
        self.switch = switch
        upstream = frozenset({self}).union(*(quantity.depends for quantity in inputs))
        self.depends: frozenset[Quantity] = upstream - {REGION} if nodal else upstream
        """Itself, and all that it is computed from."""


REGION = Quantity()
"""The cells or facets whose quadrature points the batch is on. It has their ``weights``."""
TIME = Quantity()
"""The times, as a column."""


class Batch(dict[Quantity, Any]):
    """The quantities at some times. Each is computed when it is first asked for."""

    __slots__ = ("_changed", "_parent", "_step", "shape", "times")

    def __init__(self, times: Array, region: Any, given: dict[Quantity, Any] | None = None) -> None:
        super().__init__(given or ())
        self[REGION] = region
        self[TIME] = times[:, None]
        self.times = times
        self.shape = (len(times), len(region.weights))
        self._parent: Batch | None = None
        self._changed: Quantity | None = None
        self._step: slice | None = None

    def __missing__(self, quantity: Quantity) -> Any:
        if self._parent is None or self._changed in quantity.depends:
            value = quantity.compute(self)
        else:
            value = self._parent[quantity]
            if self._step is None:
                pass
            elif type(value) is np.ndarray:
                value = value if value.shape[-2] == 1 else value[..., self._step, :]
            elif hasattr(value, "at_step"):
                value = value.at_step(self._step)
        self[quantity] = value
        return value

    def replace(self, quantity: Quantity, value: Any, step: slice | None = None) -> Batch:
        """Return a batch with one quantity changed. It shares all that does not depend on that.

        With a ``step`` it has only that one time, and what it shares is computed for all at once.
        """
        child = Batch.__new__(Batch)
        child._parent = self
        child._changed = quantity
        child._step = step
        child.times = self.times if step is None else self.times[step]
        child.shape = (len(child.times), self.shape[1])
        child[REGION] = self[REGION]
        child[quantity] = value
        return child

    def on(self, region: Any) -> Batch:
        """Return the same on the points of another region."""
        if region is self[REGION]:
            return self
        child = self.replace(REGION, region)
        child.shape = (len(self.times), len(region.weights))
        return child
