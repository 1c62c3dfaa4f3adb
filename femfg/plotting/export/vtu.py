"""VTK's XML files. VTK's own writer would add about a tenth to the time of a small run."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.atomic import writing
from femfg.plotting.lattice import in_space

_TYPES = {"f8": "Float64", "i8": "Int64", "u1": "UInt8"}
_HEADER = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)

type _Block = tuple[str, list[bytes]]


def write_collection(path: Path, files: Mapping[str, float], version: int) -> None:
    """Write a .pvd file that lists ``files`` with their times, and make the folder for them."""
    lines = [
        '<?xml version="1.0"?>',
        f'<VTKFile type="Collection" version="0.1" femfg_format="{version}">',
        "<Collection>",
        *(f'<DataSet timestep="{float(t)!r}" part="0" file="{n}"/>' for n, t in files.items()),
        "</Collection>",
        "</VTKFile>\n",
    ]
    with writing(path):
        path.with_suffix("").mkdir(parents=True)
        path.write_text("\n".join(lines))


class VtuWriter:
    """Holds cells of one VTK ``kind``, compressed once for all the files."""

    def __init__(self, points: Array, cells: Array, kind: int) -> None:
        count, width = cells.shape
        self._piece = f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">'
        self._points = [_block("Points", points, 1)]
        self._cells = [
            _block("connectivity", cells.ravel().astype(np.int64), 1),
            _block("offsets", width * np.arange(1, count + 1), 1),
            _block("types", np.full(count, kind, np.uint8), 1),
        ]

    def write(self, path: Path, fields: Mapping[str, Array], **notes: float) -> None:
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
            section(
                "FieldData",
                (_block(name, np.array([value], float)) for name, value in notes.items()),
            ),
            self._piece,
            section("Points", self._points),
            section("Cells", self._cells),
            section(
                "PointData",
                (_block(*item) for item in fields.items()),
                f' Scalars="{next(iter(fields))}"',
            ),
            '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_',
        ]
        with writing(path), path.open("wb") as file:
            file.writelines(["\n".join(parts).encode(), *data, b"\n</AppendedData>\n</VTKFile>\n"])


def _block(name: str, values: Array, level: int = 0) -> _Block:
    """Return an array's XML attributes and bytes. ``level`` is zlib's; fields hardly compress."""
    kind = values.dtype.str[1:]
    raw = np.ascontiguousarray(in_space(values), dtype=f"<{kind}")
    packed = zlib.compress(raw.data, level)
    sizes = np.array([1, raw.nbytes, raw.nbytes, len(packed)], dtype="<u8")
    width = "" if raw.ndim == 1 else f' NumberOfComponents="{raw.shape[1]}"'
    description = f'type="{_TYPES[kind]}" Name="{name}" NumberOfTuples="{len(raw)}"{width}'
    return description, [sizes.tobytes(), packed]
