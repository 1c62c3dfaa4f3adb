"""The sections of a Gmsh file, each as a stream of numbers whether text or binary."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.mesh.raw import Fault

_HEADING = re.compile(rb"(?:^|(?<=\r))[ \t]*\$(\w*)[ \t]*(?:\r\n|\n|\r|\Z)", re.MULTILINE)
_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n|\n|\r)?")


class Section:
    """The body of one section. ``types`` has the binary type of "int", "size" and "real"."""

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name, self.body, self.types = name, body, types
        self._byte = self._number = 0

    def damaged(self, how: str) -> Fault:
        """Return the error for a fault in this section."""
        return Fault(f"the file is damaged: its ${self.name} section {how}")

    def line(self) -> str:
        """Read a line of text. Lines come before any numbers, in binary files too."""
        match = _LINE.match(self.body, self._byte)
        assert match is not None
        self._byte = match.end()
        try:
            return match[1].decode().strip()
        except UnicodeDecodeError:  # Names typed on Windows.
            return match[1].decode("cp1252", errors="replace").strip()

    def take(self, kind: str, count: int) -> Array:
        """Read numbers of one kind."""
        return self.rows(count, (kind, 1))[0][:, 0]

    def one(self, kind: str) -> int:
        """Read one whole number."""
        return int(self.take(kind, 1)[0])

    def rows(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """Read rows made of (kind, width) parts, and return an array for each part."""
        count, widths = int(count), [int(width) for _, width in columns]
        if self.types is None:
            self._require(count, sum(widths), len(self._numbers) - self._number)
            start, self._number = self._number, self._number + count * sum(widths)
            table = self._numbers[start : self._number].reshape(count, sum(widths))
            parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        else:
            row = np.dtype([("", self.types[kind], (int(width),)) for kind, width in columns])
            self._require(count, row.itemsize, len(self.body) - self._byte)
            records = np.frombuffer(self.body, row, count, self._byte)
            self._byte += count * row.itemsize
            parts = [records[name] for name in row.names or ()]
        return [self._as(kind, part) for (kind, _), part in zip(columns, parts, strict=True)]

    def remaining_integers(self) -> Array:
        """Read all that is left."""
        if self.types is None:
            return self.take("int", len(self._numbers) - self._number)
        return self.take("int", (len(self.body) - self._byte) // 4)

    def finish(self) -> None:
        """Refuse numbers that no count has announced: they would be cells or nodes left out."""
        if self.body[self._byte :].strip() if self.types else self._number < len(self._numbers):
            raise self.damaged("is longer than its counts say")

    def _require(self, count: int, width: int, left: int) -> None:
        if count < 0 or width < 0 or count * width > left:
            raise self.damaged("is shorter than its counts say")

    def _as(self, kind: str, values: Array) -> Array:
        if kind == "real":
            return values.astype(float)
        if self.types is None and not ((abs(values) < 2**53) & (values == np.rint(values))).all():
            raise self.damaged("has a fraction where a whole number belongs")
        return values.astype(np.int64)

    @cached_property
    def _numbers(self) -> Array:
        text = self.body[self._byte :]
        try:
            # Fortran programs write exponents with a D.
            return np.array(text.replace(b"D", b"E").split(), dtype=float)
        except ValueError as error:
            word = str(error).rpartition(": ")[2].removeprefix("b")[:40]
            raise self.damaged(f"has {word} where a number belongs") from None


def split_sections(content: bytes) -> tuple[int, list[Section]]:
    """Return the format's major version, 2 or 4, and the sections."""
    sections, position = [], 0
    while heading := _HEADING.search(content, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        if name.startswith("End"):
            raise Fault(f"the file is damaged: ${name} closes a section that was not opened")
        end = content.find(closing, heading.end())
        if end < 0 and re.search(rb"[\r\n]\$End(?:Nodes|Elements)", content[heading.end() :]):
            raise Fault(f"the file is damaged: its ${name} section has no $End{name}")
        if end < 0:
            raise Fault(f"the file is cut off inside its ${name} section. Copy or write it again")
        sections.append(Section(name, content[heading.end() : end], None))
        position = end + len(closing)

    header = next((section for section in sections if section.name == "MeshFormat"), None)
    if header is None:
        raise Fault("the file is damaged: it has no $MeshFormat section")
    version, binary, size = header.line().split()[:3]
    if not (version.startswith("2") or version == "4.1"):
        raise Fault(f"Gmsh format {version} is not read. Save it with gmsh -save -format msh41")
    if int(binary):
        endian = "<" if header.line().startswith("\1") else ">"
        codes = {"int": "i4", "size": f"u{int(size)}", "real": "f8"}
        for section in sections:
            section.types = {kind: np.dtype(endian + code) for kind, code in codes.items()}
    return int(version[0]), sections
