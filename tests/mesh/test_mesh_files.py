"""Real files: ours, other people's, and those that Gmsh and meshio write."""

import subprocess
import sys
from math import pi
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from femfg.errors import InputError
from femfg.mesh import describe, make_periodic, read_mesh, refine_mesh

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "meshes"


@pytest.mark.parametrize(
    ("name", "area", "islands", "periods"),
    [
        ("disc", pi, [], []),
        ("annulus", 0.84 * pi, ["island"], []),
        ("islands", 48 - 0.93 * pi, ["west", "east"], []),
        ("channel", 32 - 0.36 * pi, ["cylinder"], [[8, 0]]),
        ("torus", 400, [], [[20, 0], [0, 20]]),
        ("basin", 48, [], []),
    ],
)
def test_our_meshes(name, area, islands, periods):
    coarse = read_mesh(ROOT / "meshes" / f"{name}.msh")
    for mesh in coarse, refine_mesh(coarse):
        assert mesh.measure == pytest.approx(area, rel=1e-5)
        assert [wall.names[0] for wall in mesh.walls if wall.island] == islands
        assert mesh.periods.tolist() == periods


def test_reading_imports_nothing_heavy():
    code = (
        "import sys, femfg.mesh as m; print(m.describe(m.read_mesh('meshes/channel.msh')));"
        "print([name for name in ('gmsh', 'vtkmodules', 'meshio', 'h5py') if name in sys.modules])"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).splitlines()
    assert lines[-1] == "[]"
    assert {"periodic    in x, period 8", "holes       1"} <= set(lines)


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs ../shared/meshes")
@pytest.mark.parametrize(
    ("name", "area", "holes", "periods"),
    [
        ("meshio_insulated-2.2.msh", 27.854364, 0, 0),
        ("petsc_square_bin_physnames.msh", 1, 0, 0),
        ("petsc_square_periodic.msh", 100, 0, 2),
        ("petsc_square_quad.msh", 0.1, 0, 0),
        ("petsc_hybrid_triquad.msh", 2, 0, 0),
        ("gridap_periodic.msh", 1, 0, 1),
        ("nutils_mesh2d_p2_v2.msh", 2, 0, 0),
        ("skfem_quadratic_tri.msh", pi / 4, 0, 0),
        ("arcanefem_porous-medium.msh", 75.342921, 11, 0),
        ("arcanefem_box-rods.quad.msh", 61, 2, 0),
        ("skfem_backward-facing_step.vtu", 71, 0, 0),
    ],
)
def test_other_peoples_meshes(name, area, holes, periods):
    mesh = read_mesh(SHARED / name)
    assert mesh.measure == pytest.approx(area, abs=1e-5 if "quadratic" in name else 1e-6)
    assert (sum(wall.island for wall in mesh.walls), len(mesh.periods)) == (holes, periods)


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("needs Gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


def generate(gmsh, folder, script, version=4.1, binary=0, dim=2, then=lambda: None):
    options = f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary};\n"
    (folder / "made.geo").write_text('SetFactory("OpenCASCADE");\n' + options + script + "\n")
    gmsh.open(str(folder / "made.geo"))
    gmsh.model.mesh.generate(dim)
    then()
    gmsh.write(str(folder / "made.msh"))
    return folder / "made.msh"


CHANNEL = """
Rectangle(1) = {0, 0, 0, 3, 2}; Disk(2) = {1.5, 1, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
left() = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 2.1, 1};
right() = Curve In BoundingBox{2.9, -0.1, -1, 3.1, 2.1, 1};
Periodic Curve{right(0)} = {left(0)} Translate{3, 0, 0};
Physical Curve("the rod", 7) = Curve In BoundingBox{0.9, 0.4, -1, 2.1, 1.6, 1};
Physical Curve("ends") = {left(0), right(0)};
Physical Surface("água", 7) = {3}; Physical Surface(9) = {3};
Mesh.MeshSizeMax = 0.25; Mesh.ElementOrder = 2;
"""


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "variant", ["plain", "quad9", "quad8", "mixed", "gaps", "parametric", "parts", "all"]
)
def test_what_gmsh_writes(gmsh, tmp_path, version, binary, variant):
    options = {
        "quad9": "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;",
        "quad8": "Mesh.RecombineAll = 1; Mesh.SecondOrderIncomplete = 1;",
        "mixed": "Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 0;",
        "gaps": "Mesh.PreserveNumberingMsh2 = 1;",
        "parametric": "Mesh.SaveParametric = 1;",
        "all": "Mesh.SaveAll = 1;",
    }

    def then():
        if variant == "gaps":
            tags = gmsh.model.mesh.getNodes()[0]
            gmsh.model.mesh.renumberNodes(tags, 9000 - 7 * tags)
        if variant == "parts":
            gmsh.model.mesh.partition(3)

    path = generate(gmsh, tmp_path, CHANNEL + options.get(variant, ""), version, binary, then=then)
    mesh = read_mesh(path)
    assert mesh.measure == pytest.approx(6 - pi / 4, rel=5e-5)
    assert mesh.periods.tolist() == [[3, 0]]
    assert [wall.island for wall in mesh.walls] == [False, False, True]
    if (version, variant) != (2.2, "all"):  # Gmsh drops the groups from these.
        assert mesh.walls[2].names == ("the rod", "island1")
        assert {n: len(c) for n, c in mesh.regions.items()} == dict.fromkeys(
            ["água", "9"], len(mesh.cells)
        )


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_node_data_and_every_cut(gmsh, tmp_path, version, binary):
    path = generate(gmsh, tmp_path, CHANNEL, version, binary)
    tags, x, _ = gmsh.model.mesh.getNodes()
    view = gmsh.view.add("depth")
    gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "NodeData", tags, x[::3])
    gmsh.view.write(view, str(path))
    mesh = read_mesh(path)
    assert mesh.point_data["depth"] == pytest.approx(mesh.points[:, 0])
    content = path.read_bytes()
    for length in range(3, len(content) - 2, len(content) // 37):
        if not content[:length].split()[-1].startswith(b"$End"):
            path.write_bytes(content[:length])
            with pytest.raises(InputError, match="cut off"):
                read_mesh(path)


def test_periodicity_that_gmsh_leaves_out_is_pointed_out(gmsh, tmp_path):
    script = CHANNEL.replace('Physical Curve("ends") = {left(0), right(0)};', "")
    mesh = read_mesh(generate(gmsh, tmp_path, script, version=2.2))
    assert "could join the matching walls in x" in describe(mesh)
    assert make_periodic(mesh, (0,)).periods.tolist() == [[3, 0]]


def test_hexagon_has_two_periods(gmsh, tmp_path):
    script = """
    For k In {0:5}
      Point(k + 1) = {Cos(k * Pi / 3), Sin(k * Pi / 3), 0, 0.3};
    EndFor
    For k In {1:6}
      Line(k) = {k, k % 6 + 1};
    EndFor
    Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
    For k In {1:3}
      a = (k - 0.5) * Pi / 3;
      Periodic Curve{k} = {k + 3} Translate{Sqrt(3) * Cos(a), Sqrt(3) * Sin(a), 0};
    EndFor"""
    mesh = read_mesh(generate(gmsh, tmp_path, script))
    assert mesh.walls == refine_mesh(mesh).walls == ()
    assert abs(np.linalg.det(mesh.periods)) == pytest.approx(1.5 * 3**0.5)


SQUARE = "Rectangle(1) = {0, 0, 0, 1, 1};"


@pytest.mark.parametrize(
    ("script", "dim", "cause"),
    [
        ("Box(1) = {0, 0, 0, 1, 1, 1};", 3, "3D volume"),
        (SQUARE, 1, "no 2D cells"),
        (SQUARE + "Physical Curve(1) = {1};", 2, "no 2D cells"),
        (SQUARE + "Mesh.ElementOrder = 3;", 2, "order 3"),
        (SQUARE + "Mesh.MshFileVersion = 4.0;", 2, "format 4 "),
        (SQUARE + "Disk(2) = {0.5, 0.5, 0, 0.3};", 2, "2 disconnected"),
        (SQUARE + "Rectangle(2) = {1, 0.13, 0, 1, 1};", 2, "hanging"),
        (SQUARE + "Periodic Curve{4} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi/2};", 2, "rotational"),
    ],
)
def test_gmsh_models_that_are_refused(gmsh, tmp_path, script, dim, cause):
    with pytest.raises(InputError, match=f"made.msh: .*{cause}"):
        read_mesh(generate(gmsh, tmp_path, script, dim=dim))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.vtu", {}),
        ("m.vtu", {"binary": False}),
        ("m.vtu", {"compression": "lzma"}),
        ("m.xdmf", {}),
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "Binary"}),
    ],
)
def test_what_meshio_writes(tmp_path, capfd, name, options):
    points = np.array([[0.0, 0, 5], [1, 0, 5], [1, 1, 5], [0, 1, 5], [3, 0, 5]])
    cells = [("line", [[0, 3]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    data = {"point_data": {"h": 2 * points[:, 0]}, "cell_data": {"zone": [[4], [1], [2]]}}
    path = tmp_path / name
    meshio.Mesh(points, cells, **data).write(path, **options)
    mesh = read_mesh(path)
    assert mesh.measure == pytest.approx(2)
    assert {name: len(cells) for name, cells in mesh.regions.items()} == {"1": 2, "2": 1}
    assert mesh.walls[0].names == ("4",)
    assert mesh.point_data["h"] == pytest.approx(2 * mesh.points[:, 0])

    capfd.readouterr()
    content = path.read_bytes()
    for damaged in content[:-40], content[:400] + content[-200:]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="cut off|damaged"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


def test_xdmf_without_its_data(tmp_path):
    meshio.Mesh(np.eye(3)[:, :2], [("triangle", [[0, 1, 2]])]).write(tmp_path / "m.xdmf")
    (tmp_path / "m.h5").write_bytes((tmp_path / "m.h5").read_bytes()[:900])
    with pytest.raises(InputError, match="m.h5 is cut off"):
        read_mesh(tmp_path / "m.xdmf")
    (tmp_path / "m.h5").unlink()
    with pytest.raises(InputError, match="m.h5 is missing"):
        read_mesh(tmp_path / "m.xdmf")


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", " \r\n"), ("utf-8", "\r")],
)
def test_text_as_editors_save_it(tmp_path, encoding, newline):
    text = (ROOT / "meshes" / "torus.msh").read_text().replace("torus", "tôre")
    (tmp_path / "a.msh").write_bytes(text.encode())
    (tmp_path / "b.MSH").write_bytes(text.replace("\n", newline).encode(encoding))
    assert describe(read_mesh(tmp_path / "b.MSH")) == describe(read_mesh(tmp_path / "a.msh"))


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["", "0", "-1", "7", "1e99", "nan", "x", "3 3"]))
def test_a_changed_word_gives_a_mesh_or_an_input_error(tmp_path_factory, where, word):
    words = (ROOT / "meshes" / "torus.msh").read_text().split(" ")
    words[where % len(words)] = word
    path = tmp_path_factory.getbasetemp() / "changed.msh"
    path.write_text(" ".join(words))
    try:
        mesh = read_mesh(path)
    except InputError as error:
        assert "changed.msh" in str(error)
    else:
        assert mesh.measure == pytest.approx(400)
