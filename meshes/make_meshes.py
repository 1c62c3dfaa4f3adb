"""Make the meshes in this folder. Needs Gmsh: python meshes/make_meshes.py [FOLDER]"""

import math
import sys
from pathlib import Path

import gmsh

shapes = gmsh.model.occ


def curves_within(x0: float, y0: float, x1: float, y1: float) -> list[int]:
    """Return the curves that lie inside a rectangle, which may be a line."""
    gap = 1e-4
    box = (x0 - gap, y0 - gap, -gap, x1 + gap, y1 + gap, gap)
    return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim=1)]


def round_shape(x: float, y: float, a: float, b: float | None = None) -> tuple[int, int]:
    """Add a disc of radius a, or an ellipse with half axes a and b."""
    return 2, shapes.addDisk(x, y, 0, a, b or a)


def rectangle(x0: float, y0: float, x1: float, y1: float) -> tuple[int, int]:
    """Add a rectangle."""
    return 2, shapes.addRectangle(x0, y0, 0, x1 - x0, y1 - y0)


def name(dim: int, **groups: list[int]) -> None:
    """Name groups of curves or surfaces."""
    for label, tags in groups.items():
        gmsh.model.addPhysicalGroup(dim, tags, name=label)


def finish_shapes(label: str) -> None:
    """Hand the shapes to the mesher and give all of them one name."""
    shapes.synchronize()
    name(2, **{label: [tag for _, tag in gmsh.model.getEntities(2)]})


def sides(x0: float, y0: float, x1: float, y1: float) -> dict[str, list[int]]:
    """Return the curves on each side of a rectangle."""
    return {
        "left": curves_within(x0, y0, x0, y1),
        "right": curves_within(x1, y0, x1, y1),
        "bottom": curves_within(x0, y0, x1, y0),
        "top": curves_within(x0, y1, x1, y1),
    }


def repeat(source: list[int], copy: list[int], x: float, y: float) -> None:
    """Make a side the periodic image of another."""
    gmsh.model.mesh.setPeriodic(1, copy, source, [1, 0, 0, x, 0, 1, 0, y, 0, 0, 1, 0, 0, 0, 0, 1])


def disc() -> None:
    """The unit disc."""
    round_shape(0, 0, 1)
    finish_shapes("disc")
    name(1, outer=curves_within(-1, -1, 1, 1))


def annulus() -> None:
    """The ring between radii 0.4 and 1."""
    shapes.cut([round_shape(0, 0, 1)], [round_shape(0, 0, 0.4)])
    finish_shapes("annulus")
    inner = curves_within(-0.4, -0.4, 0.4, 0.4)
    name(1, island=inner, outer=[c for c in curves_within(-1, -1, 1, 1) if c not in inner])


def islands() -> None:
    """A basin with a round and an oval island, and a square region in two of its corners."""
    holes = [round_shape(2.75, 3.5, 0.7), round_shape(5.5, 2.5, 0.8, 0.55)]
    sea, _ = shapes.cut([rectangle(0, 0, 8, 6)], holes)
    _, (_, harbour, reserve) = shapes.fragment(sea, [rectangle(0, 0, 2, 2), rectangle(6, 4, 8, 6)])
    finish_shapes("sea")
    name(2, harbour=[harbour[0][1]], reserve=[reserve[0][1]])
    coast = [curve for side in sides(0, 0, 8, 6).values() for curve in side]
    name(
        1, coast=coast, west=curves_within(2, 2.7, 3.5, 4.3), east=curves_within(4.6, 1.9, 6.4, 3.1)
    )


def channel() -> None:
    """A channel that is periodic in x, round a cylinder."""
    shapes.cut([rectangle(0, 0, 8, 4)], [round_shape(4, 2, 0.6)])
    finish_shapes("channel")
    side = sides(0, 0, 8, 4)
    repeat(side["left"], side["right"], 8, 0)
    name(1, bottom=side["bottom"], top=side["top"], cylinder=curves_within(3.4, 1.4, 4.6, 2.6))


def torus() -> None:
    """A square that is periodic in x and y."""
    rectangle(-10, -10, 10, 10)
    finish_shapes("torus")
    side = sides(-10, -10, 10, 10)
    repeat(side["left"], side["right"], 20, 0)
    repeat(side["bottom"], side["top"], 0, 20)


def basin() -> None:
    """A rectangle with walls."""
    rectangle(0, 0, 8, 6)
    finish_shapes("basin")
    name(1, **sides(0, 0, 8, 6))


def kettlebell() -> None:
    """The skin of a ball with a handle."""
    ring = [(3, shapes.addTorus(0, 0, 0, 0.8, 0.28))]
    shapes.rotate(ring, 0, 0, 0, 0, 0, 1, -math.pi / 2)  # Its seam goes inside the ball.
    shapes.rotate(ring, 0, 0, 0, 1, 0, 0, math.pi / 2)
    shapes.translate(ring, 0, 0, 1.05)
    shapes.fuse([(3, shapes.addSphere(0, 0, 0, 1))], ring)
    shapes.synchronize()
    kinds = {tag: gmsh.model.getType(2, tag) for _, tag in gmsh.model.getEntities(2)}
    ball = [tag for tag, kind in kinds.items() if kind == "Sphere"]
    name(2, ball=ball, handle=[tag for tag in kinds if tag not in ball])


# The size and the order of the cells of each mesh.
MESHES = {
    disc: (0.16, 2),
    annulus: (0.14, 2),
    islands: (0.4, 2),
    channel: (0.35, 2),
    torus: (1.1, 1),
    basin: (0.35, 1),
    kettlebell: (0.3, 2),
}


def main(folder: Path) -> None:
    """Write every mesh as Gmsh 4.1 text."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 2)
    for build, (size, order) in MESHES.items():
        gmsh.clear()
        build()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8 if build is kettlebell else 16)
        gmsh.option.setNumber("Mesh.ElementOrder", order)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(folder / f"{build.__name__}.msh"))
    gmsh.finalize()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
