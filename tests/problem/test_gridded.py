"""Fields from NetCDF, xarray, images and arrays: read rightly, or refused with the cause."""

import contextlib
import shutil
import struct
import tracemalloc
import zlib
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from grids import LAT, LON, REGION, EarthGrid, at, dataset, grid_at, inside, plane
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from PIL import Image
from problems import ROOT

import femfg as fg
from femfg.problem.fields.formats import variables
from femfg.problem.fields.plain import as_field

REAL = ROOT.parent / "shared" / "real"
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
POINTS, UNIT = inside(), [(0, 1), (0, 1)]
EXACT = plane(*POINTS.T)
needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="the public files are not at hand")
pytestmark = pytest.mark.usefixtures("workplace", "no_second_look")


def write(path, form, contents):
    """Write {name: (dimensions, values, attributes)} as it is, with netCDF4 alone."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (dims, values, attributes) in contents.items():
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            rest = dict(attributes)
            variable = file.createVariable(
                name, values.dtype, dims, fill_value=rest.pop("_FillValue", None)
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts(rest)
            variable[...] = values
    return path


def simple(form="NETCDF4", values=None, **attributes):
    values = dataset().a.values if values is None else values
    axes = {"lon": (["lon"], LON, {}), "lat": (["lat"], LAT, {})}
    return write("a.nc", form, axes | {"a": (["lat", "lon"], values, attributes)})


@settings(max_examples=50, phases=[Phase.generate])
@given(data=st.data())
def test_every_convention_gives_the_same_field(tmp_path_factory, data):
    """A kinked wave round the globe, whose kinks lie on the grid, so interpolation is exact."""

    def one(*choices):
        return data.draw(st.sampled_from(choices))

    def truth(lon, lat, hours):
        return abs((lon - 30) % 360 - 180) * (1 + lat / 200) / 50 + hours / 12

    lon = np.arange(0.0, 360 + one(0, 30), 30) + one(0, -180, -360, 30)
    lon = one(lon, lon[:12] % 360)[:: one(1, -1)]
    lat, hours = np.arange(-90.0, 91, 30)[:: one(1, -1)], np.array([0.0, 6, 18])[:: one(1, -1)]
    unit, per_hour = one(("hours", 1), ("days", 1 / 24), ("seconds", 3600), ("Minutes", 60))
    clock = {"units": f"{unit} since 1900-1-1 00:00:0.0", "calendar": one("gregorian", "360_day")}
    names, marks = one(
        (["time", "lon", "lat"], [{}, {}]),
        (["valid_time", "Longitude", "LATITUDE"], [{"units": "degrees"}] * 2),
        (["n", "y", "x"], [{"units": "degrees_east"}, {"units": "degree_N"}]),
        (["n", "i", "j"], [{"standard_name": "longitude"}, {"axis": "Y"}]),
    )
    values, packing, error = truth(lon[:, None], lat, hours[:, None, None])[None], {}, 1e-9
    if scale := one(0, 0.001, -0.001):
        values, error = np.round((values - 2) / scale).astype("i2"), 0.0005001
        packing = {"scale_factor": scale, "add_offset": 2.0, "_FillValue": -32767}
    order, dims = data.draw(st.permutations(range(4))), ["depth", *names]
    file = write(
        tmp_path_factory.mktemp("cf") / "a.data",
        one(*FORMATS),
        {
            "u": ([dims[n] for n in order], values.transpose(order), packing),
            names[0]: (names[:1], (hours + 876000) * per_hour, clock),
            names[1]: (names[1:2], lon.astype(one("f4", "f8", "i4")), marks[0]),
            names[2]: (names[2:], lat, marks[1]),
        },
    )
    west, options = one(-200, -100, -10, 100, 170, 340), one(None, {}, {"decode_cf": False})
    box = [(west, west + one(20, 200, 360)), (-75, 90)]
    source = file if options is None else xr.load_dataset(file, **options).u
    found = at(fg.GridData(source), inside(box), 9 * 3600, box)
    assert_allclose(found, truth(*inside(box).T, 9), atol=error, rtol=1e-9)


@pytest.mark.parametrize(
    "lon", [[340, 350, 0, 10, 20], [0, 10, 20, 340, 350], [0, 10, 20, 340, 350, 360]]
)
def test_a_region_across_the_end_of_the_longitudes_is_one_piece(lon):
    data = dataset((np.array(lon) + 180.0) % 360 - 180).assign_coords(lon=lon)
    box = [(-15, 15), (20, 50)]
    assert_allclose(at(data, inside(box), box=box), plane(*inside(box).T))
    with pytest.raises(fg.InputError, match="do not cover"):
        at(data, [100, 30], box=[(90, 110), (20, 50)])


def test_data_wider_than_a_periodic_domain_are_read_where_it_lies():
    assert_allclose(at(dataset(), POINTS, periodic="x"), EXACT)


def test_the_places_of_a_geographic_grid_count():
    grid = EarthGrid(**vars(grid_at(1000 * POINTS, 1000 * np.array(REGION))))
    for data in (dataset(), fg.GridData(dataset().a.values.T, x=LON - 360, y=LAT)):
        assert_allclose(as_field(data).sample(grid, 0), EXACT)
    assert_allclose(fg.GridData([[10, 10], [30, 30]]).sample(grid, 0), POINTS[:, 0])
    rotated = dataset().rename(lon="rlon", lat="rlat")
    with pytest.raises(fg.InputError, match="map projection"):
        as_field(rotated).sample(grid, 0)


def test_cells_reach_to_their_bounds_and_global_data_to_the_poles():
    data = dataset(lat=np.arange(-85.0, 90, 10))
    assert_allclose(at(data, [20, 90], box=[(10, 30), (0, 90)]), plane(20, 85))
    with pytest.raises(fg.InputError, match="x runs from 0 to 45, but -2 to 30"):
        at(data, [20, 30], box=[(-2, 30), (0, 50)])
    data.lon.attrs["bounds"] = "lon_bnds"
    assert_allclose(at(data, [-2, 30], box=[(-2, 30), (0, 50)]), plane(0, 30))


@pytest.mark.parametrize(
    ("kind", "bad", "attributes"),
    [
        ("f4", np.nan, {}),
        ("f4", -999, {"_FillValue": -999}),
        ("f4", 1e20, {"missing_value": np.float32(1e20)}),
        ("f4", 9.96921e36, {}),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("f4", -999, {"missing_value": "-999"}),
        ("i2", -32767, {}),
        ("u2", 65535, {}),
        ("u4", 4294967295, {}),
        ("i8", -9223372036854775806, {}),
        ("f8", -5, {"valid_min": 0.0}),
        ("i2", 900, {"valid_range": np.int16([0, 800]), "scale_factor": 0.5, "add_offset": -49.0}),
        ("i2", 900, {"valid_range": np.float32([0, 2]), "scale_factor": 0.5, "add_offset": -49.0}),
    ],
)
def test_missing_values_are_filled_from_the_nearest(kind, bad, attributes):
    values = np.full((10, 10), 100 if "add_offset" in attributes else 1, dtype=kind)
    values[3:6, 3:6] = bad
    file = simple(FORMATS[2], values, **attributes)
    assert_allclose(at({"file": file}, POINTS), 1)
    assert_allclose(at(xr.load_dataset(file).a, POINTS), 1)


def test_a_valid_range_belongs_to_the_file_and_not_to_what_xarray_computes():
    values = np.full((10, 10), 1325, dtype="i2")
    values[4, 4] = 32000
    packing = {"scale_factor": 1.0, "add_offset": 1e5, "valid_range": np.int16([-3e4, 3e4])}
    field = xr.load_dataset(simple(values=values, **packing)).a
    assert_allclose(at(field.where(field.lat > 0), POINTS), 101325)
    field = xr.load_dataset(simple(values=np.full((10, 10), 4.0), valid_max=5.0)).a
    assert_allclose(at(2 * field, POINTS), 8)


def test_land_whose_fill_value_was_lost_in_packing_is_taken_from_the_mask():
    land = (dataset().lon == 20) & (dataset().lat > 0)
    packed = xr.where(land, 0, 10).astype("i2")
    packed.attrs = {"_FillValue": np.float32(1e37), "scale_factor": 0.1, "add_offset": 0.3}
    data = xr.Dataset({"a": packed, "mask_rho": 1.0 - land})
    assert_allclose(at(fg.GridData(data, variable="a"), POINTS), 1.3)


def test_land_is_filled_for_three_cells_and_refused_beyond():
    x = np.arange(20.0)
    sea = fg.GridData(np.ma.masked_where(x > 10, x), x=x)
    assert_allclose(at(sea, [9.5, 11, 12.9], box=[(0, 13)]), [9.5, 10, 10])
    with pytest.raises(fg.InputError, match=r"missing \(masked or not finite\) at x = 13.5"):
        at(sea, [2, 13.5], box=[(0, 19)])


def test_a_masked_array_does_not_use_what_is_under_its_mask():
    values = np.ones((11, 11))
    values[0, 0] = -999
    price = fg.Potential(fg.GridData(np.ma.masked_equal(values, -999)))
    model = {"diffusion": 1, "horizon": 1, "flow": "none", "initial": 1, "terminal": price}
    run = fg.simulate(fg.Problem(fg.Box(UNIT, 10), **model), steps=2)
    assert run.cost.total == pytest.approx(1, rel=1e-12)
    with netCDF4.Dataset(simple(values=values[:10, :10], _FillValue=-999)) as file:
        assert_allclose(at(fg.GridData(file["a"]), [10, 20]), 1)
    with pytest.raises(fg.InputError, match="not finite"):
        at(lambda x, y: np.ma.masked_greater(x, 20), POINTS)


def months(calendar="noleap", units="days since 2000-01-01"):
    """A field that is its month's number plus its level, for January to March of 2000."""
    time = ("time", [0.0, 31, 59], {"units": units, "calendar": calendar})
    values = np.add.outer([1, 2, 3], [850, 200])[..., None, None] + np.zeros((10, 10))
    coordinates = {"time": time, "level": [850, 200], "lat": LAT, "lon": LON}
    return xr.Dataset({"a": (list(coordinates), values)}, coordinates)


@pytest.mark.parametrize("decode", [lambda data: data, xr.decode_cf])
@pytest.mark.parametrize(
    ("calendar", "keys", "t", "expected"),
    [
        ("noleap", {"select": {"level": 200, "time": "2000-03"}}, 99, 203),
        ("standard", {"select": {"level": 200, "time": "2000-02-29"}}, 99, 203),
        ("standard", {"index": {"level": 0, "time": 1}}, 99, 852),
        ("noleap", {"index": {"level": 1}}, 45 * 86400, 202.5),
        ("noleap", {"index": {"level": 1}, "epoch": "2000-02-01", "time_unit": "days"}, 7, 202.25),
        ("360_day", {"index": {"level": 1}, "epoch": "2000-02", "time_unit": "hours"}, 24, 202),
        ("noleap", {"index": {"level": 1}, "t": [0, 1, 2]}, 0.5, 201.5),
    ],
)
def test_times_and_levels(decode, calendar, keys, t, expected):
    assert_allclose(at(fg.GridData(decode(months(calendar)), **keys), [20, 30], t), expected)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "utc", "tai", "none"])
@pytest.mark.parametrize(
    ("reference", "hour"),
    [("12", 12), (" 12:00:00", 12), ("00:00:00 -6:00", 6), ("09:00 +9", 0), ("6:30:00 +530", 1)],
)
def test_a_reference_date_is_read_to_its_end(calendar, reference, hour):
    data = months(calendar, f"hours since 2000-01-01 {reference}")
    field = fg.GridData(data, index={"level": 1}, epoch=f"2000-01-02 {hour + 7}:00")
    assert_allclose(at(field, [20, 30]), 202)


def test_a_time_unit_that_is_left_open_is_pointed_out_once(caplog):
    field = fg.GridData(months(), index={"level": 0})
    at(field, [20, 30]), at(field, [20, 30])
    assert caplog.text.count("taken in seconds; set time_unit") == 1


def ocean_model(turn):
    """The layout of ROMS: counted dimensions, and a longitude and latitude at every point."""
    lon, lat = np.meshgrid(LON, LAT)
    fields = {"a": plane(lon, lat), "lon_rho": lon + turn * lat, "lat_rho": lat - turn * lon}
    return xr.Dataset({name: (("eta_rho", "xi_rho"), f) for name, f in fields.items()})


def test_coordinates_that_are_other_variables_are_found():
    assert_allclose(at(ocean_model(0), POINTS), EXACT)
    counted = dataset().rename_dims(lon="x", lat="y").assign_coords(x=range(10), y=range(10))
    assert_allclose(at(counted, POINTS), EXACT)
    assert_allclose(at(counted.assign_coords(x=range(10, 20), y=range(10, 20)), POINTS), EXACT)
    repeated = ocean_model(0).expand_dims(time=[0.0, 2.0])
    assert_allclose(at(repeated, POINTS), EXACT)
    west = dataset().assign_coords(lon=("lon", 360 - LON, {"units": "degrees_west"}))
    assert_allclose(at(west, POINTS), EXACT)
    south = dataset()
    south = south.assign_coords(lat=("lat", -south.lat.values, {"units": "degrees_south"}))
    assert_allclose(at(south, POINTS), EXACT)
    corner = {"grid_mapping_name": "latitude_longitude", "GeoTransform": "-2.5 5 0 62.5 0 -5"}
    image = {"a": (("y", "x"), dataset().a.values, {"grid_mapping": "crs"}), "crs": ((), 0, corner)}
    assert_allclose(at(xr.Dataset(image), POINTS), EXACT)
    for bare in (xr.DataArray([[10, 10], [30, 30]]), xr.DataArray([[10, 30]] * 2, dims=["y", "x"])):
        assert_allclose(at(bare, POINTS), POINTS[:, 0])


@pytest.mark.parametrize(
    ("source", "keys", "cause"),
    [
        (months(), {}, "dimension 'level' of 'a', of length 2.*select = { level"),
        (months(), {"select": {"level": 500}}, r"no single value 500.*\[850, 200\]"),
        (months(), {"select": {"level": 200, "time": "2000"}}, "3 of its times lie in 2000"),
        (months(), {"select": {"levle": 200}}, "Did you mean 'level'"),
        (months(), {"index": {"level": 2}}, "runs from 0 to 1"),
        (months("lunar"), {"index": {"level": 0}}, "cannot be converted"),
        (months(units="day as %Y%m%d.%f"), {"index": {"level": 0}}, "cannot be converted"),
        (dataset(), {"epoch": "2000"}, "does not apply"),
        (dataset(b=dataset().a), {}, "which field.*a, b"),
        (dataset(), {"variable": "A"}, "no variable 'A'. Did you mean 'a'"),
        (dataset().drop_vars("lon"), {}, "'lon' has no coordinates"),
        (dataset(lat=LAT[[0, 2, 1]]), {}, "rising or falling"),
        (dataset().stack(node=["lon", "lat"], create_index=False), {}, "scattered points"),
        (np.ones((2, 2)), {"select": {"time": 0}}, "only NetCDF and xarray data take select"),
    ],
)
def test_what_cannot_be_read_is_refused(source, keys, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.GridData(source, **keys)


def test_degrees_are_not_wrapped_over_a_domain_in_metres():
    with pytest.raises(fg.InputError, match="degrees of longitude"):
        at(dataset(np.arange(0.0, 360, 10)), [5, 30], box=[(0, 5000), (20, 50)])


def test_an_npz_with_lon_and_lat_is_placed_by_them(command):
    lon, lat = np.linspace(0, 10, 11), np.linspace(-90, 90, 19)
    np.savez("lonlat.npz", values=np.tile(lat, (11, 1)), lon=lon, lat=lat)
    Path("a.toml").write_text(
        "[domain]\nbox = [[0, 10], [20, 40]]\ncells = 2\n"
        '[model]\ndiffusion = 1\nhorizon = 1\nflow = "none"\ninitial = 0.005\n'
        '[cost]\nterminal = { kind = "potential", value = { file = "lonlat.npz" } }\n'
    )
    assert command("simulate a.toml -o run --set discretization.steps=2")[0] == 0
    assert fg.load("run").cost.total == pytest.approx(30, rel=1e-12)


def test_no_array_of_an_npz_is_ignored_that_could_matter():
    values, axes = dataset().a.values.T, {"x": LON, "y": LAT}
    for more in (
        {"xs": LON, "ys": LAT},
        {"dx": 5},
        axes | {"land": values > 4},
        axes | {"b": values},
    ):
        np.savez("a.npz", values=values, **more)
        with pytest.raises(fg.InputError, match="would be ignored"):
            fg.GridData("a.npz")
    assert_allclose(at(fg.GridData("a.npz", variable="b"), POINTS), EXACT)
    for arrays in ({"depth": values}, {"values": values, "title": "a", "seed": 3}):
        np.savez("a.npz", **arrays, **axes)
        assert_allclose(at(fg.GridData("a.npz"), POINTS), EXACT)


@pytest.mark.parametrize(
    ("start", "named"),
    [
        (b"GRIB\0", "GRIB"),
        (b"II*\0", "TIFF"),
        (b"1,2\n", "text"),
        (b"", "empty"),
        (b"CDF\1", "NetCDF"),
    ],
)
def test_the_real_format_is_named(start, named):
    Path("a.npy").write_bytes(start)
    with pytest.raises(fg.InputError, match=named):
        fg.GridData("a.npy")


def picture(mode):
    """Black at the top left, 40 % grey at the top right, and paper below."""
    grey = Image.fromarray(np.uint8([[0, 153], [255, 255]]))
    if mode == "I;16":
        return Image.fromarray(257 * np.asarray(grey, dtype=np.uint16))
    if mode == "alpha":
        return Image.merge("LA", [grey.point(lambda _: 0), grey.point(lambda value: 255 - value)])
    return grey.convert(mode)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "I;16", "alpha"])
def test_an_image_is_upright_and_its_ink_is_one(mode):
    picture(mode).save("a.png")
    places = [[0, 1], [0.25, 0.75], [0.75, 0.75], [0.5, 0.75], [0.25, 0.25], [1, 0]]
    assert_allclose(at({"file": "a.png"}, places, box=UNIT), [1, 1, 0.4, 0.7, 0, 0], atol=1e-12)


def test_an_image_has_other_channels_and_may_be_placed():
    picture("P").save("a.png", transparency=0)
    for variable, expected in {"dark": [0, 0.4], "light": [0, 0.6], "alpha": [0, 1]}.items():
        field = fg.GridData("a.png", variable=variable, x=[0, 40], y=[-20, 60])
        assert_allclose(at(field, [[10, 40], [30, 50]]), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("depth", "colour", "row", "clear", "variable", "expected"),
    [
        (2, 0, "40", "0001", "alpha", [0, 1]),
        (4, 0, "50", "0005", "alpha", [0, 1]),
        (16, 2, "800080008000800180008000", "800080008000", "alpha", [0, 1]),
        (16, 4, "0064ffff00c8ffff", "", "light", [100 / 65535, 200 / 65535]),
    ],
)
def test_every_depth_of_an_image_keeps_its_bits(depth, colour, row, clear, variable, expected):
    top = bytes.fromhex("00" + row)
    chunks = [b"IHDR" + struct.pack(">IIBB3x", 2, 2, depth, colour)]
    chunks += [b"tRNS" + bytes.fromhex(clear)] * bool(clear)
    chunks += [b"IDAT" + zlib.compress(top + bytes(len(top))), b"IEND"]
    framed = [(len(c) - 4).to_bytes(4) + c + zlib.crc32(c).to_bytes(4) for c in chunks]
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    assert_allclose(fg.GridData("a.png", variable=variable).array[:, -1], expected)


@pytest.mark.parametrize("form", [*FORMATS, "png", "npz", "npy"])
def test_a_damaged_file_ends_in_a_result_or_an_input_error(form):
    file = Path(simple(form, units="m") if form in FORMATS else f"a.{form}")
    picture("P").save("a.png")
    np.savez_compressed("a.npz", values=dataset().a.values.T, x=LON, y=LAT)
    np.save("a.npy", dataset().a.values)
    whole, random = file.read_bytes(), np.random.default_rng(0)
    expected = at({"file": file}, POINTS)
    for trial in range(60):
        data = np.frombuffer(whole, np.uint8).copy()
        if cut := trial < 20:
            data = data[: random.integers(len(data)) if trial else -1]
        else:
            data[random.integers(min(len(data), 300 if trial % 2 else 10**6), size=2)] = trial * 4
        (damaged := Path(f"{trial}.bad")).write_bytes(data)
        with contextlib.suppress(fg.InputError):
            found = at({"file": damaged}, POINTS)
            assert not cut or (found == expected).all()


def test_a_run_keeps_only_the_part_of_a_big_file_that_it_needs(command, monkeypatch):
    lon, lat = np.arange(0, 360, 0.5), np.arange(-40, 40, 0.5)
    values = 2 + np.sin(np.radians(lon)) + np.arange(8)[:, None, None] + 0 * lat[:, None]
    values[:, 79:83, -2:] = np.nan
    clock = ("time", np.arange(8), {"units": "hours since 2001-01-01"})
    big = xr.DataArray(values, {"time": clock, "lat": lat, "lon": lon}, ["time", "lat", "lon"])
    big.to_netcdf("big.nc")
    monkeypatch.setattr(variables, "BLOCK_SIZE", 1000)
    at(fg.GridData(simple()), POINTS)
    tracemalloc.start()
    price = fg.GridData("big.nc", time_unit="hours", mass=3)
    at(price, [0, 0], box=[(-3, 3), (-2, 2)])
    assert tracemalloc.get_traced_memory()[1] < values.nbytes / 8
    tracemalloc.stop()
    picture("L").save("a.png")
    model = {"diffusion": 1, "horizon": 1.5, "flow": "none", "running": fg.Potential(price)}
    initial = {"value": [1, {"file": "a.png"}], "mass": 2}
    problem = fg.Problem(fg.Box([(-3, 3), (-2, 2)], 3), initial=initial, **model)
    solution = fg.solve(problem, steps=4, degree=2, output="run")
    Path("big.nc").unlink(), Path("a.png").unlink()
    assert Path("run/solution.npz").stat().st_size < values.nbytes / 100
    assert command("solve run/case.toml -o again")[0] == 0
    for again in (fg.load("again"), fg.solve(fg.load("run").problem, steps=4, degree=2)):
        assert again.cost == pytest.approx(solution.cost, rel=1e-12)
        assert again.summary["mass"] == pytest.approx(2)


def test_any_field_is_scaled_to_a_mass_at_every_time():
    grid = fg.Problem(fg.Box([(0, 2)], 4), diffusion=1, horizon=1, initial=1)._probe()
    (x,) = grid.points
    for table in ({"value": "x*(1 + t)"}, {"file": [0, 7]}, {"value": lambda x: 5 * x[0]}):
        assert_allclose(as_field(table | {"mass": 6}).sample(grid, 0.3), 3 * x)
    far = as_field({"value": "exp(-2000 - x)", "mass": 1})
    assert_allclose(far.sample(grid, 0), np.exp(-x) / (1 - np.exp(-2)))
    steep = as_field({"value": "exp(-900*x)", "mass": 1}).log(grid, 0)
    assert_allclose(np.diff(steep), -900 * np.diff(x))
    assert grid.integrate(np.exp(steep)) == pytest.approx(1)
    dipole = as_field({"positive": "x", "negative": "2 - x", "mass": 2})
    assert_allclose(dipole.parts(grid, 0), [x / 2, 1 - x / 2])
    for value, cause in (("x - 1", "integrates to zero"), ("-x", "other sign")):
        with pytest.raises(fg.InputError, match=cause):
            as_field({"value": value, "mass": 1}).sample(grid, 0)


@needs_real
def test_tracers_cross_the_january_winds(command):
    for name in ("uwnd", "vwnd"):
        shutil.copy(REAL / f"{name}_mean.nc", ".")
    wind = '{{ file = "{0}_mean.nc", variable = "{0}", select = {{ time = "1970-01" }} }}'
    Path("winds.toml").write_text(
        "[domain]\nbox = [[120, 170], [20, 45]]\ncells = [20, 10]\n"
        "[model]\ndiffusion = 60\nhorizon = 0.2\n"
        'initial = { shape = "gaussian", center = [132, 32.5], std = 3, mass = 1 }\n'
        f"flow = {{ velocity = [{wind.format('uwnd')}, {wind.format('vwnd')}] }}\n"
        "[discretization]\ndegree = 2\nsteps = 20\n"
    )
    assert command("simulate winds.toml -o run")[0] == 0
    with netCDF4.Dataset("uwnd_mean.nc") as u, netCDF4.Dataset("vwnd_mean.nc") as v:
        nodes = np.stack(np.meshgrid(u["longitude"][48:69], u["latitude"][18:29]), axis=-1)
        winds = np.stack([u["uwnd"][0, 18:29, 48:69], v["vwnd"][0, 18:29, 48:69]], axis=-1)
    run = fg.load("run")
    assert_allclose(run.velocity(nodes, 0.1), winds, atol=1e-9)
    assert run.velocity([142.5, 32.5], 0)[0] == pytest.approx(76.889, abs=5e-4)
    # The jet blows at 60 to 77 there, so the tracers go 12 to 15.4 degrees east.
    density = run.density(nodes, 0.2)
    assert 144 < (density * nodes[..., 0]).sum() / density.sum() < 147.4


@needs_real
def test_the_public_pictures_are_their_black_shapes():
    for name in ("duck.png", "heart.png"):
        ink = 1 - np.asarray(Image.open(REAL / name))[..., 0] / 255
        centres = np.stack(np.meshgrid(np.arange(128) + 0.5, 127.5 - np.arange(128)), axis=-1)
        found = at({"file": REAL / name}, centres, box=[(0, 128)] * 2)
        assert_allclose(found.reshape(128, 128), ink, atol=1e-9)
