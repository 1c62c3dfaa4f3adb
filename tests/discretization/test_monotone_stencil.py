"""The monotone scheme's differences and its Laplacian, on meshes of any quality."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import femfg as fg
from femfg.discretization.monotone.laplacian import monotone_laplacian
from femfg.discretization.monotone.stencil import one_sided_differences
from femfg.mesh import MeshData

COUNT = 5


@st.composite
def meshes(draw):
    """A box with shaken vertices, then sheared and turned, which leaves it far from Delaunay."""
    cell = draw(st.sampled_from(["triangle", "quadrilateral"]))
    box = fg.Box([(0, 1), (0, 1)], COUNT, cell=cell).data
    random = np.random.default_rng(draw(st.integers(0, 2**31)))
    inside = ((box.points > 0) & (box.points < 1)).all(axis=1, keepdims=True)
    points = box.points + inside * random.uniform(-0.2, 0.2, box.points.shape) / COUNT
    shear, angle = draw(st.floats(-2, 2)), draw(st.floats(0, 6.3))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    points = points @ np.array([[1, 0], [shear, draw(st.floats(0.3, 3))]]) @ turn
    return MeshData(points, box.cells, cell, box.masters, box.periods), inside[:, 0]


def stiffness(laplacian):
    incidence = laplacian.incidence.toarray()
    return incidence.T @ (laplacian.conductances[:, None] * incidence)


@settings(max_examples=25)
@given(meshes())
def test_differences_are_jumps_and_are_exact_for_a_plane(drawn):
    (mesh, inside), slope = drawn, np.array([0.7, -1.3])
    stencil = one_sided_differences(mesh, mesh.cells)
    squares = 0.0
    for table, directions in zip(*stencil, strict=True):
        rates = table.toarray()
        assert (rates - np.diag(np.diag(rates)) >= 0).all()
        assert rates.sum(axis=1) == pytest.approx(0, abs=1e-12)
        assert rates @ mesh.points @ slope == pytest.approx(slope @ directions, abs=1e-9)
        squares += np.maximum(rates @ mesh.points @ slope, 0) ** 2
    assert squares[inside] == pytest.approx(slope @ slope, rel=1e-7)


@settings(max_examples=25)
@given(meshes())
def test_flipping_edges_gives_the_laplacian_of_the_delaunay_mesh(drawn):
    mesh, inside = drawn
    laplacian = monotone_laplacian(mesh, mesh.cells)
    wanted = np.zeros((len(mesh.points),) * 2)
    for corners in Delaunay(mesh.points).simplices:
        matrix = np.column_stack([mesh.points[corners], np.ones(3)])
        if (area := abs(np.linalg.det(matrix)) / 2) > 1e-12:
            slopes = np.linalg.inv(matrix)[:2]
            wanted[np.ix_(corners, corners)] += area * slopes.T @ slopes
    assert (laplacian.conductances > 0).all()
    assert stiffness(laplacian)[inside] == pytest.approx(wanted[inside], abs=1e-6)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_on_a_sphere_the_differences_give_the_slope_to_first_order(cell):
    errors = []
    for cells in (4, 8, 16):
        mesh = fg.Sphere(radius=1, cells=cells, cell=cell).data
        z = np.zeros(mesh.vertices.max() + 1)
        z[mesh.vertices] = mesh.points[mesh.cells[:, : mesh.vertices.shape[1]], 2]
        tables = one_sided_differences(mesh, mesh.vertices).differences
        squares = sum(np.maximum(table @ z, 0) ** 2 for table in tables)
        errors.append(abs(squares - (1 - z**2)).mean())
    assert np.log2(errors[1] / errors[2]) == pytest.approx(1, abs=0.15)
    assert errors[2] < errors[1] < errors[0]


def test_cells_that_turn_either_way_give_the_same_differences():
    """A one-sided surface has such cells."""
    box = fg.Box([(0, 1), (0, 1)], 4, cell="triangle").data
    cells = np.where(np.arange(len(box.cells))[:, None] % 3, box.cells, box.cells[:, ::-1])
    mixed, values = MeshData(box.points, cells, "triangle", box.masters, box.periods), box.points**2
    wanted, found = (
        sum(np.maximum(table @ values, 0) for table in one_sided_differences(m, m.cells)[0])
        for m in (box, mixed)
    )
    assert found == pytest.approx(wanted)
