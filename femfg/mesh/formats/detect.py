"""Choosing a reader by a file's content, since many unrelated formats share their endings."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from femfg.mesh.formats import adcirc, freefem, netcdf, polygons, scans, sms, ugrid, zipped
from femfg.mesh.formats.classic import require_whole
from femfg.mesh.formats.dolfin import read_dolfin
from femfg.mesh.formats.msh import read_msh
from femfg.mesh.formats.obj import read_obj
from femfg.mesh.formats.others import meshio_format, read_other
from femfg.mesh.formats.text import AGAIN, decoded, parse_xml, plain_bytes
from femfg.mesh.formats.vtu import read_vtu
from femfg.mesh.formats.xdmf import read_xdmf
from femfg.mesh.raw import Fault, RawMesh

READERS: dict[str, Callable[[Path], RawMesh]] = {}
"""Further formats, by their endings in lower case."""
_HEAD = 65536
_AS_POLYGONS = "Save its polygons as GeoJSON or WKT, with ogr2ogr or QGIS"
_AS_MESH = "Convert it to UGRID, Gmsh or VTU"
# What else people may give, by how it starts.
_STRANGERS = {
    rb"\x89PNG|\xff\xd8\xff|GIF8|II\*\0|MM\0\*": "an image. A PNG can be a field, but not a domain",
    rb"PK\x03\x04": "a zip archive. Unpack it",
    rb"BZh|\xfd7zXZ|\x28\xb5\x2f\xfd": "a compressed file. Unpack it",
    rb"GRIB": "a GRIB file of gridded data. As NetCDF it can be a field, but not a domain",
    rb"(?s).{0,200}<(kml|gml|svg)": f"a KML, GML or SVG drawing. {_AS_POLYGONS}",
    rb"\s*0\s+SECTION": f"a DXF drawing. {_AS_POLYGONS}",
    rb"(?i)\s*<(!doctype )?html": "a web page. Download the raw file that it shows",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
    rb"\s*\$NOD\s": "in Gmsh format 1. Save it with gmsh -save -format msh41",
    rb"\s*MFEM ": f"an MFEM mesh. {_AS_MESH}",
    rb"\s*Node Number": f"an FVCOM grid. {_AS_MESH}",
}
_ENDINGS = {
    ".geo": "a Gmsh script. Mesh it first with gmsh -2",
    ".edp": "a FreeFEM script. Run it, and save the mesh with savemesh",
    ".toml": "a case file, not a Gmsh or other mesh. Give the mesh that it names",
    ".poly": f"an outline for Triangle. {_AS_POLYGONS}",
    ".node": f"from Triangle or TetGen. {_AS_MESH}",
    ".ele": f"from Triangle or TetGen. {_AS_MESH}",
}


def parse(path: Path, lonlat: bool = False) -> RawMesh | polygons.Drawing:
    """Return the cells or polygons that a file lists. ``lonlat`` prefers its degrees."""
    try:
        with path.open("rb") as file:
            content = file.read(_HEAD)
            # A model's output may be huge.
            if not netcdf.MAGIC.match(content) and not content.startswith(polygons.GIS):
                content += file.read() if path.is_file() else b""
    except FileNotFoundError:
        raise Fault(f"no such file: nothing is at {path.absolute()}") from None
    except (OSError, ValueError) as error:
        raise Fault(f"the file cannot be read: {getattr(error, 'strerror', error)}") from None
    try:
        with np.errstate(invalid="ignore"):
            return _parse(path, content, lonlat)
    except (ValueError, IndexError, TypeError, OverflowError, OSError) as error:
        raise Fault(f"the file is damaged ({str(error)[:200]})") from None


def _parse(path: Path, content: bytes, lonlat: bool) -> RawMesh | polygons.Drawing:
    if reader := READERS.get(path.suffix.lower()):
        return reader(path)
    if content.startswith(polygons.GIS):
        return polygons.read_layers(path, content)
    if netcdf.MAGIC.match(content):
        form = meshio_format(path)
        if form in ("exodus", "med", "h5m", "hmf", "cgns"):
            require_whole(path, content)
            return read_other(path, form)
        return ugrid.read_ugrid(path, lonlat)
    text = plain_bytes(zipped.unzipped(content))
    head, start = text[:_HEAD], decoded(text[:4096]).lstrip()
    if not text.strip():
        raise Fault("the file is empty")
    if b"$MeshFormat" in head:
        return read_msh(text)
    if b"<Xdmf" in head:
        return read_xdmf(path, text)
    if b"<dolfin" in head:
        return read_dolfin(path, text)
    if b"<VTKFile" in head or start.lower().startswith("# vtk datafile"):
        if content.startswith(zipped.MAGIC):
            raise Fault("this VTK file is packed with gzip. Unpack it first, with gunzip")
        return read_vtu(path, content)
    if polygons.WKT.match(start) and path.suffix.lower() != ".geo":  # It may start with Point(1).
        return polygons.read_wkt(decoded(text))
    if re.search(r"^\s*MESH2D\b", start, re.MULTILINE):
        return sms.read_2dm(decoded(text))
    if start.startswith("{"):
        return polygons.read_geojson(text)
    if re.match(r"TIN\s*Z?\s*\(", start):
        return polygons.read_tin(decoded(text))
    strangers = (what for magic, what in _STRANGERS.items() if re.match(magic, head))
    if what := next(strangers, _ENDINGS.get(path.suffix.lower())):
        raise Fault(f"this file is {what}")
    if (form := meshio_format(path)) == "obj":
        return read_obj(decoded(text))
    if form in ("ply", "stl"):
        return (scans.read_ply if form == "ply" else scans.read_stl)(text)
    if form not in (None, "ansys", "tecplot"):  # Anything may end in .msh or .dat.
        return read_other(path, form)
    if adcirc.title_lines(start) is not None:
        return adcirc.read_adcirc(decoded(text))
    if freefem.is_freefem(start):
        return freefem.read_freefem(decoded(text))
    if form == "tecplot" or (form and start.startswith("(")):
        return read_other(path, form)
    if "$MeshFormat".startswith(start):
        raise Fault(f"the file is cut off inside its first word. {AGAIN}")
    what = f"XML with the root <{parse_xml(text).tag}>, which is " if start[:1] == "<" else ""
    raise Fault(
        f"the file is {what}in none of the formats that femfg reads: Gmsh, XDMF, VTK, ADCIRC, "
        "UGRID, Selafin, 2DM, FreeFEM, DOLFIN XML, WKT, GeoJSON, shapefiles, GeoPackage, and by "
        "their endings STL, OBJ, PLY and the others of meshio. "
        f"It starts with {start[:30]!r}"
    )
