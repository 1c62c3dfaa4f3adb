"""Small gridded data, and sampling a field at chosen places."""

import dataclasses

from mpi4py import MPI

import numpy as np
import xarray as xr

import femfg as fg
from femfg.problem.fields import data  # noqa: F401  (it registers its fields)
from femfg.problem.fields.plain import as_field
from femfg.problem.grid import Grid

LON, LAT = np.arange(0.0, 50, 5), np.arange(60.0, 10, -5)
REGION = [(10, 30), (20, 50)]


def plane(x, y):
    """Linear interpolation reproduces this exactly, and no two axes look alike in it."""
    return 3 + 0.1 * x - 0.04 * y + 0.002 * x * y


def dataset(lon=LON, lat=LAT, **more):
    values = plane(lon[None], lat[:, None])
    return xr.Dataset({"a": (("lat", "lon"), values), **more}, {"lon": lon, "lat": lat})


def grid_at(points, box=REGION, **options):
    points = np.array(points, dtype=float).reshape(-1, len(box)).T
    return Grid(fg.Box(box, 3, **options).data, MPI.COMM_SELF, points, np.ones(points.shape[1]))


def at(field, points, t=0.0, box=REGION, **options):
    return as_field(field).sample(grid_at(points, box, **options), t)


def inside(box=REGION):
    """Return the corners of a box, and points within."""
    shares = np.r_[[[0, 0], [1, 1]], np.random.default_rng(1).random((40, 2))]
    return np.array(box)[:, 0] + shares * np.ptp(box, axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class EarthGrid(Grid):
    """A grid whose points are not its places: a thousand units make a degree."""

    geographic = True

    @property
    def places(self):
        return self.points / 1000
