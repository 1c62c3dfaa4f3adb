"""Oddities that are mended and faults that are refused, on meshes small enough to draw."""

import numpy as np
import pytest

from femfg.errors import InputError
from femfg.mesh import box_mesh, describe, read_mesh, refine_mesh

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
GMSH_TYPES = {3: 2, 4: 3, 6: 9, 8: 16, 9: 10}


@pytest.fixture
def read(tmp_path):
    """Write points, cells and periodic pairs as Gmsh 2.2, with gaps in the numbers, and read it."""

    def write_and_read(points, cells, pairs=()):
        def tags(nodes):
            return " ".join(str(10 + 3 * node) for node in nodes)

        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
        lines += [f"{tags([n])} {p[0]} {p[1]} {(*p, 7)[2]}" for n, p in enumerate(points)]
        lines += ["$EndNodes", "$Elements", len(cells)]
        lines += [f"{n + 1} {GMSH_TYPES[len(c)]} 0 {tags(c)}" for n, c in enumerate(cells)]
        lines += ["$EndElements"]
        if len(pairs):
            lines += ["$Periodic", 1, "1 2 4", len(pairs), *map(tags, pairs), "$EndPeriodic"]
        (tmp_path / "own.msh").write_text("\n".join(map(str, lines)))
        return read_mesh(tmp_path / "own.msh")

    return write_and_read


def board(count):
    """The points and quadrilaterals of a board of unit squares."""
    mesh = box_mesh([(0, count), (0, count)], (count, count))
    return mesh.points.tolist(), mesh.cells[:, [0, 1, 3, 2]]


@pytest.mark.parametrize(
    ("points", "cells", "area"),
    [
        (SQUARE, [(0, 1, 2)], 0.5),
        ([*SQUARE, (9, 9, 9)], [(0, 2, 1), (0, 2, 3), (3, 0, 2)], 1),
        (np.add(SQUARE, [512345.5, 6123456.25]), [(3, 2, 1, 0)], 1),
        (np.multiply(SQUARE, 1e-9), [(0, 1, 2, 3)], 1e-18),
        (np.multiply(SQUARE, [1, 1e-6]), [(0, 1, 2), (0, 2, 3)], 1e-6),
        (SQUARE, [(0, 1, 2, 2), (0, 0, 2, 3)], 1),
        ([(0, 0), (2, 0), (0.5, 0.5), (0, 2)], [(1, 2, 3, 0)], 1),
        ([*SQUARE, (1e-9, 0), (1, 1)], [(0, 1, 2), (4, 5, 3)], 1),
        ([*SQUARE, (0.5, 0), (1, 0.5), (0.55, 0.45)], [(0, 1, 2, 4, 5, 6), (0, 2, 3)], 1),
        ([*SQUARE, (0.5, -0.3), (1, 0.5), (0.5, 1), (0, 0.5)], [(3, 2, 1, 0, 6, 5, 4, 7)], 1.2),
    ],
    ids=[
        "one",
        "clockwise",
        "far",
        "tiny",
        "thin",
        "collapsed",
        "dart",
        "soup",
        "mixed-order",
        "quad8",
    ],
)
def test_mended(read, points, cells, area):
    mesh = read(points, cells)
    assert mesh.measure == pytest.approx(area, rel=1e-8, abs=0)
    assert len(mesh.walls) == 1
    assert len(np.unique(mesh.cells)) == len(mesh.points)


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, [], "no 2D cells"),
        ([(0, 0, 0), (1, 0, 1), (0, 1, 0), (1, 1, 1)], [(0, 1, 2), (0, 1, 3)], "tangled.*0, 0.5"),
        ([(0, 0), (1, 0), (1, "nan")], [(0, 1, 2)], "not a number"),
        (SQUARE, [(0, 1, 5)], "node that is not listed"),
        ([*SQUARE, (0.3, 0.3)], [(0, 1, 2), (0, 4, 2)], "zero-area cells: 1 of 2"),
        (SQUARE, [(0, 1, 2), (0, 2, 2)], "zero-area"),
        (SQUARE, [(0, 1, 2), (0, 1, 3)], "tangled"),
        (SQUARE, [(0, 1, 3, 2)], "tangled"),
        ([*SQUARE[:3], (0.5, 0.45), (1, 0.5), (0.5, 0.5)], [(0, 1, 2, 3, 4, 5)], "tangled"),
        ([*SQUARE, (0, 2)], [(0, 1, 2), (0, 2, 3), (0, 2, 4)], "non-manifold"),
        ([*SQUARE, (0.8, 0.2), (2, 0), (2, 1)], [(0, 1, 2), (4, 5, 6)], "2 disconnected.*overlap"),
        ([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)], r"hanging.*\(0.5, 0.5\)"),
    ],
)
def test_refused(read, points, cells, cause):
    with pytest.raises(InputError, match=f"own.msh: .*{cause}"):
        read(points, cells)


def test_paths_that_hold_no_mesh(tmp_path):
    (tmp_path / "empty.msh").touch()
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0, 0};")
    causes = {"no.msh": "no such file", "empty.msh": "empty", "a.geo": "script", "": "directory"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_mesh(tmp_path / name)


@pytest.mark.parametrize(("node", "below", "islands"), [(12, [5, 6], 1), (10, [4], 0)])
def test_a_slit_with_a_tip_stays_a_wall(read, caplog, node, below, islands):
    points, cells = board(4)
    cells[below] = np.where(cells[below] == node, len(points), cells[below])
    mesh = read([*points, points[node]], cells)
    assert sum(len(wall.facets) for wall in mesh.walls) == 16 + 2 * len(below)
    assert sum(wall.island for wall in refine_mesh(mesh).walls) == islands
    assert "slit" in caplog.text
    assert "slits" in describe(mesh)


def test_a_ring_that_was_rolled_up_is_closed(read, caplog):
    points, cells = board(8)
    radius, angle = 1 + np.array(points)[:, :1], np.array(points)[:, 1] * np.pi / 4
    mesh = read(radius * np.c_[np.cos(angle), np.sin(angle)], cells)
    assert [(len(wall.facets), wall.island) for wall in mesh.walls] == [(8, False), (8, True)]
    assert "closed" in caplog.text


def test_periodic_pairs(read, caplog):
    points, cells = board(4)
    pairs = [(5 * row + 4, 5 * row) for row in range(5)]
    assert [len(wall.facets) for wall in read(points, cells, pairs).walls] == [4, 4]
    assert not caplog.text
    assert [len(wall.facets) for wall in read(points, cells, pairs[:3]).walls] == [4, 8]
    assert "not listed as periodic" in caplog.text
    points[9][1] += 0.1
    with pytest.raises(InputError, match=r"periodic sides do not match.*\(4, 1.1\)"):
        read(points, cells, pairs)
