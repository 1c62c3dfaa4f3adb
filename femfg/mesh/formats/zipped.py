"""Files that gzip has packed."""

from __future__ import annotations

import gzip
import io
import zlib

from femfg.mesh.formats.text import AGAIN
from femfg.mesh.raw import Fault

MAGIC = b"\x1f\x8b"
_MOST_GROWTH = 100
"""Meshes shrink about ten times."""


def unzipped(content: bytes) -> bytes:
    """Return what a gzip file holds, or any other content as it is."""
    if not content.startswith(MAGIC):
        return content
    limit = _MOST_GROWTH * len(content)
    try:
        plain = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit)
    except EOFError:
        raise Fault(f"the gzip file is cut off. {AGAIN}") from None
    except (OSError, zlib.error) as error:
        raise Fault(f"the gzip file is damaged ({error}). {AGAIN}") from None
    if len(plain) == limit:
        raise Fault(f"the gzip file grows over {_MOST_GROWTH} times. Unpack it first, with gunzip")
    return plain
