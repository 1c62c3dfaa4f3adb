"""VTU, PVTU and VTK's other files, through VTK's own readers.

meshio is not used: it skips cells that it does not know, and refuses the files of DOLFINx.
"""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.others import read_other
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.formats.text import parse_xml
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, RawMesh

_POLYLINE, _STRIP, _POLYGON, _PIXEL = 4, 6, 7, 8
# The bits of vtkGhostType.
_DUPLICATE, _HIDDEN_POINT, _HIDDEN_CELL = 1, 2, 8 | 32
_GRIDS = "UnstructuredGrid|PolyData|StructuredGrid|RectilinearGrid|ImageData"
_MOST_PACKED = 1000
"""The most entries that a byte of a file is believed to hold."""
_POINTS = {0, 1, 2}
_VOLUMES = {10, 11, 12, 13, 14, 15, 16, 24, 25, 26, 27, 29, 31, 32, 33, 42, 71, 72, 73, 74}
# The VTK types that can hold each kind. Lagrange cells have any number of nodes.
_TYPES = {
    "line": (3, _POLYLINE, 68),
    "line3": (21, 68),
    "triangle": (5, 69),
    "triangle6": (22, 69),
    "quad": (9, _PIXEL, 70),
    "quad8": (23,),
    "quad9": (28, 70),
}


def read_vtu(path: Path, content: bytes) -> RawMesh:
    """Read a grid, given its path and its bytes."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    parts = _parts(path, content)
    try:
        grid = _joined([_load(*part) for part in parts])
    except Fault as fault:
        if "Unsupported data type: vtktype" not in str(fault):
            raise
        return read_other(path, "vtk")  # meshio writes names of types that only it knows.
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        raise Fault("no 2D cells: the grid is empty")

    def arrays(data: Any) -> dict[str, Array]:
        numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {a.GetName() or "data": np.array(vtk_to_numpy(a)) for a in numeric}

    raw = RawMesh(np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=float))
    nodal = arrays(grid.GetPointData())
    for name, values in nodal.items():
        if not name.startswith(("vtk", "gmsh:")):
            raw.add_point_data(name, values)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), dtype=int)
    sizes, data = np.diff(offsets), arrays(grid.GetCellData())
    if _VOLUMES & set(np.unique(types)):
        raise Fault(VOLUME)

    flags = data.get("vtkGhostType", 0 * types).astype(int)
    node_flags = nodal.get("vtkGhostType", np.zeros(len(raw.points))).astype(int)
    shown = flags & (_DUPLICATE | _HIDDEN_CELL) == 0
    if parts[0][0] == path:
        whole = _whole(path)
        if whole or (flags & _DUPLICATE).any() or (node_flags & _DUPLICATE).any():
            raw.warnings.append(
                "The mesh is only one piece of a larger one, and its cuts are walls. "
                f"For the whole, give {whole or 'the .pvtu file that lists the pieces'}."
            )

    blocks: list[TaggedBlock] = []
    for code, size in sorted(set(zip(types.tolist(), sizes.tolist(), strict=True))):
        kinds = [kind for kind, codes in _TYPES.items() if code in codes and NODES[kind] == size]
        if not kinds and code not in {_POLYLINE, _STRIP, _POLYGON, *_POINTS}:
            raise Fault(f"it has cells of VTK type {code} with {size} nodes. {HIGH_ORDER}")
        chosen = np.flatnonzero((types == code) & (sizes == size) & shown)
        nodes = connectivity[offsets[chosen, None] + np.arange(size)]
        visible = ~(node_flags.take(nodes, mode="clip") & _HIDDEN_POINT).any(axis=1)
        nodes, tags = nodes[visible], {n: values[chosen[visible]] for n, values in data.items()}
        if code in (_POLYLINE, _STRIP):
            kind, width = ("line", 2) if code == _POLYLINE else ("triangle", 3)
            blocks += [(kind, nodes[:, k : k + width], tags) for k in range(size - width + 1)]
        elif code not in _POINTS:
            nodes = nodes[:, [0, 1, 3, 2]] if code == _PIXEL else nodes
            blocks.append((kinds[0] if kinds else "polygon", nodes, tags))
    add_tagged(raw, blocks)
    return raw


def _parts(path: Path, content: bytes) -> list[tuple[Path, bytes]]:
    """Return the files that hold the grid: the pieces that this one lists, or else itself."""
    if not re.fullmatch(f"P({_GRIDS})", _type(content)):
        return [(path, content)]
    sources = [path.parent / piece.get("Source", "") for piece in parse_xml(content).iter("Piece")]
    for source in sources:
        if not source.is_file():
            raise Fault(f"its piece {source} is missing. Copy it along with this file")
    if not sources:
        raise Fault("no 2D cells: it lists no pieces")
    return [(source, source.read_bytes()) for source in dict.fromkeys(sources)]


def _type(content: bytes) -> str:
    kind = re.search(rb"<VTKFile[^>]*?\stype\s*=\s*.(\w+)", content[:65536])
    return kind[1].decode() if kind else "none"


def _check_xml(path: Path, content: bytes) -> None:
    """Refuse what VTK would misread, or would end the program for."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise Fault(f"{path.name} is in UTF-16, which VTK cannot read. Save it as UTF-8")
    if b"</VTKFile" not in content:
        raise Fault(f"{path.name} is cut off before </VTKFile>. Copy or write it again")
    if not re.fullmatch(_GRIDS, kind := _type(content)):
        raise Fault(f"{path.name} is a VTK file of type {kind}, not a grid. Give one that it lists")
    for key, count in re.findall(rb'\s(NumberOf\w+)="([^"]*)"', content):
        if not count.strip().isdigit() or int(count) > _MOST_PACKED * len(content):
            raise Fault(f"{path.name} is damaged: its {key.decode()} cannot be right")


def _joined(grids: list[Any]) -> Any:
    """Return one unstructured grid."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if len(grids) == 1 and grids[0].IsA("vtkUnstructuredGrid"):
        return grids[0]
    joiner = vtkAppendFilter()
    for grid in grids:
        joiner.AddInputData(grid)
    joiner.Update()
    return joiner.GetOutput()


def _whole(path: Path) -> Path | None:
    """Return a .pvtu file nearby that lists this file among others."""
    for folder in list(path.absolute().parents)[:2]:
        for index in sorted(folder.glob("*.pvtu")):
            with suppress(OSError, Fault):
                if path.name.encode() in (content := index.read_bytes()):
                    pieces = parse_xml(content).iter("Piece")
                    sources = [folder / piece.get("Source", "") for piece in pieces]
                    if len(sources) > 1 and path.absolute() in sources:
                        return index
    return None


def _load(path: Path, content: bytes) -> Any:
    """Run the reader, which reports a failure only by writing to VTK's message window."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if not (legacy := content.lstrip().lower().startswith(b"# vtk")):
        _check_xml(path, content)
    reader: Any = vtkDataSetReader() if legacy else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    for arrays in ("Scalars", "Vectors", "Fields") if legacy else ():
        getattr(reader, f"ReadAll{arrays}On")()
    messages = vtkStringOutputWindow()
    window, verbosity = vtkOutputWindow.GetInstance(), vtkLogger.GetCurrentVerbosityCutoff()
    shown = reader.GetGlobalWarningDisplay()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader.SetGlobalWarningDisplay(1)
    try:
        reader.Update()
    finally:
        reader.SetGlobalWarningDisplay(shown)
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(window)
    # The legacy reader only warns of missing data.
    failure = "(?:ERROR|Warning)" if legacy else "ERROR"
    if found := re.search(rf"{failure}.*\n(?:.*?\): )?(.*)", messages.GetOutput()):
        raise Fault(f"the file is damaged. VTK says: {found[1]}")
    if (grid := reader.GetOutput()) is None:
        raise Fault("the file is damaged: VTK finds no grid in it")
    return grid
