"""Data as their file has them, before a problem gives them its units, clock and coordinates."""

from __future__ import annotations

import logging
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from femfg.arrays import Array
from femfg.problem.fields.raster import Raster
from femfg.problem.fields.times import Clock

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Source:
    """Values, and what their file says of them.

    Attributes:
        raster: The values. With ``nodes`` it has no axes in space.
        units: Those of the values, or "".
        length: The unit of x and y, if they are lengths.
        clock: The times, unless the raster's t is the problem's.
        mapping: The attributes of a CF grid mapping.
        nodes: x and y at each point of a curvilinear grid, [x, y], or at each node of a mesh.
        lonlat: Longitudes and latitudes in the same layout, beside another x and y.
        cells: A mesh's triangles or quadrilaterals.
        columns: The position among the values for each corner of those cells.
        components: For a part of a vector, "east-north" or "grid", if the file says.
        derived: Whether xarray may have computed the values, and kept the old units.
        epoch, time_unit, fill: The user's keys.
    """

    raster: Raster
    name: str = "values"
    units: str = ""
    length: str | None = None
    clock: Clock | None = None
    mapping: dict[str, Any] | None = None
    nodes: tuple[Array, ...] | None = None
    lonlat: tuple[Array, ...] | None = None
    cells: Array | None = None
    columns: Array | None = None
    components: str | None = None
    derived: bool = False
    epoch: str | None = None
    time_unit: str | None = None
    fill: float | None = None
    rasters: dict[Hashable, Any] = field(default_factory=dict, init=False)
    """What problems have made of it lately."""
    _warned: set[str] = field(default_factory=set, init=False)

    def warn(self, message: str) -> None:
        """Log a warning once, however many problems use the data."""
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)
