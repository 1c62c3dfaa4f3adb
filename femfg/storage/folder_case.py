"""The resolved case of a run folder: every default spelled out, and its data beside it."""

from __future__ import annotations

import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femfg.atomic import replacing, writing
from femfg.problem.tables import CASE_FORMAT
from femfg.version import __version__

DATA = "case-data"
_HEADING = re.compile(rb"# Resolved by femfg \S+ Checksum ([0-9a-f]{8})\.\n")


def is_resolved(path: Path) -> bool:
    """Tell whether femfg wrote this case file, and nobody has edited it since."""
    try:
        text = path.read_bytes() if path.is_file() else b""
    except OSError:
        return False
    heading = _HEADING.match(text)
    return heading is not None and int(heading[1], 16) == zlib.crc32(text[heading.end() :])


def write_case(path: Path, tables: Mapping[str, Any] | None) -> None:
    """Write embedded tables as a case file, and their arrays into a folder. Not collective."""
    count = 0

    def write_arrays(name: str, arrays: Mapping[str, Any]) -> str:
        with writing(path.parent / DATA):
            (path.parent / DATA).mkdir(exist_ok=True)
        with replacing(path.parent / DATA / f"{name}.npz") as draft, draft.open("wb") as file:
            np.savez_compressed(file, **arrays)
        return f"{DATA}/{name}.npz"

    def plain(value: Any) -> Any:
        nonlocal count
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if not isinstance(value, Mapping):
            return value
        if isinstance(value.get("mesh"), Mapping):
            return {**value, "mesh": write_arrays("mesh", value["mesh"])}
        if isinstance(value.get("file"), Mapping):
            count += 1
            return {**value, "file": write_arrays(f"field-{count}", value["file"])}
        return {key: plain(item) for key, item in value.items() if item is not None}

    if tables is None:
        body = "# The problem holds Python code, so no case file can state it.\n"
    else:
        body = f"format = {CASE_FORMAT}\n"
        for name, table in plain(tables).items():
            body += f"\n[{name}]\n" + "".join(f"{_entry(*entry)}\n" for entry in table.items())
    heading = f"# Resolved by femfg {__version__}. Checksum {zlib.crc32(body.encode()):08x}.\n"
    with replacing(path) as draft:
        draft.write_bytes((heading + body).encode())


def _entry(key: str, value: Any) -> str:
    """Put an entry on one line, as people write them. tomli-w gives every number its own."""
    import tomli_w

    name = tomli_w.dumps({key: 0}).removesuffix(" = 0\n")
    if isinstance(value, dict):
        return f"{name} = {{ {', '.join(_entry(*entry) for entry in value.items())} }}"
    if isinstance(value, list):
        items = (_entry("item", item).removeprefix("item = ") for item in value)
        return f"{name} = [{', '.join(items)}]"
    return tomli_w.dumps({key: value}).removesuffix("\n")
