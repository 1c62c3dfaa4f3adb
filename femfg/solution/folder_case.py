"""The resolved case of a run folder: every default spelled out, and its data beside it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femfg.problem.tables import CASE_FORMAT
from femfg.solution.storage_archive import replacing, writing

MARK = "# Resolved by femfg"
DATA = "case-data"


def is_resolved(path: Path) -> bool:
    """Tell whether femfg wrote this case file."""
    try:
        with path.open("rb") as file:
            return file.read(len(MARK)) == MARK.encode()
    except OSError:
        return False


def write_case(path: Path, tables: Mapping[str, Any] | None) -> None:
    """Write embedded tables as a case file, and their arrays into a folder. Not collective."""
    import tomli_w

    from femfg import __version__

    count = 0

    def spill(name: str, arrays: Mapping[str, Any]) -> str:
        with writing(path.parent / DATA):
            (path.parent / DATA).mkdir(exist_ok=True)
        with replacing(path.parent / DATA / f"{name}.npz") as file:
            np.savez_compressed(file, **arrays)
        return f"{DATA}/{name}.npz"

    def plain(value: Any) -> Any:
        nonlocal count
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if not isinstance(value, Mapping):
            return value
        if isinstance(value.get("mesh"), Mapping):
            return {**value, "mesh": spill("mesh", value["mesh"])}
        if isinstance(value.get("file"), np.ndarray):
            count += 1
            axes = {axis: value[axis] for axis in "xyt" if axis in value}
            return {"file": spill(f"field-{count}", {"values": value["file"], **axes})}
        return {key: plain(item) for key, item in value.items() if item is not None}

    if tables is None:
        body = "# The problem holds Python code, so no case file can state it.\n"
    else:
        body = tomli_w.dumps({"format": CASE_FORMAT, **plain(tables)})
    with replacing(path) as file:
        file.write(f"{MARK} {__version__}.\n\n{body}".encode())
