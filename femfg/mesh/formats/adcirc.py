"""ADCIRC's fort.14, and SCHISM's .gr3, which adds quadrilaterals to it."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.text import Lines, leading_numbers
from femfg.mesh.raw import NodeIndex, RawMesh

_ISLANDS = {1, 11, 21}
_WEIRS = {4, 5, 24, 25, 64}
"""The types of land boundary that list the nodes on both of their sides."""


def title_lines(text: str) -> int | None:
    """Return how many lines of text come before the counts, or None if this is another format."""
    rows = [leading_numbers(line) for line in text[:4096].split("\n") if line.strip()]
    for skip, (counts, node) in enumerate(pairwise(rows[:4])):
        whole = all(number.is_integer() for number in counts + node[:1])
        if whole and len(counts) == 2 and len(node) not in (0, 2) and not any(rows[1:skip]):
            return skip
    return None


def read_adcirc(text: str) -> RawMesh:
    """Read the cells, the depth, and the boundaries as open1, ..., open, land1, ..., land."""
    lines = Lines(text, "ADCIRC")
    lines.skip(title_lines(text) or 0)
    cells, count = lines.counts(2, "the numbers of elements and nodes")
    what, width = "a node: number, x, y, depth", max(len(lines.peek()), 4)
    nodes = lines.rows(count, what, width, width)
    raw, index = RawMesh(nodes[:, 1:3]), NodeIndex(lines.whole(nodes[:, 0], what))
    raw.walls = ["land"]
    raw.add_point_data("depth", nodes[:, 3])

    what = "an element: number, 3 or 4, and as many nodes"
    rows = lines.rows(cells, what, 5, 6)
    quad = ~np.isnan(rows[:, 5])
    rows[~quad, 5] = 0
    rows[rows[:, 1] != 3 + quad] = np.nan
    corners = lines.whole(rows, what)[:, 2:]
    raw.add("triangle", index(corners[~quad, :3]), {})
    raw.add("quad", index(corners[quad]), {})

    for kind in ("open", "land"):
        # A file may end with its cells, but one that lists open boundaries also lists the land.
        if not lines.left and not raw.lines:
            break
        what = f"the number of {kind} boundaries"
        if len(lines.peek()) > 4:
            raise lines.refuse(what)
        (count,) = lines.counts(1, what)
        if count or lines.left:
            lines.counts(1, f"the number of {kind} boundary nodes")
        for number in range(1, count + 1):
            edges = index(_edges(lines, f"{kind} boundary {number}", kind == "land"))
            raw.add("line", edges, dict.fromkeys([f"{kind}{number}", kind], np.arange(len(edges))))
    return raw


def _edges(lines: Lines, name: str, land: bool) -> Array:
    code = (lines.peek()[1:] or [0])[0] if land else 0
    (count,) = lines.counts(1, f"the number of nodes of {name}")
    what = f"a node of {name}"
    sides = lines.whole(lines.rows(count, what, 2 if code in _WEIRS else 1), what)
    chain = np.concatenate([sides[:, 0], sides[::-1, 1:].ravel()])
    if code in _ISLANDS | _WEIRS:
        chain = np.append(chain, chain[:1])
    return np.column_stack([chain[:-1], chain[1:]])
