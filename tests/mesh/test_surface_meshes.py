"""Reading, mending and searching surfaces, and distances along them."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from surfaces import TORUS, TUBE, around, cube, folded, moebius, patch, scrambled, write, zone

import femfg as fg
from femfg.mesh import MeshData, SurfaceLocator, describe
from femfg.mesh.formats.obj import read_obj
from femfg.mesh.mending.assemble import assemble
from femfg.mesh.raw import RawMesh
from femfg.mesh.reference import quadrature
from femfg.mesh.surface import handles, middles
from femfg.problem.fields.distance import distances
from femfg.problem.grid import Grid


def mended(points, faces):
    raw = RawMesh(np.array(points, dtype=float))
    raw.add("polygon", np.array(faces), {})
    return assemble(raw)


def grid_on(mesh, degree=2):
    rule = quadrature(mesh.cell_type, degree)
    return Grid.on_cells(mesh, MPI.COMM_SELF, np.arange(len(mesh.cells)), rule)


def volume(mesh):
    x, normals = middles(mesh)
    return (x * normals).sum(axis=1) @ mesh.sizes / 3


@pytest.mark.parametrize(("cell", "count"), [("quadrilateral", 54), ("triangle", 108)])
def test_the_sphere_is_round_and_faces_outward(cell, count):
    sphere = fg.Sphere(6.371e6, 3, cell=cell)
    mesh = MeshData.from_arrays(sphere.data.to_arrays())
    assert len(mesh.cells) == sphere.cell_count == count
    assert (mesh.walls, handles(mesh), mesh.radius) == ((), 0, pytest.approx(6.371e6))
    assert mesh.measure == pytest.approx(4 * np.pi * 6.371e6**2, rel=2e-5)
    assert volume(mesh) == pytest.approx(4 / 3 * np.pi * 6.371e6**3, rel=1e-3)
    assert mesh.to_arrays()["format_version"] == 3


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {"binary": b}) for name in ("a.stl", "a.ply", "a.msh") for b in (True, False)),
        ("a.obj", {}),
        ("a.vtu", {}),
    ],
)
def test_a_soup_of_faces_is_mended_in_every_format(tmp_path, name, options):
    path = write(tmp_path / name, *scrambled(*cube(), turned=0.7), **options)
    mesh = fg.Mesh(path, refine=1).data
    assert (mesh.measure, volume(mesh)) == pytest.approx((24, 8), rel=1e-6)
    assert (len(mesh.points), mesh.walls, mesh.radius) == (26, (), None)
    assert "closed, 0 handles" in describe(mesh)


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.booleans(), st.floats(-3, 6))
def test_any_listing_of_a_torus_in_any_place_is_the_same_surface(seed, triangles, power):
    random, scale = np.random.default_rng(seed), 10**power
    points, faces = patch(TORUS, (9, 6), triangles)
    plain = mended(points, faces)
    moved = scale * (Rotation.random(rng=random).apply(points) + random.normal(0, 10, 3))
    mesh = mended(*scrambled(moved, faces, seed, random.random()))
    assert (len(mesh.points), mesh.walls, handles(mesh)) == (54, (), 1)
    assert (mesh.measure, volume(mesh)) == pytest.approx(
        (scale**2 * plain.measure, scale**3 * volume(plain))
    )
    assert volume(mesh) > 0
    cells, reference = random.integers(0, len(faces), 40), random.uniform(0.1, 0.45, (40, 2))
    above = mesh.map_each(reference, cells)[0] + 0.01 * scale * middles(mesh)[1][cells]
    found, at = SurfaceLocator(mesh).locate(above)
    np.testing.assert_array_equal(found, cells)
    np.testing.assert_allclose(at, reference, atol=1e-6)


@pytest.mark.parametrize("triangles", [True, False])
def test_a_grid_of_longitudes_closes_at_its_poles(triangles):
    mesh = mended(*patch(zone(radius=2), (24, 12), triangles))
    assert (len(mesh.points), mesh.walls, mesh.radius) == (24 * 11 + 2, (), pytest.approx(2))
    assert fg.Mesh(mesh.to_arrays(), refine=1).data.radius == pytest.approx(2)


@pytest.mark.parametrize(
    ("shape", "islands"),
    [
        (TUBE, [False, False]),
        (zone(0, 90), [False]),
        (zone(-70, 90), [False]),
        (zone(-60, 70), [False, True]),
        (around(lambda v: 1 + v, lambda v: 0.1 * v), [False, True]),
    ],
)
def test_every_surface_with_edges_has_an_outer_wall(shape, islands):
    assert [wall.island for wall in mended(*patch(shape, (16, 8))).walls] == islands


def test_obj_groups_lines_and_relative_numbers():
    text = "v 0 0 0 1 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 0\nvn 0 0 1\n"
    text += "g floor\nf 1/1/1 2/1/1 3/1/1 4/1/1"
    mesh = assemble(read_obj(f"{text}\nv 0 0 2\nv 0 1 2\ng wall\nf 1 4 -1 -2\ng top\nl -1 -2 # a"))
    assert {name: mesh.sizes[cells].sum() for name, cells in mesh.regions.items()} == pytest.approx(
        {"floor": 1, "wall": 2}
    )
    assert list(mesh.boundaries) == ["top"]


def test_points_are_found_only_near_the_surface_and_within_its_edges():
    locator = SurfaceLocator(mended(*patch(folded, (4, 3))))
    points = [(1, 1, 0.03), (2.01, 1, -0.01), (0, 0, 0), (1, 1, 0.6), (-0.01, 1, 0), (np.nan, 0, 0)]
    assert (locator.locate(np.array(points))[0] >= 0).tolist() == [True] * 3 + [False] * 3
    cells, reference = locator.locate(np.array(points[:5]), nearest=True)
    nearest = [(1, 1, 0), (2, 1, 0), (0, 0, 0), (1, 1, 0), (0, 1, 0)]
    np.testing.assert_allclose(locator.mesh.map_each(reference, cells)[0], nearest, atol=1e-12)


def test_distances_run_along_the_surface():
    grid = grid_on(mended(*patch(folded, (8, 5))))
    x, y, z = grid.points
    found = distances(grid, np.array([1.3, 0.9, 0.02]))
    np.testing.assert_allclose(found, np.hypot(x + z - 1.3, y - 0.9), atol=1e-7)
    # Round the tube of a torus, where the chord is a third shorter.
    mesh = mended(*patch(TORUS, (48, 24)))
    top, inner = (np.array([[x, 0, z]]) for x, z in ((2, 0.7), (1.3, 0)))
    for point, angle in ((top, np.pi / 2), (inner, np.pi)):
        cells, reference = SurfaceLocator(mesh).locate(point)
        at = Grid.on_cells(mesh, MPI.COMM_SELF, cells, (reference, np.ones(1)))
        assert distances(at, np.array([2.7, 0, 0])) == pytest.approx(0.7 * angle, rel=0.01)


def test_bad_surfaces_are_refused_with_their_place(tmp_path):
    fin = np.array([(0, 0, 0), (0, 0, 1), (1, 0, 0), (0, 1, 0), (-1, -1, 0)], dtype=float)
    path = write(tmp_path / "fin.stl", *scrambled(fin, np.array([(0, 1, n) for n in (2, 3, 4)])))
    with pytest.raises(fg.InputError, match=r"3 cells share the one at \(0, 0, 0.5\)"):
        fg.Mesh(path)
    points = np.array([(0, 0, 0), (2, 0, 0), (0, 2, 0), (1, 0, 0), (1, 0, 1)], dtype=float)
    path = write(tmp_path / "tee.obj", points, np.array([(0, 1, 2), (0, 3, 4), (3, 1, 4)]))
    with pytest.raises(fg.InputError, match=r"hanging.*\(1, 0, 0\)"):
        fg.Mesh(path)
    strip = fg.Mesh(write(tmp_path / "strip.ply", *patch(moebius, (12, 2))))
    assert "1 edge loop, one-sided" in describe(strip.data)
    with pytest.raises(fg.InputError, match=r"flow: .* one-sided.* at \(\S+, \S+, \S+\)"):
        fg.Problem(strip, diffusion=1, horizon=1, initial=1)
    with pytest.raises(fg.InputError, match="periodic sides do not go with a surface"):
        fg.Mesh(strip.mesh, periodic="x")
