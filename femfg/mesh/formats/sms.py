"""The 2DM meshes of SMS, whose materials become regions and whose node strings named lines."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from femfg.mesh.formats.tags import grouped
from femfg.mesh.raw import Fault, NodeIndex, RawMesh

# Each card's kind of cell, and its columns in the usual order. SMS lists nodes round the cell.
_CELLS = {
    "E3T": ("triangle", [0, 1, 2]),
    "E4Q": ("quad", [0, 1, 2, 3]),
    "E6T": ("triangle6", [0, 2, 4, 1, 3, 5]),
    "E8Q": ("quad8", [0, 2, 4, 6, 1, 3, 5, 7]),
    "E9Q": ("quad9", [0, 2, 4, 6, 1, 3, 5, 7, 8]),
}


def read_2dm(text: str) -> RawMesh:
    """Read the cells, the nodes' z as point data, and the node strings."""
    nodes: list[list[float]] = []
    cells: dict[str, list[list[int]]] = {}
    strings: list[tuple[str, list[int]]] = []
    string: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        card, *words = line.partition("#")[0].split() or [""]
        try:
            if (card := card.upper()) == "ND":
                nodes.append([float(words[n]) for n in range(4)])
            elif card in _CELLS:
                columns = _CELLS[card][1]
                material = int(float((words[len(columns) + 1 :] or ["0"])[0]))
                cells.setdefault(card, []).append([*(int(words[n + 1]) for n in columns), material])
            while card == "NS" and words:
                string.append(int(words.pop(0)))
                if string[-1] < 0:  # The last node, which a name or a number may follow.
                    strings.append((" ".join(words).strip('"') or str(len(strings) + 1), string))
                    string, words = [], []
        except (ValueError, IndexError):
            raise Fault(f"the 2DM file is damaged: line {number} reads {line[:70]!r}") from None
    if string:
        raise Fault("the 2DM file is cut off inside a node string")
    table = np.array(nodes).reshape(-1, 4)
    raw, index = RawMesh(table[:, 1:3]), NodeIndex(table[:, 0].astype(np.int64))
    raw.add_point_data("z", table[:, 3])
    for card, rows in cells.items():
        listed = np.array(rows)
        raw.add(_CELLS[card][0], index(listed[:, :-1]), grouped(listed[:, -1]))
    corners = [block[:, : 4 if kind[0] == "q" else 3].ravel() for kind, block in raw.blocks]
    for name, string in strings if corners else []:
        chain = index(np.abs(string))
        edges = np.array(list(pairwise(chain[np.isin(chain, np.concatenate(corners))])))
        raw.add("line", edges, {name: np.arange(len(edges))})
    return raw
