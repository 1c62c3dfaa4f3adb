"""The formats that meshio reads rightly, which it knows by their endings."""

from __future__ import annotations

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import add_tagged
from femfg.mesh.formats.text import AGAIN
from femfg.mesh.graph import pair_keys, partners
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, RawMesh

_OURS = {"gmsh", "dolfin-xml", "vtk", "vtu", "xdmf", "wkt", "svg"}
# These readers would wait for ever at the end of a short file, so they get one that objects.
_TEXT, _BINARY = {"abaqus", "nastran", "off", "permas", "su2", "tecplot"}, {"ansys", "mdpa"}
# Their readers take a part for the whole. A file that has the first must have the second.
_ENDS = [
    ("permas", rb"\$ENTER", rb"\$FIN"),
    ("su2", rb"NELEM", rb"NMARK\s*=\s*\d"),
    ("abaqus", rb"\*Part\b", rb"\*End Part(?![\s\S]*\*Part\b)"),
    ("abaqus", rb"\*Assembly\b", rb"\*End Assembly"),
    # The last keyword that lists nodes or cells lists some.
    ("abaqus", rb"\*", rb"\A(?![\s\S]*\n\*(N|NSE?|EL?|ELSE?|(NSET|ELSET|ELEMENT)\b.*|)\s*\Z)"),
]


def meshio_format(path: Path) -> str | None:
    import meshio

    endings = meshio.extension_to_filetypes.items()
    known = (form for end, forms in endings if path.name.lower().endswith(end) for form in forms)
    return next((form for form in known if form not in _OURS), None)


def read_other(path: Path, form: str) -> RawMesh:
    """Read a file of one of meshio's formats, with its tags, sets and point data."""
    content = path.read_bytes() if form in ("abaqus", "permas", "su2") else b""
    has = partial(re.search, string=content, flags=re.IGNORECASE)
    unfinished = any(form == name and has(start) and not has(end) for name, start, end in _ENDS)
    if unfinished or (form == "su2" and _lacks_markers(content)):
        raise Fault(f"the {form} file is cut off before its last line. {AGAIN}")
    mesh, said = _load(path, form)
    if np.ndim(mesh.points) != 2 or np.shape(mesh.points)[1] < 2:
        raise Fault(f"no 2D cells: read as {form}, the file has no nodes in a plane")
    raw = RawMesh(np.asarray(mesh.points, dtype=float))
    # meshio numbers the markers that SU2 names, and says so.
    markers = [
        name.decode(errors="replace") for name in re.findall(rb"MARKER_TAG=\s*(\S+)", content)
    ]
    meanings, number = {}, 0
    for name in markers:
        number = int(name) if name.isdecimal() else number + 1
        meanings[f"su2:tag={number}"] = name
    raw.walls = markers
    if said and not markers:
        raw.warnings.append(f"The mesh may be incomplete. meshio says: {said[:300]}")
    for name, values in mesh.point_data.items():
        raw.add_point_data(name, values)
    blocks = []
    for index, block in enumerate(mesh.cells):
        kind = (
            "polygon" if block.type.startswith("polygon") else block.type.replace("vertex", "point")
        )
        if block.dim == 3:
            raise Fault(VOLUME)
        if kind not in (*NODES, "polygon"):
            raise Fault(f"it has cells of the type {kind}. {HIGH_ORDER}")
        nodes = np.asarray(block.data, dtype=np.int64)
        tags = {name: np.asarray(parts[index]) for name, parts in mesh.cell_data.items()}
        blocks.append((kind, nodes, tags))
        raw.add(kind, nodes, _sets(mesh, index))
    add_tagged(raw, blocks, meanings)
    _add_node_sets(raw, blocks, mesh.point_sets)
    return raw


def _lacks_markers(content: bytes) -> bool:
    """Tell whether an SU2 file has fewer boundaries, or edges in the last, than it announces."""
    text = re.sub(rb"%.*", b"", content)
    announced = sum(map(int, re.findall(rb"NMARK\s*=\s*(\d+)", text)))
    markers = re.findall(rb"MARKER_ELEMS\s*=\s*(\d+)([\d\s]*)", text)
    return len(markers) < announced or any(len(rows.split()) < 3 * int(n) for n, rows in markers)


def _sets(mesh: Any, index: int) -> dict[str, Array]:
    sets = {name: parts[index] for name, parts in mesh.cell_sets.items() if index < len(parts)}
    for family, names in getattr(mesh, "cell_tags", {}).items():  # MED's groups.
        for name in names:
            rows = np.flatnonzero(mesh.cell_data["cell_tags"][index] == family)
            sets[name] = np.append(sets.get(name, []), rows)
    return {name: np.asarray(rows, dtype=int) for name, rows in sets.items() if rows is not None}


def _add_node_sets(raw: RawMesh, blocks: list[Any], sets: dict[str, Array]) -> None:
    """Name the wall edges that have both ends in a set of nodes."""
    cells = [(k, nodes) for k, nodes, _ in blocks if k.startswith(("triangle", "quad", "polygon"))]
    if sets and cells:
        rings = [nodes[:, : NODES.get(kind.rstrip("689"))] for kind, nodes in cells]
        edges = np.concatenate([np.c_[r.ravel(), np.roll(r, 1, axis=1).ravel()] for r in rings])
        edges = edges[partners(pair_keys(edges)) < 0]
        raw.add("line", edges, {name: np.isin(edges, s).all(axis=1) for name, s in sets.items()})


class _Ending(io.FileIO):
    """A file that raises when its end is read again and again."""

    patience = 100

    def readinto(self, buffer: Any) -> int | None:
        if not (count := super().readinto(buffer)):
            self.patience -= 1
            if self.patience < 0:
                raise EOFError
        return count


def _load(path: Path, form: str) -> tuple[Any, str]:
    """Return meshio's mesh, and the warnings that it prints."""
    import meshio

    said = io.StringIO()
    with io.BufferedReader(_Ending(path)) as file, warnings.catch_warnings(action="ignore"):
        text = io.TextIOWrapper(file, encoding="utf-8-sig", errors="replace")
        source = text if form in _TEXT else file if form in _BINARY else str(path)
        try:
            with redirect_stdout(said), redirect_stderr(said):
                return getattr(meshio, form).read(source), " ".join(said.getvalue().split())
        except EOFError:
            cause = "it ends before all that the format needs"
        except Exception as error:
            cause = f"{type(error).__name__} {error}".strip()[:200]
    raise Fault(
        f"its name says that it is in the {form} format, but meshio cannot read it as that "
        f"({cause}). {AGAIN}, or save it as VTU"
    )
