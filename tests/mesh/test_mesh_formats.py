"""Small files of every format, read rightly or refused truthfully."""

import gzip
import random
import re
import shutil
import time
import tracemalloc
from pathlib import Path

import meshio
import netCDF4
import numpy as np
import pytest

import femfg as fg
from femfg.errors import InputError
from femfg.mesh import MeshData, box_mesh, describe, read_mesh, refine_mesh
from femfg.mesh.reference import facet_corners

DATA = Path(__file__).parents[1] / "data" / "meshes"


def lengths(mesh):
    """The length of each named boundary."""
    corners = facet_corners(mesh.cell_type)
    ends = {n: mesh.cells[f[:, :1], corners[f[:, 1]]] for n, f in mesh.boundaries.items()}
    return {
        n: np.linalg.norm(np.diff(mesh.points[e], axis=1), axis=2).sum() for n, e in ends.items()
    }


def areas(mesh):
    return {name: mesh.sizes[cells].sum() for name, cells in mesh.regions.items()}


@pytest.mark.parametrize(
    ("name", "regions", "boundaries"),
    [
        ("pond.14", {}, {"open1": 3, "open": 3, "land1": 10, "land2": 4, "land": 14}),
        ("pond.msh", {"7": 7.5, "9": 2}, {"1": 3, "2": 10, "3": 4}),
        ("pond.mesh", {"7": 7.5, "9": 2}, {"1": 3, "2": 10, "3": 4}),
        ("pond.xml", {"9": 2}, {"1": 3}),
        ("pond.inp", {"shallows": 2}, {"inlet": 3}),
        ("pond.su2", {"0": 9.5}, {"inlet": 3}),
    ],
)
def test_one_pond_in_many_formats(name, regions, boundaries):
    mesh = read_mesh(DATA / name)
    assert (mesh.measure, mesh.warnings) == (pytest.approx(9.5), ())
    assert areas(mesh) == pytest.approx(regions)
    assert lengths(mesh) == pytest.approx(boundaries)


@pytest.mark.parametrize(
    ("name", "area", "holes", "regions", "data"),
    [
        ("hidden_cell.vtu", 11, 1, [], []),
        ("vt_tri_n2000000.pvtu", 2, 0, [], ["depth"]),
        ("xinclude_topology.xdmf", 2, 0, ["1", "2"], []),
        ("ids_mixed.vtu", 1089, 0, ["1"], []),
        ("hyperslab.xdmf", 2, 0, [], ["depth"]),
        ("polygon.xdmf", 2, 0, [], []),
        ("two_views.msh", 1.8843, 1, ["sea"], ["depth", "food"]),
        ("copy_surface.msh", 2, 0, [], []),
        ("two_pieces.vtu", 8, 0, [], []),
    ],
)
def test_files_with_rare_features(name, area, holes, regions, data):
    mesh = read_mesh(DATA / name)
    assert mesh.measure == pytest.approx(area, rel=1e-6)
    assert sum(wall.island for wall in mesh.walls) == holes
    assert (list(mesh.regions), list(mesh.point_data)) == (regions, data)
    assert not len(mesh.periods) and not mesh.warnings
    if "depth" in data:
        assert mesh.point_data["depth"] == pytest.approx(mesh.points[:, 0])
    if name.endswith("xdmf"):
        assert (mesh.cell_type, len(mesh.cells)) == ("quadrilateral", 2)


@pytest.mark.parametrize("name", ["vt_tri_n2_p0_000000.vtu", "partition_1_of_2.msh"])
def test_a_part_does_not_pass_for_the_whole(name, tmp_path, caplog):
    (warning,) = read_mesh(shutil.copy(DATA / name, tmp_path)).warnings
    assert "of a larger one" in warning and warning in caplog.text


def test_a_missing_piece_is_named(tmp_path):
    with pytest.raises(InputError, match="p0_000000.vtu is missing"):
        read_mesh(shutil.copy(DATA / "vt_tri_n2000000.pvtu", tmp_path))


def test_point_data_that_jump_keep_both_sides():
    stored = MeshData.from_arrays(read_mesh(DATA / "discontinuous.vtu").to_arrays())
    assert len(stored.walls) == 1
    for refine in (0, 1):
        domain = fg.Mesh(stored, refine=refine)
        problem = fg.Problem(domain, diffusion=1, horizon=1, initial=fg.PointData("rho"), flow=None)
        run = fg.simulate(problem, steps=2, degree=1, strict=False)
        assert run.summary["mass"] == pytest.approx(1, rel=1e-12)


def test_z_becomes_point_data_on_request():
    with pytest.raises(InputError, match="not flat.*domain.flatten"):
        fg.Mesh(DATA / "depth_in_z.vtu", coordinates="lonlat")
    mesh = fg.Mesh(DATA / "depth_in_z.vtu", flatten=True).data
    assert mesh.measure == pytest.approx(4)
    assert (mesh.point_data["z"].min(), mesh.point_data["z"].max()) == (-3, -1)


def test_adcirc_with_quadrilaterals_gaps_commas_and_a_weir(tmp_path):
    nodes = [(10, 0, 0), (20, 1, 0), (30, 1, 1), (40, 0, 1), (5, 2, 0), (6, 3, 0), (7, 2, 1)]
    lines = ["", "2, 7", *(f"{n}, {x}.0D0, {y}, {x + 1}" for n, x, y in nodes)]
    lines += ["1 4 10 20 30 40", "2 3 5 6 7", "0", "0", "1", "4", "2 24 ! weir"]
    lines += ["20 5 2.5 1.0 1.0", "30 7 2.5 1.0 1.0"]
    (tmp_path / "hgrid.gr3.gz").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    mesh = read_mesh(tmp_path / "hgrid.gr3.gz")
    assert (mesh.measure, lengths(mesh)) == (1.5, {"land1": 2, "land": 2})
    assert mesh.point_data["depth"] == pytest.approx(mesh.points[:, 0] + 1)


@pytest.mark.parametrize("order", [list, sorted])
def test_dolfin_facet_markers_beside_the_mesh(tmp_path, order):
    mesh = box_mesh([(0, 3), (0, 2)], (3, 3), cell_type="triangle")
    meshio.Mesh(mesh.points, [("triangle", mesh.cells)]).write(tmp_path / "m.xml")
    met = [e for a, b, c in np.sort(mesh.cells).tolist() for e in ((b, c), (a, c), (a, b))]
    marks = [4 * (mesh.points[list(edge), 0] == 3).all() for edge in order(dict.fromkeys(met))]
    entries = "".join(f'<entity index="{n}" value="{mark}"/>' for n, mark in enumerate(marks))
    (tmp_path / "m_facet_region.xml").write_text(
        f'<dolfin><mesh_function type="uint" dim="1">{entries}</mesh_function></dolfin>'
    )
    assert lengths(read_mesh(tmp_path / "m.xml"))["4"] == pytest.approx(2)


def write_ugrid(path, form="NETCDF3_CLASSIC", start=1, turned=False, stated=True):
    """A triangle, a square and a pentagon in a row, of areas 0.5, 1 and 1.5."""
    x, y = np.array([(0, 0), (1, 0), (2, 0), (3, 0), (4, 0.5), (3, 1), (2, 1), (1, 1.0)]).T
    faces = np.array([[0, 1, 7, -1, -1], [1, 2, 6, 7, -1], [2, 3, 4, 5, 6]])
    faces = np.where(faces < 0, -999, faces + start)
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"node": 8, "face": 3, "most": 5, "time": 2, "b": 1, "two": 2}.items():
            file.createDimension(name, size)

        def add(name, values, *dimensions, fill=None, **attributes):
            kind = "f8" if np.asarray(values).dtype.kind == "f" else "i4"
            variable = file.createVariable(name, kind, dimensions, fill_value=fill)
            variable.setncatts(attributes)
            variable[...] = values

        links = {"face_node_connectivity": "nv", "boundary_node_connectivity": "bv"}
        links |= {"node_coordinates": "north east", "face_dimension": "face"}
        add("mesh", 0, cf_role="mesh_topology", topology_dimension=2, **links)
        add("north", y, "node", standard_name="projection_y_coordinate", units="m")
        add("east", x, "node", standard_name="projection_x_coordinate", units="m")
        table = (faces.T, "most", "face") if turned else (faces, "face", "most")
        add("nv", *table, fill=-999, **({"start_index": start} if stated else {}))
        add("bv", [[0, 1]], "b", "two")
        add("kind", [2], "b", flag_values=[1, 2], flag_meanings="closed open")
        add("zone", [5, 5, 6], "face", location="face")
        add("level", [x, 2 * x], "time", "node")
        add("depth", 3 * y, "node")
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"form": "NETCDF4", "start": 0}, {"turned": True}, {"stated": False}],
    ids=str,
)
def test_ugrid(tmp_path, options):
    path = write_ugrid(tmp_path / "m.nc", **options)
    mesh = read_mesh(path)
    assert areas(mesh) == pytest.approx({"5": 1.5, "6": 1.5})
    assert lengths(mesh) == {"open": 1}
    assert mesh.point_data["depth"] == pytest.approx(3 * mesh.points[:, 1])
    assert mesh.point_data["level@1"] == pytest.approx(2 * mesh.points[:, 0])
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut off"):
        read_mesh(path)


@pytest.mark.parametrize(
    "ending", ["vtk", "stl", "ply", "off", "nas", "med", "e", "dat", "mdpa", "post", "msh", "wkt"]
)
def test_what_else_meshio_writes(tmp_path, capfd, ending):
    mesh = box_mesh([(0, 2), (0, 3)], (2, 2), cell_type="triangle")
    points, path = np.pad(mesh.points, ((0, 0), (0, 1))), tmp_path / f"m.{ending}"
    meshio.Mesh(points, [("triangle", mesh.cells.astype(np.int32))]).write(path)
    capfd.readouterr()
    assert read_mesh(path).measure == pytest.approx(6)
    content = path.read_bytes()
    for share in (0.3, 0.6, 0.85):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("ending", ["vtk", "vtp", "vts"])
def test_what_else_vtk_writes(tmp_path, ending):
    import pyvista

    grid = pyvista.StructuredGrid(*np.meshgrid([0.0, 1, 3], [0.0, 2], [0.0], indexing="ij"))
    grid["h"] = grid.points[:, 0]
    (grid if ending == "vts" else grid.extract_surface(algorithm=None)).save(
        tmp_path / f"m.{ending}"
    )
    mesh = refine_mesh(read_mesh(tmp_path / f"m.{ending}"))
    assert mesh.measure == pytest.approx(6)
    assert mesh.point_data["h"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\x89PNG\r\n\x1a\n", "image"),
        (b"\0\0\x27\x0a\0\0", "shapefile"),
        (b"version https://git-lfs.example/spec", "git lfs pull"),
        (b"<!DOCTYPE html><html>", "web page"),
        (b"<osm></osm>", "XML with the root <osm>"),
        (b"Dear colleague,", "none of the formats"),
        (b'{"cells": []}', "not GeoJSON"),
        (b"LINESTRING (0 0, 1 1)", "LineString"),
        (b"POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", r"Self-intersection\[0.5 0.5"),
        (b'<dolfin><mesh celltype="tetrahedron"/></dolfin>', "3D"),
        (b"<dolfin><mesh></dolfin>", "damaged"),
        (b'<VTKFile type="Collection"></VTKFile>', "Collection"),
        ((DATA / "pond.14").read_bytes().replace(b"8 8 !", b"8 9 !"), "ADCIRC.*line 11"),
        ((DATA / "pond.14").read_bytes().replace(b"3.5 0.0", b"3,5 0,0"), "ADCIRC.*line 4"),
        ((DATA / "pond.msh").read_bytes().replace(b"8 8 8", b"8 7 8"), "FreeFEM.*line 17"),
        ((DATA / "copy_surface.msh").read_bytes().replace(b"$EndNodes", b""), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_what_the_file_is(tmp_path, content, words):
    (tmp_path / "a.msh").write_bytes(content)
    with pytest.raises(InputError, match=words) as refusal:
        read_mesh(tmp_path / "a.msh", size=1 if b"POLY" in content else None)
    assert "cut off" not in str(refusal.value)


@pytest.mark.parametrize("name", ["pond.14", "pond.msh", "pond.xml", "room.wkt", "rooms.geojson"])
def test_a_file_that_is_cut_off_is_called_so(tmp_path, name):
    content = (DATA / name).read_bytes()
    for share in (0.3, 0.5, 0.7, 0.9):
        (tmp_path / name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match="cut off"):
            read_mesh(tmp_path / name)


WORDS = [b"", b"0", b"-1", b"7", b"0.5", b"1e99", b"nan", b"x", b"3 3", b"99999999999", b"\n", b"("]


def mutated(content, rng):
    at = rng.randrange(len(content))
    match rng.randrange(5):
        case 0:
            return content[:at]
        case 1:
            return content[:at] + rng.randbytes(1) + content[at + 1 :]
        case 2:
            lines = content.splitlines(keepends=True)
            lines[at % len(lines)] *= rng.choice([0, 2])
            return b"".join(lines)
    word = rng.choice(list(re.finditer(rb"[-\w.]+", content)))
    return content[: word.start()] + rng.choice(WORDS) + content[word.end() :]


FUZZED = "pond.14 pond.msh pond.xml room.wkt rooms.geojson copy_surface.msh two_views.msh"
FUZZED += " hyperslab.xdmf polygon.xdmf xinclude_topology.xdmf vt_tri_n2000000.pvtu made.nc"


@pytest.mark.parametrize("name", FUZZED.split())
def test_damage_gives_a_mesh_or_an_input_error(tmp_path, name, rounds=40):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    write_ugrid(tmp_path / "made.nc")
    path, rng = tmp_path / name, random.Random(name)
    content, size = path.read_bytes(), 1 if name.startswith("room") else None
    read_mesh(path, size=size)
    tracemalloc.start()
    try:
        for _ in range(rounds):
            path.write_bytes(mutated(content, rng))
            began = time.process_time()
            try:
                assert describe(read_mesh(path, size=size))
            except InputError as error:
                assert name in str(error)
            assert time.process_time() - began < 5
            assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_the_command_tells_of_polygons_and_of_the_worst_cell(command, tmp_path):
    status, said = command(f"mesh {DATA / 'room.wkt'}")
    assert status == 0 and "area        11\n" in said and "domain.size" in said
    points = [(0, 0), (3, 0), (3, 3), (0, 3), (3.003, 1.5)]
    meshio.Mesh(points, [("triangle", [(0, 1, 2), (0, 2, 3), (1, 4, 2)])]).write("thin.vtu")
    worst = re.search("worst cells (.*)", command("mesh thin.vtu")[1])[1]
    assert worst.startswith("1,000.0 times") and worst.endswith("(3.001, 1.5)")
    assert command("mesh thin.vtu --size 1")[0] == command("mesh thin.vtu --size -1")[0] == 2
