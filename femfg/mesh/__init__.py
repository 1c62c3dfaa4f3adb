"""Meshes as plain arrays: making, reading, refining and searching them."""

from femfg.mesh.box import box_mesh
from femfg.mesh.data import MeshData
from femfg.mesh.locate import Locator
from femfg.mesh.walls import Wall

__all__ = ["Locator", "MeshData", "Wall", "box_mesh"]
