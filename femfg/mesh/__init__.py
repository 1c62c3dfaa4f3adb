"""Meshes as plain arrays: making, reading, refining and searching them."""

from femfg.mesh.box import box_mesh
from femfg.mesh.data import MeshData
from femfg.mesh.describe import describe
from femfg.mesh.formats.dolfinx_input import from_dolfinx
from femfg.mesh.naming import name_boundaries
from femfg.mesh.periodic import make_periodic
from femfg.mesh.read import read_mesh
from femfg.mesh.refine import refine_mesh
from femfg.mesh.search.locate import Locator
from femfg.mesh.search.surface import SurfaceLocator
from femfg.mesh.sphere import sphere_mesh
from femfg.mesh.walls import Wall

__all__ = [
    "Locator",
    "MeshData",
    "SurfaceLocator",
    "Wall",
    "box_mesh",
    "describe",
    "from_dolfinx",
    "make_periodic",
    "name_boundaries",
    "read_mesh",
    "refine_mesh",
    "sphere_mesh",
]
