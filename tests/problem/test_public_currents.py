"""A patch drifts through each public file as particles do that are moved through its raw arrays."""

import netCDF4
import numpy as np
import pytest
from matplotlib.tri import LinearTriInterpolator, Triangulation
from problems import ROOT
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.io import FortranFile

import femfg as fg

REAL = ROOT.parent / "shared" / "real"
pytestmark = [
    pytest.mark.skipif(not REAL.is_dir(), reason="the public files are not at hand"),
    pytest.mark.usefixtures("no_second_look"),
]
DEGREE = 6_371_000 * np.pi / 180


def raw(name, *keys):
    with netCDF4.Dataset(REAL / name) as file:
        file.set_auto_mask(False)
        return [np.array(file[key][:], dtype=float) for key in keys]


def regular(times, y, x, values):
    interpolate = RegularGridInterpolator((times, y, x), values)
    return lambda t, p: interpolate((t, p[1], p[0]))


def in_time(times, levels):
    """Join a function of x and y for each time."""
    shares = np.eye(len(times))
    return lambda t, p: sum(
        share * level(*p)
        for level, row in zip(levels, shares, strict=True)
        if (share := np.interp(t, times, row))
    )


def in_degrees(u, v):
    return lambda t, p: np.array([u(t, p) / np.cos(np.radians(p[1])), v(t, p)]) / DEGREE


def fields(name, variables, **keys):
    return [{"file": REAL / name, "variable": variable, **keys} for variable in variables]


def copernicus():
    name = "cmems_global-analysis-forecast-phy-001-024.nc"
    lon, lat, u, v = raw(name, "longitude", "latitude", "uo", "vo")
    rate = in_degrees(*(regular([0, 3600, 7200], lat, lon, w[:, 0]) for w in (u, v)))
    return fields(name, ["uo", "vo"]), rate, (-41, -24.5), 0.1, 7200, 1 / 12


def january():
    lon, lat, u = raw("uwnd_mean.nc", "longitude", "latitude", "uwnd")
    (v,) = raw("vwnd_mean.nc", "vwnd")
    rate = in_degrees(*(regular([0, 1e6], lat, lon, w[[0, 0]]) for w in (u, v)))
    files = [{"file": REAL / f"{w}wnd_mean.nc", "index": {"time": 0}} for w in "uv"]
    return files, rate, (130, 32), 1.2, 6000, 2.5


def croco():
    components = []
    for key in "uv":
        lon, lat, w = raw("croco_his.nc", f"lon_{key}", f"lat_{key}", key)
        components.append(regular([0, 259200], lat[:, 0], lon[0], w[:, 2]))
    files = fields("croco_his.nc", "uv", index={"s_rho": 2})
    return files, in_degrees(*components), (15.5, -33), 0.1, 259200, 1 / 3


def nordic():
    """The particles move in the grid's own indices, by its metrics pm and pn."""
    name, times = "Nordic_subset.nc", [0, 86400, 172800]
    lon, lat, pm, pn, u, v = raw(name, "lon_rho", "lat_rho", "pm", "pn", "u", "v")
    j, i = np.arange(21.0), np.arange(31.0)
    u = regular(times, j, i + 0.5, u[:, -1] * pm)
    v = regular(times, j + 0.5, i, v[:, -1] * pn)
    places = np.stack([lon, lat], axis=-1)
    to_index = LinearNDInterpolator(
        places.reshape(-1, 2), np.dstack(np.meshgrid(i, j)).reshape(-1, 2)
    )
    to_place = RegularGridInterpolator((j, i), places)

    def rate(t, p):
        index = to_index(*p).T
        step = np.array([u(t, index), v(t, index)])
        return (to_place((index + step)[::-1].T) - to_place((index - step)[::-1].T)).T / 2

    return fields(name, "uv", index={"s_rho": 34}), rate, (13.6, 67.42), 0.015, 43200, 0.037


def arome():
    """The particles move on the Lambert cone, whose formulas are written out."""
    name = "AROME_MetCoOp_00_DEF_20160114_subset.nc"
    x, y, u, v = raw(name, "x", "y", "x_wind_10m", "y_wind_10m")
    u, v = (regular([0, 3600, 7200], y, x, w) for w in (u, v))
    cone, parallel = np.sin(np.radians(63)), 6_371_000 / np.tan(np.radians(63))

    def rate(t, p):
        ratio = np.tan(np.radians(45 + 63 / 2)) / np.tan(np.radians(45 + p[1] / 2))
        radius, angle = parallel * ratio**cone, cone * np.radians(p[0] - 15)
        at = radius * np.sin(angle), parallel - radius * np.cos(angle)
        wind = (u(t, at) + 1j * v(t, at)) * np.exp(-1j * angle)
        return np.array([wind.real / np.cos(np.radians(p[1])), wind.imag]) / DEGREE

    return fields(name, ["x_wind_10m", "y_wind_10m"]), rate, (3.5, 62.5), 0.08, 1200, 0.0225


def adcirc():
    name = "ADCIRC_BG_20190910_1t.nc"
    lon, lat, cells, *uv = raw(name, "longitude", "latitude", "element", "u", "v")
    mesh = Triangulation(lon, lat, cells.astype(int) - 1)
    parts = (in_time([0, 1800], [LinearTriInterpolator(mesh, w) for w in each]) for each in uv)
    return fields(name, "uv"), in_degrees(*parts), (-43.155, -22.85), 0.001, 1800, 0.002


def telemac():
    name = "r3d_tide_open_drift.slf"
    with FortranFile(REAL / name, header_dtype=">u4") as file:
        cells = [file.read_ints(">i4") for _ in range(8)][6].reshape(-1, 6)[:4385, :3] - 1
        x, y = (file.read_reals(">f4")[:2386].astype(float) for _ in "xy")
        steps = [[file.read_reals(">f4")[-2386:] for _ in "tuv"] for _ in range(5)]
    mesh, times = Triangulation(x, y, cells), [step[0][0] for step in steps]
    u, v = (in_time(times, [LinearTriInterpolator(mesh, s[n]) for s in steps]) for n in (1, 2))
    files = fields(name, ["VELOCITY U", "VELOCITY V"], index={"plane": 3})
    return files, lambda t, p: np.array([u(t, p), v(t, p)]), (195000, 151000), 250, 3600, 400


@pytest.mark.parametrize("case", [copernicus, january, croco, nordic, arome, adcirc, telemac])
def test_a_patch_drifts_as_particles_do(case):
    velocity, rate, centre, width, horizon, cell = case()
    metres = 1 if case is telemac else DEGREE
    stretch = np.array([1 if case is telemac else 1 / np.cos(np.radians(centre[1])), 1])
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    offsets = width * stretch[:, None] * np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    p, weights = np.array(centre)[:, None] + offsets, np.outer(weights, weights).ravel()
    step = horizon / 24
    for t in step * np.arange(24):
        p = p + step * rate(t + step / 2, p + step / 2 * rate(t, p))
    expected = np.average(p, axis=1, weights=weights)

    spare = 4.5 * width * stretch
    box = np.c_[np.minimum(centre, expected) - spare, np.maximum(centre, expected) + spare]
    domain = fg.Box(box, 12, coordinates="m" if case is telemac else "lonlat")
    game = fg.Problem(
        domain,
        diffusion=0.01 * (width * metres) ** 2 / horizon,
        horizon=horizon,
        flow={"velocity": velocity},
        initial=fg.Gaussian(centre, std=width * metres, mass=1),
    )
    run = fg.simulate(game, steps=24, degree=3)
    found = [run.integrate(f"q*{axis}", horizon) for axis in "xy"]
    error, drift = (np.hypot(*(expected - place) / stretch) / cell for place in (found, centre))
    print(f"{case.__name__}: the patch drifts {drift:.3f} cells, and is {error:.4f} off")
    assert error < min(0.1, 0.02 * drift)


@pytest.mark.parametrize(
    ("name", "cells"), [("r3d_tide_open_drift.slf", 4385), ("hydro_as-2d.2dm", 245)]
)
def test_the_meshes_of_river_models_are_read(name, cells):
    assert len(fg.Mesh(REAL / name).data.cells) == cells
