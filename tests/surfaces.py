"""Surfaces as points and faces, and the files that hold them."""

import meshio
import numpy as np

from femfg.mesh import sphere_mesh


def patch(shape, counts, triangles=True):
    """Mesh shape(u, v) over the unit square. Seams and poles keep their repeated vertices."""
    u, v = np.meshgrid(*(np.linspace(0, 1, n + 1) for n in counts), indexing="ij")
    number = np.arange(u.size).reshape(u.shape)
    corners = [number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:]]
    faces = np.stack(corners, axis=-1).reshape(-1, 4)
    points = np.column_stack(np.broadcast_arrays(*shape(u.ravel(), v.ravel())))
    return points, faces[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3) if triangles else faces


def around(radius, height):
    """Return the shape that turns the curve (radius(v), height(v)) about the z axis."""
    return lambda u, v: (*(radius(v) * f(2 * np.pi * u) for f in (np.cos, np.sin)), height(v))


def zone(south=-90, north=90, radius=1.0):
    def latitude(v):
        return np.radians(south + (north - south) * v)

    return around(lambda v: radius * np.cos(latitude(v)), lambda v: radius * np.sin(latitude(v)))


TORUS = around(lambda v: 2 + 0.7 * np.cos(2 * np.pi * v), lambda v: 0.7 * np.sin(2 * np.pi * v))
TUBE = around(lambda v: 1 + 0 * v, lambda v: 3 * v)


def moebius(u, v):
    ring = 1 + (v - 0.5) * np.cos(np.pi * u)
    return ring * np.cos(2 * np.pi * u), ring * np.sin(2 * np.pi * u), (v - 0.5) * np.sin(np.pi * u)


def folded(u, v):
    """A sheet of 4 × 3, bent at a right angle along x = 2."""
    return np.minimum(4 * u, 2), 3 * v, np.maximum(4 * u - 2, 0)


def cube():
    mesh = sphere_mesh(3**0.5, 1, "triangle")
    return mesh.points, mesh.cells[:, :3]


def scrambled(points, faces, seed=0, turned=0.3):
    """Give each face its own vertices, shuffle the faces, and turn a share of them over."""
    random = np.random.default_rng(seed)
    faces = np.where(random.random((len(faces), 1)) < turned, faces[:, ::-1], faces)
    soup = points[random.permutation(faces)].reshape(-1, 3)
    return soup, np.arange(len(soup)).reshape(faces.shape)


def write(path, points, faces, **options):
    kind = "triangle" if faces.shape[1] == 3 else "quad"
    form = "gmsh22" if path.suffix == ".msh" else None
    meshio.write(path, meshio.Mesh(points, [(kind, faces.astype(np.int32))]), form, **options)
    return path
