"""VTU files, through VTK's own reader.

meshio is not used: it skips cells that it does not know, and refuses the files of DOLFINx.
"""

from __future__ import annotations

import codecs
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.tags import TaggedBlock, add_tagged
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, RawMesh

_PIXEL, _POLYLINE = 8, 4
_POINTS = {0, 1, 2}
_VOLUMES = {10, 11, 12, 13, 14, 15, 16, 24, 25, 26, 27, 29, 31, 32, 33, 42, 71, 72, 73, 74}
# The VTK types that can hold each kind. Polygons and Lagrange cells have any number of nodes.
_TYPES = {
    "line": (3, _POLYLINE, 68),
    "line3": (21, 68),
    "triangle": (5, 7, 69),
    "triangle6": (22, 69),
    "quad": (9, 7, _PIXEL, 70),
    "quad8": (23,),
    "quad9": (28, 70),
}


def read_vtu(path: Path, content: bytes) -> RawMesh:
    """Read an unstructured grid, given its path and its bytes."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise Fault("the file is in UTF-16, which VTK cannot read. Save it as UTF-8")
    if b"</VTKFile" not in content[-4096:]:
        raise Fault("the file is cut off before </VTKFile>. Copy or write it again")
    grid = _load(path)
    if not grid.GetNumberOfCells() or not grid.GetNumberOfPoints():
        raise Fault("no 2D cells: the grid is empty")

    def arrays(data: Any) -> dict[str, Array]:
        numeric = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {a.GetName() or "data": np.array(vtk_to_numpy(a)) for a in numeric}

    raw = RawMesh(np.array(vtk_to_numpy(grid.GetPoints().GetData()), dtype=float))
    for name, values in arrays(grid.GetPointData()).items():
        if not name.startswith(("vtk", "gmsh:")):
            raw.add_point_data(name, values)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    connectivity = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types = np.fromiter(map(grid.GetCellType, range(grid.GetNumberOfCells())), dtype=int)
    sizes, data = np.diff(offsets), arrays(grid.GetCellData())
    if _VOLUMES & set(np.unique(types)):
        raise Fault(VOLUME)

    blocks: list[TaggedBlock] = []
    for code, size in sorted(set(zip(types.tolist(), sizes.tolist(), strict=True))):
        kinds = [kind for kind, codes in _TYPES.items() if code in codes and NODES[kind] == size]
        if not kinds and code not in {_POLYLINE, *_POINTS}:
            raise Fault(f"it has cells of VTK type {code} with {size} nodes. {HIGH_ORDER}")
        chosen = np.flatnonzero((types == code) & (sizes == size))
        nodes = connectivity[offsets[chosen, None] + np.arange(size)]
        tags = {name: values[chosen] for name, values in data.items()}
        if code == _POLYLINE:
            blocks += [("line", nodes[:, k : k + 2], tags) for k in range(size - 1)]
        elif kinds:
            blocks.append((kinds[0], nodes[:, [0, 1, 3, 2]] if code == _PIXEL else nodes, tags))
    add_tagged(raw, blocks)
    return raw


def _load(path: Path) -> Any:
    """Run the reader, which reports a failure only by writing to VTK's message window."""
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader, messages = vtkXMLUnstructuredGridReader(), vtkStringOutputWindow()
    reader.SetFileName(str(path))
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
    if "ERROR" in (text := messages.GetOutput()):
        cause = text.partition("ERROR")[2].partition("): ")[2].partition("\n")[0]
        raise Fault(f"the file is damaged. VTK says: {cause}")
    return reader.GetOutput()
