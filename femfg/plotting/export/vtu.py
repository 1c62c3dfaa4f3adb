"""Writing many VTU files on one grid, without loading VTK."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.plotting.lattice import Lattice, in_space

_LAGRANGE = {"interval": 68, "triangle": 69, "quadrilateral": 70}
_TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
_HEADER = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)

type _Block = tuple[str, list[bytes]]


class VtuWriter:
    """Holds a lattice's Lagrange cells, compressed once for all the files."""

    def __init__(self, lattice: Lattice) -> None:
        count, width = lattice.cells.shape
        self._piece = f'<Piece NumberOfPoints="{len(lattice.points)}" NumberOfCells="{count}">'
        self._points = [block("Points", lattice.points, "f8", 1)]
        self._cells = [
            block("connectivity", lattice.cells.ravel(), "i8", 1),
            block("offsets", width * np.arange(1, count + 1), "i8", 1),
            block("types", np.full(count, _LAGRANGE[lattice.cell_type]), "u1", 1),
        ]

    def write(self, path: Path, fields: Mapping[str, _Block], notes: Mapping[str, float]) -> None:
        """Write ``fields`` at the points, and ``notes`` as single numbers."""
        data: list[bytes] = []

        def section(tag: str, blocks: Iterable[_Block], attributes: str = "") -> str:
            lines = [f"<{tag}{attributes}>"]
            for description, content in blocks:
                offset = sum(map(len, data))
                lines.append(f'<DataArray {description} format="appended" offset="{offset}"/>')
                data.extend(content)
            return "\n".join([*lines, f"</{tag}>"])

        parts = [
            f"{_HEADER}<UnstructuredGrid>",
            section("FieldData", (block(name, np.array([value])) for name, value in notes.items())),
            self._piece,
            section("Points", self._points),
            section("Cells", self._cells),
            section("PointData", fields.values(), f' Scalars="{next(iter(fields))}"'),
            '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_',
        ]
        with path.open("wb") as file:
            file.writelines(["\n".join(parts).encode(), *data, b"\n</AppendedData>\n</VTKFile>\n"])


def block(name: str, values: Array, kind: str = "f8", effort: int = 0) -> _Block:
    """Return an array's XML attributes and bytes. Fields hardly shrink, so they get no effort."""
    raw = np.ascontiguousarray(in_space(values), dtype=f"<{kind}")
    packed = zlib.compress(raw.data, effort)
    sizes = np.array([1, raw.nbytes, raw.nbytes, len(packed)], dtype="<u8")
    width = "" if raw.ndim == 1 else f' NumberOfComponents="{raw.shape[1]}"'
    description = f'type="{_TYPES[kind]}" Name="{name}" NumberOfTuples="{len(raw)}"{width}'
    return description, [sizes.tobytes(), packed]
