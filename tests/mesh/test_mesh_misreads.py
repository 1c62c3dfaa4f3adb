"""Files that are easy to read wrongly, and the formats of river models and of GIS programs."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import femfg as fg
from femfg.mesh import read_mesh

pytestmark = pytest.mark.usefixtures("workplace")
DATA = Path(__file__).parents[1] / "data" / "meshes"
SQUARE = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]


def written(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def rows(table, start=""):
    return "".join(start + " ".join(map(str, row)) + "\n" for row in table)


@settings(max_examples=15, phases=[Phase.generate], deadline=None)
@given(st.lists(st.integers(1, 9), min_size=3, max_size=7), st.booleans())
def test_a_concave_face_keeps_its_area(tmp_path_factory, heights, block):
    """The face is a skyline. The block has two of them, and walls of height 1."""
    tops = [(x + side, h) for x, h in enumerate(heights) for side in (0, 1)]
    ring = [(len(heights), 0), (0, 0), *dict.fromkeys(tops)]
    n, polygon = len(ring), shapely.Polygon(ring)
    faces = [range(n, 0, -1), range(n + 1, 2 * n + 1)]
    faces += [[i + 1, (i + 1) % n + 1, (i + 1) % n + n + 1, i + n + 1] for i in range(n)]
    text = rows([(*p, z) for z in (0, 1) for p in ring], "v ") + rows(
        faces[: None if block else 1], "f "
    )
    mesh = read_mesh(written(tmp_path_factory.mktemp("faces") / "a.obj", text))
    assert mesh.measure == pytest.approx(
        2 * polygon.area + polygon.length if block else polygon.area
    )


@pytest.mark.parametrize("order", ["<", ">", ""])
def test_ply_has_its_types_and_its_properties_in_any_order(order):
    form = {"<": "binary_little_endian", ">": "binary_big_endian", "": "ascii"}[order]
    head = (
        f"ply\nformat {form} 1.0\ncomment element face 9\nelement vertex 5\nproperty float y\n"
        "property uchar red\nproperty float32 x\nproperty float z\nelement face 2\n"
        "property list uchar int vertex_indices\nproperty list uchar float texcoord\n"
        "property ushort label\nend_header\n"
    )
    records = [("fBff", (y, 100 + 50 * x, x, z)) for x, y, z in [*SQUARE, (3, 0, 0)]]
    records += [("B4iBfH", (4, 0, 1, 2, 3, 1, 0.5, 60000)), ("B3iBH", (3, 1, 4, 2, 0, 7))]
    body = rows(values for _, values in records).encode()
    if order:
        body = b"".join(struct.pack(order + code, *values) for code, values in records)
    mesh = read_mesh(written("a.ply", head.encode() + body))
    assert mesh.point_data["red"] == pytest.approx(100 + 50 * mesh.points[:, 0])
    assert {n: mesh.sizes[c].sum() for n, c in mesh.regions.items()} == {"60000": 2, "7": 0.5}
    with pytest.raises(fg.InputError, match="cut off"):
        read_mesh(written("a.ply", head.encode() + body[:-3]))


def test_stl_in_any_case_and_with_any_header():
    halves = [SQUARE[:3], [SQUARE[0], *SQUARE[2:]]]
    facets = [
        f"facet normal 0 0 1\nouter loop\n{rows(h, 'vertex ')}endloop\nendfacet\n" for h in halves
    ]
    text = "".join(f"solid a\n{facet}endsolid a\n" for facet in facets)
    binary = b"solid part with 2 facets".ljust(80) + struct.pack("<I", 2)
    binary += b"".join(struct.pack("<12fH", 0, 0, 1, *np.ravel(half), 0) for half in halves)
    for content in (text, text.upper(), binary):
        assert read_mesh(written("a.stl", content)).measure == 2
        with pytest.raises(fg.InputError, match="cut off"):
            read_mesh(written("a.stl", content[:-11]))


def ugrid(stem="mesh", **coordinates):
    data = xr.Dataset({f"{stem}_node_{k}": ("n", *c) for k, c in coordinates.items()})
    about = {"node_coordinates": " ".join(data), "face_node_connectivity": "faces"}
    data.assign(faces=(("f", "c"), [[0, 1, 2], [0, 2, 3]]), mesh=((), 0, about)).to_netcdf("a.nc")
    return "a.nc"


def test_the_coordinates_of_ugrid_are_what_they_say():
    lat, lon = ([30, 30, 35, 35], {}), ([-70, -60, -60, -70], {})
    for stem in ("Atlantic", "NorthSea"):
        mesh = read_mesh(ugrid(stem, lat=lat, lon=lon), coordinates="lonlat")
        assert mesh.extent == pytest.approx(np.array([[-70, -60], [30, 35]]))
    x, y = ([0, 1, 1, 0], {}), ([0, 0, 1, 1], {})
    assert read_mesh(ugrid(x=x, y=y, z=x)).measure == pytest.approx(2**0.5)
    for about in ({"standard_name": "grid_longitude", "units": "degrees"}, {"units": "km"}):
        with pytest.raises(fg.InputError, match="projected or rotated"):
            read_mesh(ugrid(x=(x[0], about), y=y), coordinates="lonlat")
    assert fg.Mesh("a.nc").coordinates == "km"


@pytest.mark.parametrize(
    ("ring", "turn", "doubtful"),
    [
        ([-100, 100], 200, True),
        ([30, 240], 210, True),
        ([170, -170], 20, False),
        ([-180, 180], 360, False),
    ],
)
def test_a_side_is_straight_in_degrees(ring, turn, doubtful):
    north = 90 if turn == 360 else 80
    file = written("a.wkt", shapely.box(ring[0], 70, ring[1], north).wkt)
    mesh = read_mesh(file, size=2e5, coordinates="lonlat")
    exact = 6371e3**2 * np.radians(turn) * np.diff(np.sin(np.radians([70, north])))[0]
    assert mesh.measure == pytest.approx(exact, rel=2e-3)
    assert len(mesh.walls) == 1
    assert turn == 360 or mesh.extent[0] == pytest.approx([ring[0], ring[0] + turn])
    assert any("way round" in warning for warning in mesh.warnings) == doubtful


def test_polygons_say_what_their_coordinates_are():
    polygon = shapely.box(-71, 42, -70, 43)
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::4269"}}
    texts = [json.dumps(polygon.__geo_interface__ | {"crs": crs}) for crs in (named, None)]
    for text in (*texts, f"SRID=4258;{shapely.box(0, 0, 1, 1).wkt}"):
        assert "look like degrees" in read_mesh(written("a.txt", text), size=1).warnings[0]
    ramp = written("a.wkt", "POLYGON Z((0 0 0, 1 0 1, 1 1 1, 0 1 0, 0 0 0))")
    assert "z varies" in read_mesh(ramp, size=1).warnings[0]
    assert not read_mesh(ramp, size=1, flatten=True).warnings


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg"])
def test_shapefiles_and_geopackages(name):
    import pyogrio

    shapes = [shapely.box(0, 0, 4, 3) - shapely.box(1, 1, 2, 2), shapely.box(4, 0, 6, 3)]
    columns = [np.array(["sea", "bay"], dtype=object)]
    options = {"geometry_type": "Polygon", "crs": "EPSG:32631"}
    pyogrio.raw.write(name, shapely.to_wkb(shapes), columns, ["NAME"], **options)
    domain = fg.Mesh(name, size=1)
    areas = {n: domain.data.sizes[cells].sum() for n, cells in domain.data.regions.items()}
    assert areas == pytest.approx({"sea": 11, "bay": 6})
    assert domain.coordinates == "EPSG:32631"
    with pytest.raises(fg.InputError, match="cut off|GDAL cannot read"):
        fg.Mesh(written(name, Path(name).read_bytes()[:250]), size=1)


@pytest.mark.parametrize(
    ("order", "real", "planes"), [(">", "f4", 1), ("<", "f8", 1), (">", "f8", 2)]
)
def test_selafin(order, real, planes):
    x, y, _ = np.array(SQUARE * planes).T
    cells = np.array([[1, 2, 3], [1, 3, 4]])
    cells = np.c_[cells, cells + 4] if planes > 1 else cells
    options = [1, 0, 500, 0, 0, 0, planes * (planes > 1), 0, 0, 1]
    whole = [options, [2024, 3, 1, 6, 0, 0], [2, len(x), cells.shape[1], 1], cells, 0 * x]
    records = [b"a title".ljust(80), np.array([1, 0], order + "i4").tobytes()]
    records += [b"VELOCITY U      M/S".ljust(32)]
    records += [np.array(r, order + "i4").tobytes() for r in whole]
    records += [
        np.array(r, order + real).tobytes()
        for r in (x, y, 0, x, 60, x + np.arange(len(x)) // 4 + 1)
    ]
    content = b"".join(r.join([struct.pack(order + "i", len(r))] * 2) for r in records)
    assert read_mesh(written("a.slf", content)).extent.tolist() == [[500, 502], [0, 1]]
    keys = {"index": {"plane": 1}} if planes > 1 else {}
    field = fg.GridData("a.slf", variable="VELOCITY U", select={"time": "2024-03-01 06:01"}, **keys)
    assert field.array == pytest.approx(x[:4] + planes)
    for length in (200, len(content) - 5):
        with pytest.raises(fg.InputError, match="cut off"):
            read_mesh(written("a.slf", content[:length]))


def test_2dm():
    nodes = [(10 * n + 10, x, y, x) for n, (x, y, _) in enumerate([*SQUARE, (3, 0, 0)])]
    text = "MESH2D\nE4Q 1 10 20 30 40 1\nE3T 2 20 50 30 2\n" + rows(nodes, "ND ")
    text += "NS 10 20\nNS -50 quay\n"
    mesh = read_mesh(written("a.2dm", text))
    assert {n: mesh.sizes[c].sum() for n, c in mesh.regions.items()} == {"1": 2, "2": 0.5}
    assert len(mesh.boundaries["quay"]) == 2
    assert mesh.point_data["z"] == pytest.approx(mesh.points[:, 0])
    with pytest.raises(fg.InputError, match="cut off"):
        read_mesh(written("a.2dm", text.removesuffix("NS -50 quay\n")))


TWO_SQUARES = [(0, 0), (1, 0), (1, 1), (0, 1), (1, 0), (2, 0), (2, 1), (1, 1)]
HALVES = [(1, 2, 3), (1, 3, 4), (5, 6, 7), (5, 7, 8)]


@pytest.mark.parametrize(
    ("land", "pieces"),
    [
        ("2\n10\n5 0\n1\n2\n3\n4\n1\n5 0\n5\n6\n7\n8\n5\n", 2),
        ("1\n4\n2 64\n2 5 3.0 1 1\n3 8 3.0 1 1\n", 2),
        ("0\n0\n", 1),
    ],
)
def test_the_land_of_adcirc_is_a_wall_also_with_no_width(land, pieces):
    nodes = rows((n + 1, *p, 5) for n, p in enumerate(TWO_SQUARES))
    cells = rows((n + 1, 3, *cell) for n, cell in enumerate(HALVES))
    mesh = read_mesh(written("fort.14", f"two basins\n4 8\n{nodes}{cells}0\n0\n{land}"))
    assert mesh.pieces.max() + 1 == pieces


def test_two_gmsh_views_of_one_name_are_both_kept():
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n"
    text += rows((n + 1, *p) for n, p in enumerate(SQUARE))
    text += "$EndNodes\n$Elements\n1\n1 3 2 1 1 1 2 3 4\n$EndElements\n"
    for value in (1, 2):
        values = rows((n + 1, value) for n in range(4))
        text += f'$NodeData\n1\n"h"\n1\n{value}\n3\n0\n1\n4\n{values}$EndNodeData\n'
    data = read_mesh(written("a.msh", text)).point_data
    assert {name: values[0] for name, values in data.items()} == {"h@0": 1, "h@1": 2}


@pytest.mark.parametrize("name", ["crack_across.msh", "crack_across_open.msh"])
def test_a_crack_of_gmsh_is_a_wall(name):
    """Its plugin has cut a 2 by 1 rectangle in half, and in the second file the ends too."""
    mesh = read_mesh(DATA / name)
    assert np.bincount(mesh.pieces, mesh.sizes) == pytest.approx([1, 1])


def test_xdmf_with_chains_of_lines_and_borrowed_cells():
    def item(shape, values, kind="Int"):
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{values}</DataItem>'

    def tags(centre, values):
        data = item(len(values.split()), values)
        return f'<Attribute Name="tag" Center="{centre}">{data}</Attribute>'

    grids = [
        f'<Geometry GeometryType="XYZ">{item("4 3", rows(SQUARE), "Float")}</Geometry>'
        f'<Topology TopologyType="Triangle">{item("2 3", "0 1 2 0 2 3")}</Topology>',
        '<Topology Reference="XML">/Xdmf/Domain/Grid[1]/Topology</Topology>' + tags("Cell", "4 5"),
        f'<Topology TopologyType="Polyline" NodesPerElement="3">{item("1 3", "0 1 2")}</Topology>'
        + tags("Cell", "7"),
    ]
    body = "".join(f"<Grid>{grid}</Grid>" for grid in grids)
    mesh = read_mesh(written("a.xdmf", f"<Xdmf><Domain>{body}</Domain></Xdmf>"))
    assert (mesh.measure, list(mesh.regions), len(mesh.boundaries["7"])) == (2, ["4", "5"], 2)


@pytest.mark.parametrize("name", ["pond.su2", "pond.14", "pond.inp"])
def test_a_file_that_has_lost_lines_never_loses_names_in_silence(name):
    lines = (DATA / name).read_text().splitlines(keepends=True)
    whole, passed = read_mesh(DATA / name), []
    for count in range(1, len(lines)):
        try:
            mesh = read_mesh(written(name, "".join(lines[:count])))
        except fg.InputError:
            continue
        passed.append(lines[count - 1])
        # ADCIRC's file may end with its cells.
        assert name != "pond.14" or (not mesh.boundaries and mesh.measure == whole.measure)
    # Abaqus has no counts, so only a keyword with nothing after it shows a cut.
    assert not any(line.startswith("*") for line in passed)
    assert len(passed) <= {"pond.su2": 0, "pond.14": 1}.get(name, len(lines))
