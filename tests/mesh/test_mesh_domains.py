"""Polygons, named stretches of wall, disconnected pieces, and domains on the Earth."""

import dataclasses
import json
import sys
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from problems import MESHES, ROOT
from test_mesh_formats import DATA, areas, lengths

import femfg as fg
from femfg.case.reading import read_case
from femfg.mesh import box_mesh, describe, read_mesh
from femfg.mesh.chart import Chart
from femfg.mesh.walls import corner_angles

pytestmark = pytest.mark.usefixtures("no_second_look")

REAL = ROOT.parent / "shared" / "real"
EARTH = 6371e3
DOOR = {"door": "x < 0.1 and 1.3 < y < 2.05"}


def write(path, points, cells, kind="triangle"):
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))).astype(float), [(kind, cells)]).write(path)
    return path


def zone(west, east, south, north):
    """The area between two meridians and two parallels."""
    return EARTH**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]


def test_polygons_get_good_cells_of_the_size_asked_for():
    mesh, again = (fg.Mesh(DATA / "rooms.geojson", size=0.2).data for _ in range(2))
    assert areas(mesh) == pytest.approx({"hall": 11, "café": 1.5})
    assert [wall.island for wall in mesh.walls] == [False, True]
    assert np.degrees(corner_angles(mesh)).min() > 25
    edges = np.linalg.norm(np.diff(mesh.points[mesh.cells], axis=1), axis=2)
    assert np.median(edges) == pytest.approx(0.2, rel=0.05) and edges.max() < 0.35
    assert np.array_equal(mesh.points, again.points) and np.array_equal(mesh.cells, again.cells)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give domain.size"),
        ({"size": 1e-4}, "Raise domain.size"),
        ({"size": 1, "boundaries": {"door": "x < -1"}}, "boundaries.door: .*holds on no wall"),
        ({"size": 1, "boundaries": {"door": "x + 1"}}, "boundaries.door: must be a condition"),
        ({"size": 1, "boundaries": {"door": "t > 1"}}, "boundaries.door: .*the place alone"),
        ({"size": 1e5, "coordinates": "lonlat", "periodic": "x"}, "periodic: does not go"),
    ],
)
def test_refused_options(options, words):
    with pytest.raises(fg.InputError, match=words):
        fg.Mesh(DATA / "room.wkt", **options)


def test_a_door_has_its_length_after_refining_and_storing(workplace):
    room = fg.Mesh(DATA / "room.wkt", size=0.9, boundaries=DOOR, refine=1)
    box = fg.Box([(0, 1), (0.55, 2.8)], (2, 3), boundaries=DOOR, refine=1)
    for number, domain in enumerate([room, box]):
        problem = fg.Problem(domain, diffusion=1, horizon=1, initial=1, flow=None)
        fg.simulate(problem, steps=2, degree=1).save(f"run{number}")
        for stored in fg.load(f"run{number}").problem, read_case(f"run{number}/case.toml").problem:
            assert lengths(stored.domain.refined().data)["door"] == pytest.approx(0.75, rel=1e-12)
    assert lengths(dataclasses.replace(box, cells=6).data)["door"] == pytest.approx(0.75)
    assert "whole edges" in dataclasses.replace(box, cells=1).data.warnings[0]
    with pytest.raises(fg.InputError, match="left: .*already"):
        fg.Box([0, 1], 4, boundaries={"left": "x < 0.5"})


def board(path, count, keep):
    """Some of the squares of a board, each of side 1."""
    mesh = box_mesh([(0, count)] * 2, (count, count))
    centres = mesh.points[mesh.cells].mean(axis=1)
    return write(path, mesh.points, mesh.cells[keep(*centres.T)][:, [0, 1, 3, 2]], "quad")


def nested(folder, parts, periodic):
    """ψ on a frame (part 0) and on a smaller frame (part 1) that lies in its hole."""

    def keep(x, y):
        ring = np.maximum(abs(x - 5.5), abs(y - 5.5))
        return np.isin(ring, [r for part in parts for r in ([4, 5], [1, 2])[part]])

    path = Path(folder, f"{parts}-{MPI.COMM_WORLD.rank}.vtu")
    walls = {"outer": "max(abs(x - 5.5), abs(y - 5.5)) == 3.5", "inner": "hypot(x-5.5, y-5.5) < 1"}
    names = [list(walls)[part] for part in parts]
    domain = fg.Mesh(
        board(path, 11, keep),
        periodic=("x", "y") if periodic and 0 in parts else (),
        boundaries={name: walls[name] for name in names},
    )
    circulation = {name: {"outer": 1.5, "inner": -0.7}[name] for name in names}
    problem = fg.Problem(
        domain, diffusion=1, horizon=0.01, initial="1 + x / 9", circulation=circulation
    )
    run = fg.simulate(problem, steps=2, degree=2, strict=False)
    return run.evaluate("stream", [(1.2, 3.3), (6.9, 4.4)], 0)


def pieces_and_wholes(folder):
    both = [nested(folder, (0, 1), periodic) for periodic in (False, True)]
    alone = [nested(folder, (0,), periodic)[0] for periodic in (False, True)]
    return np.array([both, [[value, nested(folder, (1,), False)[1]] for value in alone]])


def test_each_piece_has_the_stream_function_that_it_has_alone(tmp_path, mpirun):
    both, alone = pieces_and_wholes(tmp_path)
    assert abs(alone).min() > 0.01 and abs(alone[0, 0] - alone[1, 0]) > 0.01
    np.testing.assert_allclose(both, alone, rtol=1e-9)
    done = mpirun(2, __file__, tmp_path)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(json.loads(done.stdout), [alone, alone], rtol=1e-9)


def test_nothing_passes_where_pieces_meet_in_a_point(tmp_path):
    domain = fg.Mesh(board(tmp_path / "m.vtu", 4, lambda x, y: (x < 2) == (y < 2)))
    problem = fg.Problem(domain, diffusion=3, horizon=2, initial="1 + 2 * (x > 2)", flow=None)
    run = fg.simulate(problem, steps=4, degree=1)
    assert run.density([(1.9, 1.9), (2.1, 2.1)], 2) == pytest.approx([1, 3], rel=1e-9)
    right = run.run_particles(400).trajectories[..., 0] > 2
    assert (right == right[0]).all() and right[0].mean() == pytest.approx(0.75, abs=0.07)


def test_pieces_that_nearly_touch_are_pointed_out(tmp_path):
    points = [(0, 0), (1, 0), (1, 1), (1.002, 0), (2, 0), (1.002, 1)]
    (warning,) = read_mesh(write(tmp_path / "m.vtu", points, [(0, 1, 2), (3, 4, 5)])).warnings
    assert "nearly touch" in warning


def test_degrees_are_noticed_and_plain_meshes_are_not():
    assert "look like degrees" in fg.Mesh(DATA / "degrees.vtu").data.warnings[0]
    assert not fg.Mesh(DATA / "degrees.vtu", coordinates="plane").data.warnings
    assert not [path for path in MESHES.glob("*.msh") if read_mesh(path).warnings]
    with pytest.raises(fg.InputError, match="x runs from 0 to 1000"):
        fg.Box([(0, 1000), (0, 500)], 4, coordinates="lonlat")
    with pytest.raises(fg.InputError, match="hemisphere"):
        fg.Box([(0, 300), (-40, 40)], 4, coordinates="lonlat")


def test_a_journey_costs_the_same_east_and_north():
    domain = fg.Mesh(DATA / "degrees.vtu", coordinates="lonlat")

    def cost(start, end):
        initial, target = (fg.Gaussian(center, std=9e4, mass=1) for center in (start, end))
        problem = fg.Problem(
            domain,
            diffusion=1e3,
            horizon=1e6,
            initial=initial,
            target=target,
            flow=None,
            terminal=fg.KL(weight=2e3),
        )
        return fg.solve(problem, steps=10, degree=2, tolerance=1e-4).cost.total

    east = cost((-1 / np.cos(np.radians(60)), 60), (1 / np.cos(np.radians(60)), 60))
    assert east == pytest.approx(cost((0, 59), (0, 61)), rel=2e-3)


def test_a_wind_carries_tracers_along_a_parallel_over_the_date_line(workplace):
    domain = fg.Box([(150, 210), (35, 70)], (12, 10), coordinates="lonlat")
    assert domain.data.measure == pytest.approx(zone(150, 210, 35, 70), rel=1e-6)
    spin, time = 3e-6, 1e5  # The air turns rigidly about the Earth's axis.
    wind = fg.GivenFlow(velocity=[f"{spin * EARTH} * cos(y * pi / 180)", 0])
    start = fg.Gaussian((170, 52), std=4e5, mass=1)
    problem = fg.Problem(domain, diffusion=1e-3, horizon=time, initial=start, flow=wind)
    run = fg.simulate(problem, steps=16, degree=3, strict=False)
    paths = run.run_particles(20).trajectories
    turn = np.degrees(spin * time)
    np.testing.assert_allclose(paths[-1] - paths[0], [[turn, 0]] * 20, atol=2e-3)
    run.save("run")
    for result in run, fg.load("run"):
        places = np.array([(152, 68), (-151, 36), (163.3, 35), (201.1, 70)])
        east = spin * EARTH * np.cos(np.radians(places[:, 1]))
        np.testing.assert_allclose(result.velocity(places, 0), np.c_[east, 0 * east], atol=1e-3)
        peak = result.density([(170, 52), (170 + turn, 52)], [0, time]).diagonal()
        assert peak == pytest.approx(1 / (2 * np.pi * 4e5**2), rel=0.01)
        assert np.isnan(result.density([(0, -52), (149, 50)], 0)).all()
    assert read_case("run/case.toml").problem.domain == domain
    assert 0.01 < run.summary["projection"]["distortion"] < 0.05
    assert any("projection changes lengths" in warning for warning in run.warnings)
    axes = run.plot("overview", t=0, dpi=40).figure.axes[0]
    assert [*axes.get_xlim(), *axes.get_ylim()] == pytest.approx([150, 210, 35, 70], abs=1e-3)

    inner = fg.Box([(160, 180), (45, 60)], 6, coordinates="lonlat")
    part = fg.Problem(inner, diffusion=1, horizon=1, initial=fg.History(run, t=0), flow=None)
    copied = fg.simulate(part, [3, 4], steps=2, degree=3, strict=False)
    assert copied.density((172, 53), 0) == pytest.approx(run.density((172, 53), 0), rel=0.01)
    assert copied.control((161, 59), 0) == pytest.approx([3, 4], rel=1e-5)


def test_files_whose_longitudes_jump(workplace):
    mesh = box_mesh([(178, 182), (-20, -17)], (20, 15), cell_type="triangle")
    write("m.vtu", mesh.points - (mesh.points[:, :1] > 180) * [360, 0], mesh.cells)
    with pytest.raises(fg.InputError, match="longitude that jumps"):
        fg.Mesh("m.vtu")
    halves = "((178 -20, 180 -20, 180 -17, 178 -17, 178 -20)), "
    halves += "((-180 -20, -178 -20, -178 -17, -180 -17, -180 -20))"
    Path("m.wkt").write_text(f"MULTIPOLYGON ({halves})")
    stretch = 1 / np.cos(np.radians(2.42) / 2) - 1  # The corners are 2.42° from the centre.
    for path, size in ("m.vtu", None), ("m.wkt", 2e4):
        gate = {"gate": "x == 182"}
        domain = fg.Mesh(path, coordinates="lonlat", size=size, boundaries=gate)
        assert len(domain.data.walls) == 1
        assert domain.data.measure == pytest.approx(zone(178, 182, -20, -17), rel=1e-5)
        assert lengths(domain.data)["gate"] == pytest.approx(EARTH * np.radians(3), rel=stretch)
    problem = fg.Problem(domain, diffusion=1, horizon=1, initial="x - 170", flow=None)
    fg.simulate(problem, steps=2, degree=1).save("run")
    assert read_case("run/case.toml").problem.domain.data.projection == domain.data.projection
    on_walls = [(-179.03, -20), (178.51, -17)]
    assert fg.load("run").density(on_walls, 0) == pytest.approx([10.97, 8.51], rel=1e-4)
    assert "distortion" in describe(domain.data)


def test_a_mesh_round_a_pole(tmp_path):
    points = [(0, 90), *((longitude, 80) for longitude in range(-180, 180, 5))]
    cells = [(0, 1 + k, 1 + (k + 1) % 72) for k in range(72)]
    mesh = read_mesh(write(tmp_path / "m.vtu", points, cells), coordinates="lonlat")
    assert mesh.measure == pytest.approx(zone(0, 360, 80, 90) * np.sinc(2 / 72), rel=1e-9)
    assert not Chart(mesh).degrees


@pytest.mark.skipif(not REAL.is_dir(), reason="needs ../shared/real")
@pytest.mark.parametrize(
    ("name", "options", "area", "cells", "holes"),
    [
        ("north_sea.msh", {}, 1.798056e12, 10920, 36),
        ("lagoon.msh", {}, 9.6e7, 7342, 0),
        ("apes.14", {"coordinates": "plane"}, 0.688561, 1737, 1),
        ("apes.14", {"coordinates": "lonlat"}, pytest.approx(6.9295e9, abs=5e4), 1737, 1),
        ("leman.msh", {}, 526.0583, 1287, 0),
        ("headland.xml", {}, 1.174886e8, 2514, 0),
        ("ugrid.nc", {"coordinates": "lonlat"}, None, 28, 0),
        ("BUW.wkt", {"size": 1}, 1377.5745, None, 40),
    ],
)
def test_real_files(name, options, area, cells, holes):
    mesh = read_mesh(REAL / name, **options)
    assert area is None or mesh.measure == (pytest.approx(area) if type(area) is float else area)
    assert cells in (None, len(mesh.cells)) and not mesh.warnings
    assert sum(wall.island for wall in mesh.walls) == holes


if __name__ == "__main__":
    found = pieces_and_wholes(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found.tolist()))
