"""Walls, periodicity, refinement and point location."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femfg.errors import InputError, StorageError
from femfg.mesh import Locator, MeshData, box_mesh, describe, make_periodic, read_mesh, refine_mesh
from femfg.mesh.reference import determinant, element, facet_nodes, shape_functions

MESHES = Path(__file__).parents[2] / "meshes"
TYPES = ["triangle", "quadrilateral"]


def without(squares, periodic=()):
    """A 6 x 6 board of unit squares, less those at the given (column, row)."""
    mesh = box_mesh([(0, 6), (0, 6)], (6, 6), periodic)
    cells = np.delete(mesh.cells, [x + 6 * y for x, y in squares], axis=0)
    return replace(mesh, cells=cells, boundaries={})


def curved(mesh, bend):
    """The mesh at second order, with its nodes moved by ``bend``."""
    x = mesh.map(element(mesh.cell_type, 2).points)[0]
    points, cells = np.unique(x.reshape(-1, mesh.dim).round(9), axis=0, return_inverse=True)
    masters = np.arange(len(points))
    return MeshData(bend(points), cells.reshape(x.shape[:2]), mesh.cell_type, masters, mesh.periods)


def position(mesh, cells, reference):
    values = shape_functions(mesh.cell_type, mesh.order, reference)[0]
    return np.einsum("pn,pni->pi", values, mesh.points[mesh.cells[cells]])


def random_points(mesh, count=2000):
    """Points in cells, a fifth of them on facets or corners."""
    random = np.random.default_rng(0)
    cells, reference = (
        random.integers(len(mesh.cells), size=count),
        random.random((count, mesh.dim)),
    )
    reference[: count // 5, 0], reference[: count // 10] = 0, 0
    if mesh.cell_type == "triangle":
        reference = np.where(reference.sum(axis=1, keepdims=True) > 1, 1 - reference, reference)
    return cells, position(mesh, cells, reference)


@pytest.mark.parametrize("cell_type", TYPES)
@pytest.mark.parametrize(
    ("periodic", "vertices", "names"),
    [
        ((), 20, [("left", "right", "bottom", "top")]),
        ((0,), 15, [("bottom",), ("top",)]),
        ((1,), 16, [("left",), ("right",)]),
        ((0, 1), 12, []),
    ],
)
def test_box(cell_type, periodic, vertices, names):
    mesh = box_mesh([(0, 2), (1, 4)], (3, 4), periodic, cell_type)
    assert mesh.measure == pytest.approx(6)
    assert mesh.vertices.max() + 1 == vertices
    assert [(wall.names, wall.island) for wall in mesh.walls] == [(n, False) for n in names]
    joined = make_periodic(box_mesh([(0, 2), (1, 4)], (3, 4), (), cell_type), periodic)
    assert np.array_equal(joined.masters, mesh.masters)
    assert np.array_equal(joined.periods, mesh.periods)
    assert make_periodic(mesh, periodic) is mesh


def test_interval():
    mesh = box_mesh([(1, 3)], (3,), (), "interval")
    assert [(w.names, w.island) for w in mesh.walls] == [(("left",), False), (("right",), False)]
    fine = refine_mesh(make_periodic(mesh, (0,)))
    assert (fine.walls, fine.vertices.max(), fine.periods.tolist()) == ((), 5, [[2]])
    cells, reference = Locator(mesh).locate(np.array([[0.0], [2], [9]]), nearest=True)
    assert position(mesh, cells, reference).ravel() == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    ("squares", "periodic", "islands"),
    [
        ([(1, 1), (4, 4)], (), [False, True, True]),
        ([(1, 1), (2, 2)], (), [False, True]),
        ([(0, 0), (1, 1)], (), [False]),
        ([(0, 2), (5, 2)], (), [False]),
        ([(0, 2), (5, 2)], (0,), [False, False, True]),
        ([(0, 0), (5, 0), (0, 5), (5, 5)], (0, 1), [True]),
        ([(x, 2) for x in range(6)], (0, 1), [False, False]),
    ],
    ids=["two", "touching", "peninsula", "bays", "on-a-seam", "on-the-corner", "band"],
)
def test_which_walls_are_islands(squares, periodic, islands):
    mesh = without(squares, periodic)
    assert [wall.island for wall in mesh.walls] == islands
    assert [wall.island for wall in refine_mesh(mesh).walls] == islands


def test_islands_are_numbered_by_position_and_yield_to_names_in_the_file():
    mesh = without([(4, 1), (1, 4), (1, 1)])
    centres = {w.names: mesh.points[mesh.cells[w.facets[:, 0]]].mean((0, 1)) for w in mesh.walls}
    found = [centres[(f"island{number}",)].tolist() for number in (1, 2, 3)]
    assert found == [[1.5, 1.5], [1.5, 4.5], [4.5, 1.5]]
    named = replace(mesh, boundaries={"island1": mesh.walls[2].facets})
    assert [w.names for w in named.walls[1:]] == [(), ("island1", "island2"), ("island3",)]


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        (without([(0, 2)]), "do not match.*5 and 6 edges"),
        (read_mesh(MESHES / "disc.msh"), "do not match"),
        (box_mesh([(0, 1), (0, 1)], (2, 5), (), "triangle"), "fewer than 3 cells"),
        (box_mesh([(0, 1), (0, 1)], (1, 5)), "fewer than 3 cells"),
        (box_mesh([(0, 1)], (2,)), "fewer than 3 cells"),
    ],
)
def test_sides_that_cannot_be_joined(mesh, cause):
    with pytest.raises(InputError, match=cause):
        make_periodic(mesh, (0,))


def test_partners_are_moved_to_exact_translates():
    mesh = box_mesh([(0, 1), (0, 1)], (4, 4))
    noise = np.random.default_rng(1).normal(0, 1e-7, mesh.points.shape)
    mesh = make_periodic(replace(mesh, points=mesh.points + noise), (0, 1))
    steps = (mesh.points - mesh.points[mesh.masters]) / mesh.periods.diagonal()
    assert mesh.walls == ()
    assert np.abs(steps - np.rint(steps)).max() < 1e-15


def test_arrays_round_trip(tmp_path):
    mesh = read_mesh(MESHES / "channel.msh")
    mesh = replace(mesh, regions={"a/b é": np.arange(3)}, point_data={"": mesh.points})
    np.savez(tmp_path / "mesh.npz", **mesh.to_arrays())
    with np.load(tmp_path / "mesh.npz") as arrays:
        assert describe(MeshData.from_arrays(arrays)) == describe(mesh)
    with pytest.raises(StorageError, match="format 9"):
        MeshData.from_arrays(mesh.to_arrays() | {"format_version": np.array([9])})


def test_far_origin_costs_no_digits():
    mesh = box_mesh([(2.0**40, 2.0**40 + 1), (0, 1)], (4, 4))
    assert np.abs(mesh.map(np.array([[0.3, 0.7]]))[1] - np.eye(2) / 4).max() < 1e-15


@pytest.mark.parametrize("cell_type", TYPES)
def test_refinement_keeps_a_parabolic_wall_and_quadratic_data(cell_type):
    box = box_mesh([(0, 1), (0, 1)], (3, 2), (), cell_type)
    mesh = curved(box, lambda p: np.c_[p[:, 0], p[:, 1] + p[:, 0] * (1 - p[:, 0])])
    data = {"f": mesh.points[:, 0] ** 2, "x": mesh.points}
    mesh = replace(mesh, boundaries=box.boundaries, regions={"r": np.array([1])}, point_data=data)
    fine = refine_mesh(refine_mesh(make_periodic(mesh, (0,))))

    assert (len(fine.points), len(np.unique(fine.masters))) == (25 * 17, 24 * 17)
    assert (determinant(fine.map(element(cell_type, 2).points)[1]) > 0).all()
    assert fine.point_data["f"] == pytest.approx(fine.points[:, 0] ** 2)
    assert fine.point_data["x"] == pytest.approx(fine.points)
    cells, sides = fine.boundaries["top"].T
    x, y = fine.points[fine.cells[cells[:, None], facet_nodes(cell_type, 2)[sides]]].T
    assert (len(cells), y) == (12, pytest.approx(1 + x * (1 - x)))
    centres = fine.map(np.array([[0.3, 0.3]]), fine.regions["r"])[0][:, 0]
    assert Locator(mesh).locate(centres)[0].tolist() == [1] * 16


@settings(max_examples=30)
@given(
    cell_type=st.sampled_from(TYPES),
    second_order=st.booleans(),
    grading=st.floats(1, 1e4),
    angle=st.floats(0.1, 3),
    origin=st.sampled_from([0, 1e4]),
)
def test_points_are_found_in_graded_and_curved_cells(
    cell_type, second_order, grading, angle, origin
):
    def sector(p):
        radius = (2 * grading) ** (p[:, :1] - 1)
        return origin + radius * np.c_[np.cos(angle * p[:, 1]), np.sin(angle * p[:, 1])]

    box = box_mesh([(0, 1), (0, 1)], (24, 12), (), cell_type)
    mesh = curved(box, sector) if second_order else replace(box, points=sector(box.points))
    cells, points = random_points(mesh)
    found, reference = Locator(mesh).locate(points)
    assert found.min() >= 0
    assert np.abs(position(mesh, found, reference) - points).max() < 1e-10 + 1e-14 * origin
    assert np.array_equal(found[400:], cells[400:])


def test_points_outside_and_their_nearest_wall():
    mesh = read_mesh(MESHES / "annulus.msh")
    points = np.random.default_rng(2).uniform(-2, 2, (3000, 2))
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    clear = np.abs(radius - [0.4, 1]).min(axis=1) > 1e-4
    locator = Locator(mesh)
    outside = locator.locate(points)[0] < 0
    assert np.array_equal(outside[clear], (np.abs(radius[clear, 0] - 0.7) > 0.3))
    nearest = position(mesh, *locator.locate(points, nearest=True))
    gap = np.linalg.norm(nearest - points, axis=1, keepdims=True)
    assert gap == pytest.approx(np.abs(radius - radius.clip(0.4, 1)), abs=2e-5)
    assert locator.locate(np.array([[np.nan, 0], [np.inf, 0]]), True)[0].tolist() == [-1, -1]
    assert locator.locate(np.zeros((0, 2)))[1].shape == (0, 2)


@pytest.mark.parametrize("wave", [0, 0.1])
def test_points_wrap_round_skew_periods_and_wavy_seams(wave):
    box = box_mesh([(0, 1), (0, 1)], (6, 6), (0, 1), "triangle")
    skew = np.array([[2, 0], [0.7, 1]])
    points = (box.points + wave * np.sin(2 * np.pi * box.points[:, ::-1])) @ skew
    mesh = replace(box, points=points, periods=skew)
    cells, inside = (values[400:] for values in random_points(mesh))
    moved = inside + np.random.default_rng(3).integers(-9, 9, inside.shape) @ skew
    assert np.array_equal(Locator(mesh).locate(moved)[0], cells)
    assert Locator(mesh).wrap(moved) == pytest.approx(inside)
    assert Locator(mesh).locate(mesh.points - skew[1])[0].min() >= 0


@pytest.mark.parametrize("cell_type", TYPES)
def test_points_are_found_in_cells_that_nearly_fold(cell_type):
    random, nodal = np.random.default_rng(4), element(cell_type, 2).points
    samples = refine_mesh(refine_mesh(refine_mesh(one_cell(cell_type, nodal)))).points
    meshes = [one_cell(cell_type, random.normal(nodal, 0.14)) for _ in range(300)]
    valid = [mesh for mesh in meshes if determinant(mesh.map(samples)[1]).min() > 0.02]
    assert len(valid) > 40
    for mesh in valid:
        cells, reference = Locator(mesh).locate(mesh.map(samples)[0][0])
        assert not cells.any()
        assert np.abs(reference - samples).max() < 1e-9


def one_cell(cell_type, points):
    nodes = np.arange(len(points))
    return MeshData(points, nodes[None], cell_type, nodes, np.zeros((0, 2)))
