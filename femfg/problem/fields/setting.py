"""What the data of one problem have in common: its coordinates, its units and its clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.mesh import MeshData
from femfg.mesh.projection import RADIUS, compass, to_degrees
from femfg.mesh.units import factor, plane_of
from femfg.problem.fields.conversion import Units, converted
from femfg.problem.fields.placing import Placement, Target
from femfg.problem.fields.raster import Raster
from femfg.problem.fields.source import Source
from femfg.problem.fields.times import calendars, first_moment
from femfg.problem.fields.unstructured import Unstructured

_EARTH = {"m": RADIUS, "km": RADIUS / 1000}
_NOTABLE = math.cos(math.radians(1))


@dataclass(frozen=True, eq=False)
class Setting:
    """The domain, and all that its data say of their axes' units, of t's unit and of t = 0."""

    target: Target
    lengths: Sequence[str]
    time_units: Sequence[str]
    epochs: Sequence[str]
    timed: bool

    @classmethod
    def of(
        cls,
        mesh: MeshData,
        coordinates: str | None,
        sources: Sequence[Source],
        guests: Sequence[Source] = (),
    ) -> Setting:
        """Gather it from a problem's ``sources``. The ``guests`` only settle what is left open."""
        length, crs = plane_of(coordinates)
        places = mesh.to_places(mesh.points)[:, :2]
        if mesh.radius:
            places = to_degrees(mesh.points)
            length = next((u for u, m in _EARTH.items() if abs(mesh.radius / m - 1) < 0.01), None)
        target = Target(places, coordinates == "lonlat" or bool(mesh.radius), length, crs)
        everyone = [*sources, *guests]
        lengths = {factor(s.length, "m"): s.length for s in everyone if s.length}
        timed = any(s.clock and s.clock.has_unit for s in sources)
        asked = sources if timed or any(s.time_unit for s in sources) else everyone
        time_units = list(dict.fromkeys(s.time_unit for s in asked if s.time_unit))
        timed = any(s.clock and s.clock.has_unit for s in everyone)
        dated = [(s, s.clock) for s in everyone if s.clock and s.clock.dated]
        if len(mixed := calendars([clock for _, clock in dated])) > 1:
            dated[0][0].warn(
                f"the data have the calendars {' and '.join(mixed)}. Each counts its own days "
                "from the date of t = 0, so their dates may drift apart"
            )
        return cls(
            target, [*lengths.values()], time_units, _epochs(sources) or _epochs(guests), timed
        )

    def raster(self, source: Source, quantity: str | None) -> Raster:
        """Return a source's values as a scalar field."""
        return self._placed(source, quantity, None)[0]

    def turned(self, source: Source, axis: int) -> dict[int, Raster]:
        """Return what one component of a velocity adds along the domain's axes, if it is turned."""
        raster, directions = self._placed(source, "velocity", source.components or "grid")
        if directions is None or not isinstance(raster, Unstructured):
            return {}
        direction = along = directions[:, axis]
        if self.target.degrees:
            along = np.einsum("pij,pj->pi", compass(raster.nodes)[:, :2], direction)
        if source.components is None and (along[:, axis] < _NOTABLE * np.hypot(*along.T)).any():
            source.warn(
                f"{source.name!r} is taken as a component along its own grid, which is turned. "
                'Give the key components, as "grid" or "east-north"'
            )
        return {
            n: replace(raster, direction=direction, axis=n, about=raster.about | {"axis": n})
            for n in (0, 1)
            if n == axis or abs(along[:, n]).max() > 1e-9
        }

    def _placed(
        self, source: Source, quantity: str | None, components: str | None
    ) -> tuple[Raster, Array | None]:
        units, target = self._units(source), self.target
        extent = np.r_[target.places.min(axis=0), target.places.max(axis=0)].tobytes()
        key = (units, quantity, components, extent, target.degrees, str(target.crs))
        if (placed := source.rasters.get(key)) is None:
            placed = Placement(source, target).placed(
                converted(source, quantity, units), components
            )
            if len(source.rasters) > 3:
                source.rasters.clear()
            source.rasters[key] = placed
        return placed

    def _units(self, source: Source) -> Units:
        clock, length = source.clock, self.target.length
        if source.length and not length and len(self.lengths) > 1:
            source.warn(
                f"the data's axes are in {' and '.join(self.lengths)}, and are taken as they "
                "stand. To have them converted, set domain.coordinates to the domain's unit"
            )
        counted = clock is not None and clock.has_unit
        time = _shared("time_unit", source.time_unit, self.time_units, counted)
        if source.time_unit and len(self.time_units) > 1:
            source.warn(f"time_unit is both {' and '.join(self.time_units)}, but there is one t")
        if clock and counted and not time and clock.step != 1 and not self.target.degrees:
            source.warn(
                f"the times of {source.name!r} are taken in seconds; set time_unit to t's unit"
            )
        if self.timed or (self.target.degrees and length):
            time = time or "seconds"
        epoch = _shared("epoch", source.epoch, self.epochs, clock is not None and clock.dated)
        return Units(length, self.lengths[0] if len(self.lengths) == 1 else None, time, epoch)


def _epochs(sources: Sequence[Source]) -> list[str]:
    """Return the epochs that are given, or else the first date that all the data have."""
    given = {first_moment(s.epoch): s.epoch for s in sources if s.epoch}
    firsts = [s.clock.first_date for s in sources if s.clock and s.clock.dated]
    return list(given.values()) or sorted(firsts, key=first_moment)[-1:]


def _shared(key: str, own: str | None, all_given: Sequence[str], needed: bool) -> str | None:
    if needed and not own and len(all_given) > 1:
        raise InputError(f"needs its own {key}, as other data have {' and '.join(all_given)}")
    return own or (all_given[0] if len(all_given) == 1 else None)
