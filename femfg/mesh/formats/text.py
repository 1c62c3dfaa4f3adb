"""What the readers of text formats share: encodings, XML, and lines of numbers."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError, fromstring
from xml.parsers.expat import errors

import numpy as np

from femfg.arrays import Array
from femfg.mesh.raw import Fault

AGAIN = "Copy or write it again"
_UNFINISHED = {
    errors.XML_ERROR_NO_ELEMENTS,
    errors.XML_ERROR_UNCLOSED_TOKEN,
    errors.XML_ERROR_PARTIAL_CHAR,
    errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
}
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|nan", re.IGNORECASE)


def plain_bytes(content: bytes) -> bytes:
    """Undo what editors do to a text file: UTF-16 and byte-order marks."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def decoded(content: bytes) -> str:
    """Return the text of plain bytes, with \\n as its line ends."""
    try:
        text = content.decode()
    except UnicodeDecodeError:  # Names typed on Windows.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_xml(content: bytes) -> Element:
    text = decoded(plain_bytes(content)).strip()
    try:
        return fromstring(text)
    except ParseError as error:
        whole = re.search(r"</(Xdmf|dolfin|VTKFile)>\Z", text[-20:])
        state = "cut off" if errors.messages[error.code] in _UNFINISHED and not whole else "damaged"
        raise Fault(f"the file is {state}: its XML has {error}. {AGAIN}") from None


def leading_numbers(line: str) -> list[float]:
    """Return the numbers before a line's first other word. Fortran's commas and D are allowed."""
    line = re.split("[!=#]", line, maxsplit=1)[0].strip()
    # Between blanks, 0,5 has a decimal comma.
    words = re.split(r"\s*,\s+|\s+,\s*|\s+|,$" if re.search(r"\s", line) else ",", line)
    numbers = []
    for word in words:
        if not _NUMBER.fullmatch(word):
            break
        numbers.append(float(word.lower().replace("d", "e")))
    return numbers


class Lines:
    """The lines of a file that are not blank, read in turn as rows of numbers."""

    def __init__(self, text: str, form: str) -> None:
        self._lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
        self._form, self._next, self._closed = form, 0, text.endswith("\n")

    @property
    def left(self) -> int:
        return len(self._lines) - self._next

    def skip(self, count: int) -> None:
        self._next += count

    def peek(self) -> list[float]:
        return leading_numbers(self._lines[self._next][1]) if self.left else []

    def refuse(self, wanted: str, back: int = 0) -> Fault:
        """Return the error for the next line, or an earlier one."""
        number, line = self._lines[self._next - back]
        return Fault(
            f"the {self._form} file is damaged: line {number} should hold {wanted}, "
            f"but reads {line.strip()[:70]!r}"
        )

    def rows(self, count: int, what: str, least: int, most: int | None = None) -> Array:
        """Read rows of ``least`` to ``most`` numbers, filled up with NaN.

        With no ``most``, what follows the first ``least`` numbers is a comment.
        """
        table = np.full((min(count, self.left), most or least), np.nan)
        if (plain := self._plain(count)) is not None and least <= plain.shape[1] <= table.shape[1]:
            table[:, : plain.shape[1]] = plain
            self._next += count
            return table
        for row in table:
            numbers = self.peek()[: None if most else least]
            if len(numbers) < least and self.left == 1 and not self._closed:
                break
            if not least <= len(numbers) <= len(row):
                raise self.refuse(what)
            row[: len(numbers)] = numbers
            self._next += 1
        else:
            if len(table) == count:
                return table
        doubt = ", or its counts are too high" if self._closed else ""
        raise Fault(f"the {self._form} file is cut off{doubt}: it ends before {what}. {AGAIN}")

    def _plain(self, count: int) -> Array | None:
        """Return the next lines if they are a table of bare numbers, which NumPy reads fast."""
        if 0 < count <= self.left:
            with suppress(ValueError):
                lines = [line for _, line in self._lines[self._next : self._next + count]]
                return np.loadtxt(lines, comments=None, ndmin=2)
        return None

    def whole(self, values: Array, what: str) -> Array:
        """Convert columns of the rows that were read last."""
        bad = ~((abs(values) < 2**53) & (values == np.rint(values)))
        if bad.any():
            raise self.refuse(what, len(values) - np.argwhere(bad)[0, 0])
        return values.astype(np.int64)

    def counts(self, length: int, what: str) -> list[int]:
        """Read a line that starts with some counts."""
        row = self.rows(1, what, length)
        return list(self.whole(np.where(row < 0, np.nan, row), what)[0].tolist())
