"""The length of a NetCDF file. The library reads zeros beyond the end of a short classic one."""

from __future__ import annotations

import math
import os
from pathlib import Path

from femfg.mesh.raw import Fault

_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], start=1))
"""The size of each type, by its number."""


def require_whole(path: Path, head: bytes) -> None:
    """Raise if a file lacks some of the values that it describes. The ``head`` is its start."""
    if head.startswith(b"CDF"):
        _require_classic(path)
    elif head[8:9] in (b"\0", b"\2", b"\3"):
        # HDF5's superblock, by its version, has the address of the file's end.
        _require_length(path, int.from_bytes(head[28 if head[8] else 40 :][:8], "little"))


def _require_classic(path: Path) -> None:
    length = path.stat().st_size
    with open(path, "rb") as file:
        version = file.read(4)[3]

        def number(width: int = 8 if version == 5 else 4) -> int:
            if len(data := file.read(width)) < width:
                raise Fault("the NetCDF file is cut off or damaged: its header does not end")
            return int.from_bytes(data)

        def skip(each: int = 1) -> None:
            file.seek(-(-each * number() // 4) * 4, os.SEEK_CUR)

        def entries() -> range:
            number(4)
            if (count := number()) > length // 8:
                raise Fault("the NetCDF file is cut off or damaged: its header does not end")
            return range(count)

        def attributes() -> None:
            for _ in entries():
                skip()
                skip(_BYTES[number(4)])

        records, sizes, ends, repeated = number(), [], [0], []
        for _ in entries():
            skip()
            sizes.append(number())
        attributes()
        for _ in entries():
            skip()
            shape = [sizes[number()] for _ in range(min(number(), 1024))]
            attributes()
            size = _BYTES[number(4)] * math.prod(count or 1 for count in shape)
            number()
            end = number(4 if version == 1 else 8) + size
            if shape[:1] == [0]:
                repeated.append((end, size))
            else:
                ends.append(end)
    stride = sum(size + -size % 4 * (len(repeated) > 1) for _, size in repeated)
    ends += [end + (records - 1) * stride for end, _ in repeated if records]
    _require_length(path, max(ends))


def _require_length(path: Path, described: int) -> None:
    if described > (length := path.stat().st_size):
        raise Fault(
            f"the NetCDF or HDF5 file is cut off: it has {length:,} bytes, but describes "
            f"{described:,}. Copy or download it again"
        )
