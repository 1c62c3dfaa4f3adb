"""Reading TOML as editors and word processors save it.

Unambiguous deviations are repaired, and line numbers are kept. Others raise an error.
"""

from __future__ import annotations

import os
import re
import tomllib
import unicodedata
from typing import Any

from femfg.errors import InputError

MAX_BYTES = 2**20

_WIDE_ENCODINGS = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a ZIP archive or an office document",
    b"{\\rtf": "rich text",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a picture",
    b"\x1f\x8b": "compressed",
    b"$MeshFormat": "a mesh, which belongs under domain.mesh",
}
_PIECE = re.compile(
    r"""
    (?P<comment> \#[^\n]* )
    | (?P<block> "{3} (?:[^"\\] | \\. | "(?!""))*+ "{3,5} | '{3} .*? '{3,5} )
    | (?P<string> "(?:[^"\\\n] | \\[^\n])*+" | '[^'\n]*+' )
    | (?P<curly> ["“”„«»] [^"“”„«»\n]*+ ["“”„«»] | ['‘’‚] [^'‘’‚\n]*+ ['‘’‚] )
    | (?P<truth> (?<![\w.-]) (?i:true|false) (?![\w-] | \s*[=.]) )
    | (?P<minus> [−–‐‑‒] )
    | (?P<invisible> [\ufeff\u200b\u200e\u200f\u2060] )
    | (?P<space> [^\S\n] )
    """,
    re.VERBOSE | re.DOTALL,
)
_PATH = re.compile(r"^[A-Za-z]:\\|^\.{1,2}\\|\.(?:[A-Za-z]{2}[A-Za-z0-9]{0,4}|h5)$")
_HINTS = {
    r"^\s*```": "Remove the fence lines that came with a copy from a web page",
    r"=\s*[-+]?\d+,\d": "Write a decimal point, as in 0.5, not a comma",
    r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5",
    r"\\": "Write a path with / in place of \\",
    r"^\s*(;|//|%)": "A comment starts with #",
    r"^\s*[\w.]+\s*:": "Write key = value",
    r"=\s*\(": "Write a list in square brackets, and a formula in quotes",
    r"=\s*((?!true|false)[A-Za-z]|[-+\d.]+\s*[*/^])": "Text and formulas need quotes",
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the file's tables, or raise ``InputError`` with the file, the line and the cause.

    The file may be UTF-8, UTF-16 or UTF-32, with any line ends, and with any bytes in comments.
    Typographic quotes, spaces and minus signs, and ``True``, stand for their TOML forms.
    Backslashes in a string that looks like a file's path become slashes. Not collective.
    """
    name = os.fspath(path)
    return parse_toml(_decode(_read(name), name), name)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Like `read_toml`, for text. Faults are reported under ``name``."""
    text = re.sub(r"\r*\n|\r", "\n", text)
    # An editor may show these as line ends, and a comment would then swallow a setting.
    _refuse(text, "[\u2028\u2029]", name, "a Unicode line separator; use an ordinary line end")
    _refuse(text, "\0", name, "a NUL byte, so the file is binary or mixes encodings")
    text = _PIECE.sub(_repair, text)
    _refuse(text, "[\udc80-\udcff]", name, "bytes that are not UTF-8 outside a comment")
    try:
        return tomllib.loads(text + "\n")
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, name)) from None
    except RecursionError:
        raise InputError(f"{name}: lists or tables are nested too deeply") from None
    except ValueError:
        raise InputError(f"{name}: a number has too many digits") from None


def _read(name: str) -> bytes:
    try:
        # ExitState a pipe that nobody writes to would otherwise wait for ever.
        with open(name, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a folder, not a case file") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{name}: cannot be read ({cause})") from None
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"{name}: this is {kind}; a case file is plain TOML text")
    if len(data) > MAX_BYTES:
        raise InputError(f"{name}: too large for a case file; the limit is {MAX_BYTES} bytes")
    return data


def _decode(data: bytes, name: str) -> str:
    # Old tools end a file with Ctrl-Z, and pad it with NULs.
    body = data.rstrip(b"\0\x1a")
    if b"\0" in data and not body:
        raise InputError(f"{name}: holds only NUL bytes, so it is binary or damaged")
    for encoding, width in _WIDE_ENCODINGS.items():
        padded = body + b"\0" * (-len(body) % width)
        # TOML starts with a mark, a blank or a plain character, which shows the byte order.
        first = padded[:width].decode(encoding, "ignore")
        if first == "\ufeff" or "\0" < first <= "\xff":
            try:
                return padded.decode(encoding)
            except UnicodeDecodeError as error:
                line = padded[: error.start].decode(encoding).count("\n") + 1
                raise InputError(
                    f"{name}, line {line}: damaged {encoding.upper()} text, or a binary file"
                ) from None
    return body.decode("utf-8", "surrogateescape")


def _refuse(text: str, pattern: str, name: str, cause: str) -> None:
    if found := re.search(pattern, text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{name}, line {line}: {cause}. Save the case as plain UTF-8 text")


def _repair(found: re.Match[str]) -> str:
    piece = found[0]
    match found.lastgroup:
        case "string" | "curly":
            quote = "'" if piece[0] in "'‘’‚" else '"'
            return quote + _with_slashes(piece[1:-1], quote) + quote
        case "truth":
            return piece.lower()
        case "minus":
            return "-"
        case "space":
            return " "
        case "block":
            return piece
    return ""


def _with_slashes(content: str, quote: str) -> str:
    r"""Repair a Windows path. In "meshes\new.msh", TOML would see a line break."""
    if not _PATH.search(content):
        return content
    # A program that escapes a character's code has escaped its backslashes too.
    escaped = re.fullmatch(r'(?:[^\\]|\\[\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})*+', content)
    if quote == '"' and escaped:
        return content.replace("\\\\", "/")
    return re.sub(r"\\+", "/", content)


def _explain(message: str, text: str, name: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+), column (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    character = line[int(found[2]) - 1 :][:1] if found else ""
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        hint = "Give each key and each table once"
    elif not (character.isascii() and character.isprintable()):
        hint = f"Remove U+{ord(character):04X} ({unicodedata.name(character, 'unprintable')})"
    elif line.count('"') % 2 and "\\" not in line:
        hint = "A quote is not closed"
    elif not found and "Invalid value" not in cause:
        hint = "The file ends inside a bracket or a quote, or before a value"
    else:
        hint = next((hint for fault, hint in _HINTS.items() if re.search(fault, line[:200])), "")
    shown = line.strip()[:80]
    return f"{name}, line {number}: {cause or message} in {shown!r}. {hint}".removesuffix(". ")
