"""Polygons with holes, in WKT, GeoJSON, a shapefile or a GeoPackage."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from femfg.mesh.formats.text import AGAIN
from femfg.mesh.raw import Fault, RawMesh
from femfg.mesh.units import coordinates_of

GIS = (b"\0\0\x27\x0a", b"SQLite format")
WKT = re.compile(
    r"\s*(?:SRID=(\d+);\s*)?(?=(MULTI|CURVE|GEOMETRY)?"
    r"(POLYGON|SURFACE|COLLECTION|LINESTRING|POINT)\s*(Z?M?\s*(\(|EMPTY|\Z)))",
    re.IGNORECASE,
)
_DEEPEST = 20
_MISSHAPEN = (LookupError, AttributeError, TypeError, ValueError, RecursionError)


@dataclass
class Drawing:
    """Shapely's polygons, each with its name or "". The rest is as in a `RawMesh`."""

    polygons: list[tuple[str, Any]] = field(default_factory=list)
    coordinates: str | None = None
    warnings: list[str] = field(default_factory=list)


def read_wkt(text: str) -> Drawing:
    """Read one geometry, or one on each line."""
    import shapely

    start = WKT.match(text)
    assert start is not None
    brackets = np.array(re.findall("[()]", text))
    depth = np.cumsum(np.append(0, np.where(brackets == "(", 1, -1)))
    if depth[-1] > 0 and not re.search(r"\)\s*[)\n]\s*\Z", text):
        raise Fault(f"the WKT file is cut off: it ends inside a bracket. {AGAIN}")
    if depth[-1] or depth.max() > _DEEPEST:
        raise Fault("the WKT file is damaged: its brackets do not pair up")
    body = re.sub(r"SRID=\d+;", "", text, flags=re.IGNORECASE).strip().rstrip(";")
    try:
        with warnings.catch_warnings(action="ignore"):
            shapes = shapely.from_wkt(re.split(r"(?<=\))[\s;]+(?=[A-Za-z])", body))
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise Fault(f"the WKT cannot be read: {error}") from None
    return _drawing([("", shape) for shape in shapes], start[1] and f"EPSG:{start[1]}")


def read_tin(text: str) -> RawMesh:
    """Read a WKT TIN, which is a mesh. meshio's reader never returns from one that is cut off."""
    import shapely

    triangles = read_wkt(re.sub(r"TIN\s*Z?", "MULTIPOLYGON ", text, count=1)).polygons
    rings = [shapely.get_coordinates(shape, include_z=shape.has_z) for _, shape in triangles]
    raw = RawMesh(np.array(rings).reshape(len(rings), 4, -1)[:, :3].reshape(3 * len(rings), -1))
    raw.add("triangle", np.arange(len(raw.points)).reshape(-1, 3), {})
    return raw


def read_geojson(content: bytes) -> Drawing:
    """Read a geometry, a feature or a collection. A feature's ``name`` names its polygons."""
    import shapely

    try:
        root = json.loads(text := content.decode().rstrip("\x1a"))
        shapes = [(name, shapely.geometry.shape(shape)) for name, shape in _geometries(root)]
    except UnicodeDecodeError as error:
        raise Fault(f"GeoJSON is in UTF-8, but byte {error.start} is not. Save it so") from None
    except json.JSONDecodeError as error:
        # What is left of a word or a number, or nothing, follows the place of a cut.
        cut = re.fullmatch(r'"[^"\n]*|[-+.\w]*', text[error.pos :].strip()) and not re.match(
            "Extra|Invalid control", error.msg
        )
        raise Fault(f"the JSON file is {'cut off' if cut else 'damaged'}: {error}") from None
    except (shapely.errors.ShapelyError, *_MISSHAPEN) as error:
        raise Fault(
            f"this JSON file is not GeoJSON ({type(error).__name__}: {error}). Give a Polygon, "
            "a MultiPolygon, or features that have them"
        ) from None
    crs = root.get("crs")
    return _drawing(shapes, crs and str(re.findall(r"urn:[\w:.]+|EPSG:\d+|$", str(crs))[0]))


def read_layers(path: Path, head: bytes) -> Drawing:
    """Read a shapefile or a GeoPackage, through GDAL. An attribute ``name`` names polygons."""
    import pyogrio
    import shapely

    if head.startswith(GIS[0]) and 2 * int.from_bytes(head[24:28]) > path.stat().st_size:
        raise Fault(f"the shapefile is cut off. {AGAIN}")
    try:
        layers = [(name, kind) for name, kind in pyogrio.list_layers(path) if kind]
        areas = [name for name, kind in layers if not re.search("Point|Line", kind)]
        if len(areas) > 1:
            names = " and ".join(areas)
            raise Fault(f"it holds the layers {names}. Save the domain alone, as ogr2ogr does")
        with warnings.catch_warnings(action="ignore"):
            about, _, geometries, columns = pyogrio.raw.read(path, layer=(*areas, 0)[0])
    except RuntimeError as error:
        raise Fault(f"GDAL cannot read it as a shapefile or a GeoPackage ({error})") from None
    labels = dict(zip(map(str.lower, about["fields"]), columns, strict=True))
    shapes = shapely.from_wkb(geometries if geometries is not None else [])
    named = zip(labels.get("name", [""] * len(shapes)), shapes, strict=True)
    return _drawing([(str(n or "").strip(), s) for n, s in named if s is not None], about["crs"])


def _geometries(item: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if (kind := item["type"].lower()) == "featurecollection":
        for feature in item["features"]:
            yield from _geometries(feature)
    elif kind != "feature":
        yield name, item
    elif item["geometry"] is not None:
        properties = {key.lower(): value for key, value in (item.get("properties") or {}).items()}
        yield from _geometries(item["geometry"], str(properties.get("name") or "").strip())


def _drawing(shapes: list[tuple[str, Any]], crs: str | None) -> Drawing:
    drawing, others = Drawing(coordinates=(coordinates_of(crs) or "plane") if crs else None), set()
    for name, shape in shapes:  # The list grows by the parts of collections.
        if shape.geom_type in ("MultiPolygon", "GeometryCollection"):
            shapes += [(name, part) for part in shape.geoms]
        elif shape.geom_type != "Polygon":
            others.add(shape.geom_type)
        elif not shape.is_empty:
            drawing.polygons.append((name, shape))
    kinds = ", ".join(sorted(others))
    if not drawing.polygons or re.search("Curve|Surface", kinds):
        raise Fault(
            f"it holds {kinds or 'nothing'}, but a domain needs polygons with straight sides"
        )
    if others:
        drawing.warnings.append(f"Only the file's polygons were meshed, and not its {kinds}.")
    return drawing
