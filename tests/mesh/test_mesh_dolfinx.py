"""Meshes that come from DOLFINx, in memory and through its files."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx import mesh as dmesh

from femfg.discretization.fem.mesh import distribute
from femfg.errors import InputError
from femfg.mesh import box_mesh, from_dolfinx, read_mesh


def tagged(comm, cell_type="triangle", cells=(4, 3), dtype=np.float64):
    corners = [np.array([0, 0]), np.array([2, 1])]
    mesh = dmesh.create_rectangle(comm, corners, cells, dmesh.CellType[cell_type], dtype=dtype)
    tags = []
    for dim, edge, name in (2, 1.01, "cells"), (1, 0.01, "facets"):
        found = dmesh.locate_entities(mesh, dim, lambda x, edge=edge: x[0] < edge)
        tags.append(dmesh.meshtags(mesh, dim, found, np.full(len(found), dim + 5, dtype=np.int32)))
        tags[-1].name = name
    mesh.topology.create_connectivity(1, 2)
    return mesh, *tags


def check_tagged(mesh):
    assert mesh.measure == pytest.approx(2)
    assert (list(mesh.regions), len(mesh.regions["7"])) == (["7"], len(mesh.cells) // 2)
    assert mesh.points[mesh.cells[mesh.regions["7"]], 0].max() == 1
    assert (mesh.walls[0].names, len(mesh.boundaries["6"])) == (("6",), 3)
    assert mesh.points[mesh.cells[mesh.boundaries["6"][:, 0]], 0].max() == 0.5


def one_cell(cell_type, degree, place):
    """A cell whose nodes are at ``place(reference coordinates)``."""
    variant = basix.LagrangeVariant.equispaced
    x = place(*basix.ufl.element("P", cell_type, degree, variant).basix_element.points.T)
    element = basix.ufl.element("P", cell_type, degree, variant, shape=(len(x),))
    cells = np.arange(len(x[0]))[None]
    return dmesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), np.column_stack(x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_tags_become_names(cell_type, dtype):
    check_tagged(from_dolfinx(*tagged(MPI.COMM_SELF, cell_type, dtype=dtype)))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_xdmf_with_meshtags(tmp_path, cell_type, encoding):
    mesh, *tags = tagged(MPI.COMM_SELF, cell_type)
    with io.XDMFFile(mesh.comm, tmp_path / "m.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for some in tags:
            file.write_meshtags(some, mesh.geometry)
    check_tagged(read_mesh(tmp_path / "m.xdmf"))


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(("cell_type", "area"), [("triangle", 7 / 12), ("quadrilateral", 4 / 3)])
def test_curved_cells(tmp_path, caplog, cell_type, area, degree):
    if cell_type == "triangle":
        mesh = one_cell(cell_type, degree, lambda x, y: (x, y + x * y / 2, 0 * x + 3))
    else:
        mesh = one_cell(cell_type, degree, lambda x, y: (x, y * (1 + x * x)))
    assert from_dolfinx(mesh).measure == pytest.approx(area)
    assert ("order 3" in caplog.text) == (degree == 3)
    with io.VTKFile(mesh.comm, tmp_path / "m.pvd", "w") as file:
        file.write_mesh(mesh)
    if degree == 3:
        with pytest.raises(InputError, match="order 1 or 2"):
            read_mesh(next(tmp_path.glob("*.vtu")))
        return
    with io.XDMFFile(mesh.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
    for path in next(tmp_path.glob("*.vtu")), tmp_path / "m.xdmf":
        assert read_mesh(path).measure == pytest.approx(area)


def test_intervals():
    mesh = from_dolfinx(dmesh.create_interval(MPI.COMM_SELF, 5, [1, 3]))
    assert (mesh.measure, len(mesh.points), len(mesh.walls)) == (pytest.approx(2), 6, 2)
    assert from_dolfinx(one_cell("interval", 2, lambda x: (-x - x * x,))).measure == pytest.approx(
        2
    )


@pytest.mark.parametrize("bounds", [[(0, 1)], [(0, 1), (0, 2)]])
def test_a_periodic_topology_stays_periodic(bounds):
    box = box_mesh(bounds, (4,) * len(bounds), tuple(range(len(bounds))))
    mesh = from_dolfinx(distribute(box, MPI.COMM_SELF)[0])
    assert mesh.walls == ()
    assert mesh.periods == pytest.approx(box.periods)


def test_a_tilted_cell_keeps_its_area():
    tilted = from_dolfinx(one_cell("triangle", 1, lambda x, y: (x, y, x)))
    assert tilted.measure == pytest.approx(0.5**0.5)


def test_refusals():
    with pytest.raises(InputError, match="3D"):
        from_dolfinx(dmesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1))
    mesh, cell_tags, facet_tags = tagged(MPI.COMM_SELF)
    with pytest.raises(InputError, match="cell_tags .* dimension 2"):
        from_dolfinx(mesh, facet_tags, cell_tags)


def test_xdmf_with_functions(tmp_path):
    mesh = tagged(MPI.COMM_SELF)[0]
    depth = fem.Function(fem.functionspace(mesh, ("P", 1)), name="depth")
    with io.XDMFFile(mesh.comm, tmp_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for time in 1, 2:
            depth.interpolate(lambda x, time=time: time * x[0])
            file.write_function(depth, time)
    found = read_mesh(tmp_path / "m.xdmf")
    assert list(found.point_data) == ["depth@0", "depth@1"]
    assert found.point_data["depth@1"] == pytest.approx(2 * found.points[:, 0])


def test_the_same_arrays_on_three_ranks(mpirun):
    result = mpirun(3, __file__)
    assert result.stdout.count("same") == 3, result.stderr


if __name__ == "__main__":
    for counts in (4, 3), (1, 1):
        one, many = (
            from_dolfinx(*tagged(comm, cells=counts)).to_arrays()
            for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
        )
        np.testing.assert_equal(many, one)
    print("same")
