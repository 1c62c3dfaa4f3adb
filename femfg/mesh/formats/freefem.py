"""FreeFEM's .msh: three counts, then the vertices, triangles and edges, each with a label."""

from __future__ import annotations

from femfg.mesh.formats.tags import grouped
from femfg.mesh.formats.text import Lines
from femfg.mesh.raw import Fault, RawMesh


def is_freefem(text: str) -> bool:
    """Tell whether the first line has three counts that a mesh could have."""
    counts = Lines(text, "FreeFEM").peek()
    whole = len(counts) == 3 and all(count.is_integer() for count in counts)
    return whole and counts[0] >= 3 and 0 < counts[1] < 7 * counts[0] and counts[2] >= 0


def read_freefem(text: str) -> RawMesh:
    """Read the mesh. Regions and boundaries are named by their labels."""
    lines = Lines(text, "FreeFEM")
    vertices, triangles, edges = lines.counts(3, "the numbers of vertices, triangles and edges")
    if len(lines.peek()) == 4:
        raise Fault("this FreeFEM mesh has vertices in 3D. Save a plane one, of type mesh")
    raw = RawMesh(lines.rows(vertices, "a vertex: x, y, label", 3, 3)[:, :2])
    for kind, count, width, what in (
        ("triangle", triangles, 4, "a triangle: three vertices and a region"),
        ("line", edges, 3, "an edge: two vertices and a label"),
    ):
        rows = lines.whole(lines.rows(count, what, width, width), what)
        raw.add(kind, rows[:, :-1] - 1, grouped(rows[:, -1]))
    if lines.peek():
        raise lines.refuse("nothing more, by the counts in the first line")
    return raw
