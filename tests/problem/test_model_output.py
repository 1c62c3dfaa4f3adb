"""Units, dates, projections and models' grids. Every expected value is worked out by hand."""

import pickle
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import femfg as fg
from femfg.mesh.reference import quadrature
from femfg.problem.fields.formats import variables
from femfg.problem.grid import Grid

pytestmark = pytest.mark.usefixtures("workplace", "no_second_look")
R = 6_371_000
EARTH = fg.Box([(1, 3), (-1, 1)], 3, coordinates="lonlat")
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": 70.0,
    "latitude_of_projection_origin": 90.0,
    "scale_factor_at_projection_origin": 1.0,
    "earth_radius": float(R),
}


def problem(domain, velocity, horizon=1, **more):
    more = {"diffusion": 1, "initial": 1} | more
    return fg.Problem(domain, horizon=horizon, flow={"velocity": velocity}, **more)


def grid_of(domain):
    mesh = domain.data
    cells = np.arange(len(mesh.cells))
    return Grid.on_cells(mesh, MPI.COMM_SELF, cells, quadrature(mesh.cell_type, 3))


def flow(domain, velocity, t=0.0, **more):
    """Return a problem's velocity at some places, and the places."""
    grid, drift = grid_of(domain), problem(domain, velocity, **more).flow.drift
    return np.array([component.sample(grid, t) for component in drift]), grid.places


def pair(file, **keys):
    return [{"file": file, "variable": name, **keys} for name in "uv"]


def lonlat(path, values=(1.0,), since=None, units="m s-1", step=12):
    """Write a uniform u, which takes the ``values`` every ``step`` hours ``since`` a date."""
    u = xr.DataArray(np.ones((3, 3)), [("lat", [-2.0, 0, 2]), ("lon", [0.0, 2, 4])])
    u = u * xr.DataArray(list(values), dims="time")
    if since:
        u["time"] = ("time", step * np.arange(len(values)), {"units": f"hours since {since}"})
    (u if since else u.squeeze()).assign_attrs(units=units).to_dataset(name="u").to_netcdf(path)
    return {"file": path}


@pytest.mark.parametrize(
    ("units", "keys", "expected"),
    [
        ("cm/s", {}, 0.01),
        ("centimeter second-1", {}, 0.01),
        ("knots", {}, 1852 / 3600),
        ("km day-1", {}, 1000 / 86400),
        ("M/S", {}, 1),
        ("ms-1", {}, 1),
        ("cm s⁻¹", {}, 0.01),
        ("[cm s^{-1}]", {}, 0.01),
        ("ms^-1", {}, 1),
        ("mph", {}, 0.44704),
        ("m s**-1", {"time_unit": "hours"}, 3600),
        ("cm/s", {"units": "1"}, 1),
        ("furlongs a fortnight", {"units": "mm/s"}, 0.001),
    ],
)
def test_a_velocity_is_converted(units, keys, expected, caplog):
    assert_allclose(flow(EARTH, [lonlat("a.nc", units=units) | keys, 0])[0][0], expected)
    assert not caplog.text


@pytest.mark.parametrize("units", ["furlongs a fortnight", "degC", "s/m"])
def test_a_unit_that_is_no_speed_is_refused(units):
    with pytest.raises(fg.InputError, match=f"flow.velocity.*'{units}', which is no unit of a vel"):
        problem(EARTH, [lonlat("a.nc", units=units), 0])


def test_each_field_is_converted_as_the_quantity_that_it_is():
    fields = {
        "diffusion": lonlat("d.nc", units="cm2 s-1") | {"time_unit": "hours"},
        "decay": lonlat("r.nc", units="day-1"),
        "initial": lonlat("q.nc", units="km-2"),
        "target": lonlat("c.nc", units="mg l-1"),
    }
    game = problem(EARTH, [0, 0], **fields, running=fg.Potential(lonlat("p.nc", units="cm")))
    found = [*(getattr(game, key) for key in fields), game.running[0].value]
    assert_allclose([f.sample(grid_of(EARTH), 0)[0] for f in found], [0.36, 1 / 24, 1e-6, 1, 1])


def in_km(units="m s-1"):
    axes = [(name, [0.0, 400], {"units": "km"}) for name in "yx"]
    xr.DataArray([[0, 0.4]] * 2, axes, name="u", attrs={"units": units}).to_netcdf("a.nc")
    return [{"file": "a.nc"}, 0]


@pytest.mark.parametrize(
    ("key", "units", "expected"),
    [
        ("initial", "Persons per square kilometer", 1e-6),
        ("initial", "kg/ha", 1e-4),
        ("initial", "mg m-3", 1),
        ("source", "mg C km^-2 day^-1", 1e-6 / 86400),
        ("source", "mg/l/h", 1 / 3600),
        ("decay", "per day", 1 / 86400),
    ],
)
def test_stuff_keeps_its_unit_but_areas_and_times_do_not(key, units, expected):
    game = problem(EARTH, [0, 0], **{key: lonlat("a.nc", units=units)})
    fg.simulate(game, steps=1).save("run")
    for each in (game, fg.load("run").problem):
        assert_allclose(getattr(each, key).sample(grid_of(EARTH), 0), expected)


def test_a_plane_takes_the_unit_of_its_key_or_else_of_the_data(caplog):
    (u, _), (x, _) = flow(fg.Box([(0, 4e5)] * 2, 2, coordinates="m"), in_km())
    assert_allclose(u, 1e-6 * x)
    assert not caplog.text
    (u, _), (x, _) = flow(fg.Box([(0, 400)] * 2, 2), in_km())
    assert_allclose(u, 1e-6 * x)
    assert "in m s-1, but is converted for a domain in km" in caplog.text
    # Nothing says that t is in seconds.
    (u, _), (x, _) = flow(fg.Box([(0, 400)] * 2, 2), in_km("km/day"))
    assert_allclose(u, 1e-3 * x)


@pytest.mark.parametrize("word", ["degrees", "utm", "EPSG:0", 3])
def test_coordinates_are_a_length_or_a_projection(word):
    with pytest.raises(fg.InputError, match="coordinates: must be"):
        fg.Box([(0, 1)] * 2, 2, coordinates=word)


def test_units_that_cannot_be_matched_are_named(caplog):
    assert_allclose(flow(fg.Box([(1, 3), (-1, 1)], 2), [lonlat("a.nc"), 0])[0][0], 1)
    assert "in m s-1, but its axes are in degrees" in caplog.text
    by_hand = xr.load_dataset(lonlat("b.nc", units="cm/s")["file"]).u / 100
    problem(EARTH, [by_hand.assign_attrs(units="cm/s"), 0])
    assert "If that is done already" in caplog.text


def test_dated_files_share_the_first_date_that_all_have():
    current = lonlat("a.nc", [1, 2, 3], "2024-03-02")
    waves = lonlat("b.nc", [10, 20, 30, 40, 50], "2024-03-01")
    assert_allclose(flow(EARTH, [[current, waves], 0], 6 * 3600)[0][0], 36.5)
    later = {"epoch": "2024-03-02 12:00", "time_unit": "hours"}
    assert_allclose(flow(EARTH, [current | later, waves], 6)[0][:, 0], [2.5 * 3600, 45 * 3600])
    own = [current | {"epoch": "2024-03-02"}, waves | {"epoch": "2024-03-01"}]
    assert_allclose(flow(EARTH, own)[0][:, 0], [1, 10])
    with pytest.raises(fg.InputError, match="needs its own epoch"):
        problem(EARTH, own, decay=lonlat("c.nc", [1, 1], "2024-03-02", "s-1"))
    with pytest.raises(fg.InputError, match="t counts seconds since 2025-01-01"):
        problem(EARTH, [current, lonlat("d.nc", [1, 1], "2025-01-01")])


def rising(times, **about):
    """u is the days since 1 March 2020, at three times that are 12 hours apart."""
    coordinates = {"time": ("time", times, about), "lat": [-2.0, 2], "lon": [0.0, 4]}
    u = np.multiply.outer([0, 0.5, 1], np.ones((2, 2)))
    return xr.Dataset({"u": (list(coordinates), u)}, coordinates)


def forecast(valid=True):
    """As cfgrib has it: a start, steps, and their sum."""
    data = rising([0, 12, 24], units="hours", standard_name="forecast_period").rename(time="step")
    start = {"units": "days since 2020-03-01", "standard_name": "forecast_reference_time"}
    data.coords["time"] = (), 0, start
    valid_time = {"valid_time": ("step", [1, 1.5, 2], {"units": "days since 2020-02-29"})}
    return data.assign_coords(valid_time) if valid else data


def forecasts():
    """Three that each look a day ahead."""
    data = rising([0, 12, 24], units="hours since 2020-02-29")
    data.time.attrs["standard_name"] = "forecast_reference_time"
    return data.assign_coords(valid_time=("time", [0, 0.5, 1], {"units": "days since 2020-03-01"}))


WRF_TIMES = np.array(["2020-03-01_00:00:00", "2020-03-01_12:00:00", "2020-03-02_00:00:00"], "S")
CLOCKS = {
    "zone": rising([0, 12, 24], units="hours since 2020-03-01 01:00:00 UTC+1"),
    "zone with no sign": rising([0, 12, 24], units="hours since 2020/03/01 05:30:00 5:30"),
    "compact": rising([-6, 6, 18], units="Hours since 20200301T060000Z ! a comment"),
    "month": rising([0, 0.5, 1], units="days after 2020-03", calendar="no_leap"),
    "nanoseconds": rising([0, 432 * 10**11, 864 * 10**11], units="nanoseconds since 2020-03-01"),
    "CDO": rising([20200301, 20200301.5, 20200302], units="day as %Y%m%d.%f"),
    "WRF": rising([0, 1, 2]).drop_vars("time").assign(Times=("time", WRF_TIMES)),
    "forecast": forecast(),
    "steps alone": forecast(valid=False),
    "forecasts": forecasts(),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_every_way_to_write_dates_gives_the_same_clock(name, caplog):
    CLOCKS[name].to_netcdf("a.nc")
    for file in ("a.nc", xr.load_dataset("a.nc") if name == "forecast" else CLOCKS[name]):
        field = {"file": file, "variable": "u", "epoch": "2020-03-01 06:00"}
        assert_allclose(flow(EARTH, [field, 0], t=43200)[0][0], 0.75)
    assert not caplog.text


def test_dates_that_may_be_misread_are_named(caplog):
    local = rising([0, 12, 24], units="hours since 2020-03-01 00:00 CET", calendar="noleap")
    problem(EARTH, [{"file": local}, {"file": CLOCKS["zone"]}])
    assert "'cet' in" in caplog.text and "calendars noleap and standard" in caplog.text
    with pytest.raises(fg.InputError, match="a year, a month and a day"):
        fg.GridData(rising([0, 12, 24], units="hours since 01-03-2020"))


def test_a_wildcard_may_match_the_files_of_other_variables():
    CLOCKS["zone"].to_netcdf("a_u.nc")
    (2 * CLOCKS["zone"].u).to_dataset(name="v").to_netcdf("a_v.nc")
    assert_allclose(flow(EARTH, pair("a_*.nc"), t=43200)[0].T - [0.5, 1], 0, atol=1e-12)


def test_a_field_keeps_no_clock_from_another_problem():
    waves = fg.GridData(**lonlat("b.nc", [10, 20, 30, 40, 50], "2024-03-01"))
    both = problem(EARTH, [waves, lonlat("a.nc", [1, 2, 3], "2024-03-02")])
    alone = both.replace(flow={"velocity": [both.flow.drift[0], 0]})
    first = [game.flow.drift[0].sample(grid_of(EARTH), 0)[0] for game in (both, alone)]
    assert_allclose(first, [30, 10])


def test_a_control_from_a_file_is_in_the_terms_of_the_problem():
    waves = lonlat("b.nc", [900, 900, 200, 200, 200], "2024-03-01", "cm/s")
    game = problem(EARTH, [lonlat("a.nc", [0, 0, 0], "2024-03-02"), 0], diffusion=1e6)
    run = fg.simulate(game, control=[waves, 0], steps=2, degree=1)
    assert run.cost.control == pytest.approx(0.5 * 2**2 * EARTH.data.measure, rel=1e-3)


@pytest.mark.parametrize("file", [["day2.nc", "day1.nc", "day3.nc"], "day?.nc", ["day*.nc"]])
def test_files_follow_each_other_in_time(file, caplog):
    lonlat("day1.nc", [1, 2, 99], "2024-01-01")
    lonlat("day2.nc", [3], "2024-01-02")
    lonlat("day3.nc", [4, 5], "2024-01-02 12:00")
    for hours, expected in {0: 1, 18: 2.5, 24: 3, 42: 4.5}.items():
        assert_allclose(flow(EARTH, [{"file": file}, 0], 3600 * hours)[0][0], expected)
    picked = {"file": file, "select": {"time": "2024-01-03"}}
    assert_allclose(flow(EARTH, [picked, 0])[0][0], 5)
    assert not caplog.text


def test_files_that_do_not_fit_together_are_refused(caplog):
    lonlat("a.nc", [1, 2], "2024-01-01")
    lonlat("late.nc", [1, 2], "2024-01-03")
    fg.GridData(["a.nc", "late.nc"])
    assert "no time between 2024-01-01 12:00:00 and 2024-01-03" in caplog.text
    lonlat("twin.nc", [1, 2], "2024-01-01")
    lonlat("cm.nc", [1, 2], "2024-01-02", "cm/s")
    lonlat("steady.nc")
    moved = xr.load_dataset("late.nc")
    moved.assign_coords(lon=moved.lon + 1).to_netcdf("moved.nc")
    causes = {"twin": "same time", "cm": "'cm/s' and 'm s-1'", "steady": "no time", "b*": "matches"}
    for name, cause in (causes | {"moved": "same grid"}).items():
        with pytest.raises(fg.InputError, match=cause):
            fg.GridData(["a.nc", f"{name}.nc"])


def test_means_belong_to_the_middles_of_their_periods():
    data = xr.load_dataset(
        lonlat("a.nc", [1, 2, 3], "2024-01-01", step=24)["file"], decode_cf=False
    )
    data["time"] = (data.time + 24).assign_attrs(data.time.attrs, bounds="ends")
    data["ends"] = ("time", "two"), [[0, 24], [24, 48], [48, 72]]
    data.u.attrs["cell_methods"] = "time: mean"
    data.to_netcdf("b.nc")
    for hours, expected in {0: 1, 24: 1.5, 72: 3}.items():
        field = {"file": "b.nc", "epoch": "2024-01-01"}
        assert_allclose(flow(EARTH, [field, 0], 3600 * hours)[0][0], expected)
    for source in ("b.nc", xr.load_dataset("b.nc")):
        for date in ("2024-01-02", "2024-01-02 00:00"):
            assert_allclose(fg.GridData(source, select={"time": date}).array, 2)


def polar(names, mapping=True, places=False, unit=1.0):
    """Write (u, v) = (0.4, 0.1) on a polar stereographic grid, whose -y runs along 70° E."""
    x = y = np.linspace(-1.3e6, 1.3e6, 131)
    about = {"units": "m/s"} | ({"grid_mapping": "crs"} if mapping else {})
    data = xr.Dataset(
        {
            key: (("y", "x"), np.full((131, 131), speed), about | {"standard_name": name})
            for key, speed, name in zip("uv", (0.4, 0.1), names, strict=True)
        },
        {key: (key, along / unit, {"units": f"{unit} m"}) for key, along in (("x", x), ("y", y))},
    )
    if places:
        lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y[:, None]) / (2 * R)))
        data["lon"] = ("y", "x"), 70 + np.degrees(np.arctan2(x, -y[:, None]))
        data["lat"] = ("y", "x"), lat
    data.assign(crs=((), 0, POLAR)).to_netcdf("a.nc")
    return pair("a.nc")


def turned(angle, u=0.4, v=0.1):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([cos * u - sin * v, sin * u + cos * v])


@pytest.mark.parametrize("options", [{}, {"unit": 1000.0}, {"mapping": False, "places": True}])
def test_vectors_are_turned_between_a_map_and_the_earth(options):
    box = fg.Box([(170, 200), (80, 84)], 3, coordinates="lonlat")
    found, (lon, _) = flow(box, polar(["x_wind", "y_wind"], **options))
    assert_allclose(found, turned(70 - lon), atol=1e-4)
    assert_allclose(
        flow(box, polar(["eastward_wind", "northward_wind"], **options))[0].T - [0.4, 0.1],
        0,
        atol=1e-12,
    )
    plane = fg.Box([(-1.1e6, -0.9e6), (-1e5, 1e5)], 3, coordinates="m")
    found, (x, y) = flow(plane, pair("a.nc"))
    scale = 1 + (x**2 + y**2) / (2 * R) ** 2
    assert_allclose(found, scale * turned(np.degrees(np.arctan2(x, -y))), atol=2e-4)


def test_a_grid_over_the_pole_serves_a_cap_there():
    Path("cap.wkt").write_text("POLYGON((-180 88, 180 88, 180 90, -180 90, -180 88))")
    cap = fg.Mesh("cap.wkt", size=4e4, coordinates="lonlat")
    found, (lon, _) = flow(cap, polar(["x_wind", "y_wind"]))
    assert_allclose(found, turned(70 - lon), atol=1e-4)


def test_components_that_are_not_named_draw_a_warning(caplog):
    box = fg.Box([(170, 200), (80, 84)], 2, coordinates="lonlat")
    polar(["speed", "speed"])
    assert_allclose(flow(box, pair("a.nc", components="east-north"))[0][0], 0.4)
    assert not caplog.text
    found, (lon, _) = flow(box, pair("a.nc"))
    assert_allclose(found, turned(70 - lon), atol=1e-4)
    assert "along its own grid, which is turned" in caplog.text


def test_a_projection_that_was_left_behind_draws_a_warning(caplog):
    polar(["eastward_wind", "northward_wind"])
    problem(fg.Box([(0, 1e5)] * 2, 2), [xr.load_dataset("a.nc").u, 0])
    assert "its projection is missing" in caplog.text


def test_the_flag_of_grib_and_the_projection_of_esri(caplog):
    polar(["", ""])
    data = xr.load_dataset("a.nc")
    data.crs.attrs = {"esri_pe_string": pyproj.CRS.from_cf(POLAR).to_wkt("WKT1_ESRI")}
    for name in "uv":
        data[name].attrs = {"units": "m/s", "grid_mapping": "crs", "GRIB_uvRelativeToGrid": 0}
    cap = fg.Box([(100, 104), (81, 82)], 2, coordinates="lonlat")
    assert_allclose(flow(cap, pair(data))[0].T - [0.4, 0.1], 0, atol=1e-4)
    assert not caplog.text


def test_a_rotated_pole():
    """With the pole at 40° N 170° W, the grid's origin is at 50° N 10° E."""
    rlon = rlat = np.linspace(-10, 10, 81)
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    data = xr.Dataset(coords={"rlon": rlon, "rlat": rlat})
    data["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    about = {"grid_mapping": "pole", "standard_name": "grid_eastward_wind"}
    data["u"] = (data.rlat + 0 * data.rlon).assign_attrs(about)
    found, places = flow(fg.Box([(3, 17), (45, 55)], 3, coordinates="lonlat"), [{"file": data}, 0])
    lon, lat = np.radians([places[0] + 170, places[1]])
    sin, cos = np.sin(np.radians(40)), np.cos(np.radians(40))
    height = np.degrees(np.arcsin(sin * np.sin(lat) + cos * np.cos(lat) * np.cos(lon)))
    bearing = np.arctan2(-np.sin(lon) * cos, np.cos(lat) * sin - np.sin(lat) * cos * np.cos(lon))
    assert_allclose(found, height * np.array([np.cos(bearing), -np.sin(bearing)]), atol=1e-3)


def test_data_in_degrees_serve_a_domain_that_names_its_projection():
    data = xr.Dataset(coords={"lat": np.arange(90, -90.5, -0.5), "lon": np.arange(0, 360, 0.5)})
    data["u"] = (data.lat + 0 * data.lon).assign_attrs(units="cm/s")
    box = [(2e5, 4e5), (6.0e6, 6.2e6)]
    found, places = flow(fg.Box(box, 3, coordinates="EPSG:32631"), [{"file": data}, 0])
    utm = pyproj.Proj("EPSG:32631")
    lon, lat = utm(*places, inverse=True)
    factors = utm.get_factors(lon, lat)
    exact = factors.parallel_scale * turned(factors.meridian_convergence, lat / 100, 0)
    assert_allclose(found, exact, atol=5e-5)
    with pytest.raises(fg.InputError, match="Give its projection"):
        problem(fg.Box(box, 3, coordinates="m"), [{"file": data}, 0])


def roms(angle, west=0.0):
    """A C-grid on the equator, turned by an angle. u counts its points, and v is 0.1."""
    j, i = np.mgrid[-20:21, -20:21] / 100
    lon, lat = turned(angle, i, j)
    rho = ("eta_rho", "xi_rho")
    data = xr.Dataset({"lon_rho": (rho, (lon + west + 180) % 360 - 180), "lat_rho": (rho, lat)})
    data["u"] = ("eta_u", "xi_u"), (i[:, 1:] + i[:, :-1]) / 2, {"units": "meter second-1"}
    data["v"] = ("eta_v", "xi_v"), np.full((40, 41), 0.1), {"units": "meter second-1"}
    return data


@settings(max_examples=8, phases=[Phase.generate], deadline=None)
@given(st.floats(5, 85), st.sampled_from([0, 90, 180, 270]), st.sampled_from([0, 180]))
def test_a_staggered_curvilinear_grid_at_any_angle(angle, quarter, west):
    box = fg.Box([(west - 0.1, west + 0.1), (-0.1, 0.1)], 2, coordinates="lonlat")
    found, (lon, lat) = flow(box, pair(roms(angle + quarter, west)))
    along = turned(-angle - quarter, lon - west, lat)[0]
    assert_allclose(found, turned(angle + quarter, along, 0.1), atol=1e-5)


def test_a_cut_out_of_a_staggered_grid():
    box = fg.Box([(-0.1, 0.1)] * 2, 2, coordinates="lonlat")
    inner = roms(0).isel(xi_rho=slice(1, -1), eta_v=slice(0)).drop_vars("v")
    (u, _), (lon, _) = flow(box, [{"file": inner, "variable": "u"}, 0])
    assert_allclose(u, lon, atol=1e-6)
    with pytest.raises(fg.InputError, match="does not say where the points"):
        fg.GridData(inner.isel(xi_u=slice(None, None, 2)), variable="u")


def test_true_coordinates_count_before_nominal_ones_and_rivals_are_named(caplog):
    """MOM6 has nominal axes. POP has two grids, and xarray forgets which belongs to a variable."""
    box, grid = fg.Box([(-0.1, 0.1)] * 2, 2, coordinates="lonlat"), roms(30)
    lon, lat, dims = grid.lon_rho.values, grid.lat_rho.values, ("yh", "xh")
    nominal = {"lon": ("xh", lon[20], {"long_name": "nominal"}), "lat": ("yh", lat[:, 20])}
    mom = xr.Dataset({"a": (dims, lon), "geolon": (dims, lon), "geolat": (dims, lat)}, nominal)
    points = grid_of(box)
    for data in (mom, mom.set_coords(["geolon", "geolat"]).drop_attrs()):
        found = problem(box, [0, 0], terminal=fg.Potential({"file": data})).terminal[0].value
        assert_allclose(found.sample(points, 0), points.places[0], atol=1e-6)
    assert not caplog.text
    fg.GridData(mom.drop_vars(nominal).assign(lon_u=mom.geolon + 0.005))
    assert "at geolon, and not at lon_u" in caplog.text


def test_the_first_axis_of_a_curvilinear_grid(caplog):
    """Delft3D has it first. If no name tells, a left-handed grid may be a transposed one."""
    box, about = fg.Box([(-0.1, 0.1)] * 2, 2, coordinates="lonlat"), {"long_name": "x velocity"}
    data = roms(30)[["lon_rho", "lat_rho"]].transpose().rename(xi_rho="M", eta_rho="N")
    data["u"] = ("M", "N"), np.ones((41, 41)), about
    assert_allclose(flow(box, [{"file": data}, 0])[0].T - turned(30, 1, 0), 0, atol=1e-5)
    assert not caplog.text
    flow(box, [{"file": data.rename(M="a", N="b")}, 0])
    assert "left-handed" in caplog.text


def test_counters_of_cells_are_no_lengths():
    y, x = np.mgrid[0:10.1:0.25, 0:20.1:0.25]
    data = xr.Dataset({"x_rho": (("eta_rho", "xi_rho"), x), "y_rho": (("eta_rho", "xi_rho"), y)})
    for dim, size, first in [("xi_rho", 81, 1), ("xi_u", 80, 1.5), ("eta_rho", 41, 1)]:
        axis = {"axis": "XY"[dim[0] == "e"], "standard_name": "grid_index"}
        data[dim] = dim, first + np.arange(size), axis
    data["u"] = ("eta_rho", "xi_u"), (x + y)[:, 1:] - 0.125
    (u, _), places = flow(fg.Box([(2, 20), (2, 10)], 3), [{"file": data, "variable": "u"}, 0])
    assert_allclose(u, places.sum(axis=0))
    with pytest.raises(fg.InputError, match="has no coordinates"):
        fg.GridData(data.u)


def test_the_layouts_of_nemo_and_wrf():
    """NEMO has left out some land, and WRF repeats its coordinates at every time."""
    lon, lat = roms(30).lon_rho.values, roms(30).lat_rho.values
    box, clock = fg.Box([(-0.1, 0.1)] * 2, 2, coordinates="lonlat"), {"units": "s since 2024-1-1"}
    blank = np.add.outer(np.arange(41), np.arange(41)) < 6
    nemo = xr.Dataset(coords={"time_counter": ("time_counter", [0, 9], clock)})
    nemo.coords.update(
        {"nav_lon": (("y", "x"), lon * ~blank), "nav_lat": (("y", "x"), lat * ~blank)}
    )
    about = {"standard_name": "sea_water_x_velocity", "units": "m/s"}
    nemo["uo"] = (
        ("time_counter", "depthu", "y", "x"),
        1 + 99 * blank + np.zeros((2, 2, 1, 1)),
        about,
    )
    dims = ("Time", "south_north", "west_east_stag")
    wrf = xr.Dataset({"U": (dims, np.ones((2, 41, 41)))}, {"XTIME": ("Time", [0, 9], clock)})
    wrf.coords["XLONG_U"] = dims, [lon, lon], {"units": "degree_east"}
    wrf.coords["XLAT_U"] = dims, [lat, lat], {"units": "degree_north"}
    for field in ({"file": nemo, "index": {"depthu": 0}}, {"file": wrf}):
        assert_allclose(flow(box, [field, 0])[0].T - turned(30, 1, 0), 0, atol=1e-5)


def test_a_global_curvilinear_grid_closes_round_the_sphere():
    lat, lon = np.mgrid[-89.5:90, 0:360:2.0]
    lon = lon + 10 * np.sin(np.radians(lat))
    east = np.cos(np.radians(lat)) * np.cos(np.radians(lon))
    data = xr.Dataset(
        {"u": (("y", "x"), east)}, {"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}
    )
    grid = grid_of(fg.Sphere(1, 6))
    assert_allclose(fg.GridData(data).sample(grid, 0), grid.points[0], atol=1e-3)


def test_gaps_and_edges_of_a_curvilinear_grid():
    data = roms(30).assign(u=lambda data: data.u * 0 + 1)
    box = fg.Box([(-0.1, 0.1)] * 2, 8, coordinates="lonlat")
    data.u[19:22, 19:22] = np.nan
    assert_allclose(flow(box, pair(data))[0].T - turned(30, 1), 0, atol=1e-5)
    data.u[10:30, 10:30] = np.nan
    with pytest.raises(fg.InputError, match="missing .* give the key fill"):
        flow(box, pair(data))
    assert_allclose(flow(box, pair(data, fill=1))[0].T - turned(30, 1), 0, atol=1e-5)
    with pytest.raises(fg.InputError, match="do not cover the domain"):
        flow(fg.Box([(-0.2, 0.2)] * 2, 4, coordinates="lonlat"), pair(roms(30)))


def tide(fvcom=False):
    """Write a tide in cm/s on a 2 km by 1 km mesh: u on its nodes, and v on its faces."""
    mesh = fg.Box([(0, 2000), (0, 1000)], 4, cell="triangle").data
    (x, y), course = mesh.points.T, np.array([[0], [1], [3]])
    data = xr.Dataset(coords={"time": ("time", [0, 30, 60], {"units": "minutes since 2024-01-01"})})
    data["x"], data["y"] = ("node", x, {"units": "m"}), ("node", y, {"units": "m"})
    data["u"] = ("time", "node"), course * (x + y), {"units": "cm/s"}
    data["v"] = ("time", "nele"), course * np.arange(len(mesh.cells)), {"units": "cm/s"}
    data["nv"] = ("three", "nele"), mesh.cells.T + 1
    if fvcom:
        data["siglay"] = ("siglay", "node"), np.zeros((2, len(x)))
        data["lon"] = data["lat"] = 0 * data.x.drop_attrs()
    else:
        data["mesh"] = (), 0, {"node_coordinates": "x y", "face_node_connectivity": "nv"}
    data.to_netcdf("tide.nc")
    return fg.Mesh("tide.nc")


@pytest.mark.parametrize("fvcom", [False, True])
def test_time_series_on_nodes_and_faces(fvcom):
    domain = tide(fvcom)
    for velocity in (pair("tide.nc"), [{"point_data": "u"}, {"point_data": "V"}]):
        (u, v), places = flow(domain, velocity, 2700)
        assert_allclose(u, 0.02 * places.sum(axis=0))
        assert_allclose(v.reshape(32, -1).T - 0.02 * np.arange(32), 0, atol=1e-12)
    (u, _), places = flow(domain, [{"point_data": "u@2"}, 0])
    assert_allclose(u, 0.03 * places.sum(axis=0))
    (u, _), places = flow(
        fg.Box([(0.1, 1.7), (0.2, 0.9)], 3, coordinates="km"), pair("tide.nc"), 1800
    )
    assert_allclose(u, 0.01 * places.sum(axis=0))


def test_values_on_a_concave_face_stay_out_of_its_notch():
    x, y = np.array([(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0), (2, 2.0)]).T
    data = xr.Dataset({"x": ("n", x), "y": ("n", y), "u": ("f", [1.0, 2.0])})
    data["faces"] = ("f", "c"), [[0, 1, 2, 3, 4, 5], [0, 6, 2, 1, -1, -1]]
    data["mesh"] = (), 0, {"node_coordinates": "x y", "face_node_connectivity": "faces"}
    (u, _), places = flow(fg.Box([(0, 2)] * 2, 4), [{"file": data, "variable": "u"}, 0])
    assert_allclose(u, 1 + (places > 1).all(axis=0))


@pytest.mark.parametrize("kind", ["mesh", "turned", "dated"])
def test_a_stored_run_needs_its_files_no_more(kind, command):
    if kind == "mesh":
        game = problem(tide(), [{"point_data": "u"}, {"point_data": "v"}], 3, diffusion=2e4)
    elif kind == "turned":
        box = fg.Box([(170, 200), (80, 84)], 2, coordinates="lonlat")
        game = problem(box, polar(["x_wind", "y_wind"]), 1e4, diffusion=1e6)
    else:
        waves = lonlat("b.nc", [1, 2, 3, 4, 5], "2024-03-01", "cm/s") | {"time_unit": "hours"}
        current = lonlat("a.nc", [0.1, 0.2, 0.3], "2024-03-02 00:00:00.5")
        game = problem(EARTH, [current, waves], 9, diffusion=1e9)
    game = game.replace(terminal=fg.Potential("x + y"))
    run = fg.simulate(game, steps=2, degree=1)
    run.save("run")
    for file in Path().glob("*.nc"):
        file.unlink()
    assert command("simulate run/case.toml -o again")[0] == 0
    assert fg.load("again").cost.total == pytest.approx(run.cost.total, rel=1e-12)
    grid, stored = grid_of(game.domain), fg.load("again").problem
    copies = pickle.loads(pickle.dumps(game.flow)), stored.flow, stored.replace(discount=1).flow
    for other in copies:
        for one, two in zip(game.flow.drift, other.drift, strict=True):
            assert_allclose(two.sample(grid, game.end), one.sample(grid, game.end), rtol=1e-12)


def test_only_a_window_of_an_archive_is_read(monkeypatch):
    data = roms(30)
    for day in range(4):
        hours = xr.DataArray(24.0 * day + np.arange(24), dims="time")
        timed = data.assign(u=data.u + hours).assign_coords(time=hours)
        timed.time.attrs["units"] = "hours since 2024-01-01"
        timed.to_netcdf(f"{day}.nc")
    monkeypatch.setattr(variables, "BLOCK_SIZE", 1000)
    monkeypatch.setattr("femfg.problem.fields.raster.SMALL", 1000)
    read, original = [], variables.netcdf.valid_values
    monkeypatch.setattr(
        variables.netcdf, "valid_values", lambda v, n: read.append(v.size) or original(v, n)
    )
    box = fg.Box([(-0.01, 0.01)] * 2, 2, coordinates="lonlat")
    field = {"file": "?.nc", "variable": "u", "epoch": "2024-01-02 23:00"}
    fg.simulate(problem(box, [field, 0], 7200, diffusion=1e6), steps=2, degree=1).save("run")
    assert sum(read) < 0.05 * 96 * data.u.size
    found = fg.load("run").problem.flow.drift[1].sample(grid_of(box), 5400)
    assert_allclose(found, 48.5 / 2, atol=0.01)


def test_two_ranks_turn_a_vector_as_one_does(mpirun):
    roms(30).to_netcdf("a.nc")
    Path("a.toml").write_text(
        'domain = { box = [[-0.1, 0.1], [-0.1, 0.1]], cells = 4, coordinates = "lonlat" }\n'
        'cost.terminal = { kind = "potential", value = "x + 2*y" }\ndiscretization.steps = 4\n'
        "[model]\ndiffusion = 1000\nhorizon = 1e4\ninitial = 1e-9\n"
        'flow.velocity = [{ file = "a.nc", variable = "u" }, { file = "a.nc", variable = "v" }]\n'
    )
    done = mpirun(2, "-m", "femfg", "simulate", "a.toml", "-o", "two", cwd=Path.cwd())
    assert done.returncode == 0, done.stderr
    two = fg.load("two")
    assert fg.simulate(two.problem, steps=4).cost.total == pytest.approx(two.cost.total, rel=1e-9)


def test_the_command_shows_what_is_understood(command):
    polar(["x_wind", "y_wind"], unit=1000.0)
    status, said = command("data a.nc --variable u")
    assert status == 0
    for part in ("131 × 131", "x from -1300 to 1300 1000.0 m", "+proj=stere", "components  grid"):
        assert part in said
    lonlat("1.nc", [np.nan, 2], "2024-01-01", "knots")
    lonlat("2.nc", [3], "2024-01-02", "knots")
    said = command("data 1.nc 2.nc")[1]
    for part in ("0.514444 m/s", "3, from 2024-01-01 00:00:00 to 2024-01-02", "9 of 9 missing"):
        assert part in said
    tide()
    assert "32 faces of a mesh" in command("data tide.nc")[1]
    assert command("data tide.nc --variable w")[0] == command("data none.nc")[0] == 2
