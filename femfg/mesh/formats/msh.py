"""Gmsh files of format 2.2 and 4.1, text or binary.

meshio is not used: it drops the node numbers that $Periodic and $NodeData refer to, keeps one
physical group for each element, and fails where only some entities have groups.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from femfg.arrays import Array
from femfg.mesh.formats.msh_sections import Section, split_sections
from femfg.mesh.raw import HIGH_ORDER, NODES, VOLUME, Fault, NodeIndex, RawMesh

_KINDS = {
    1: "line",
    2: "triangle",
    3: "quad",
    8: "line3",
    9: "triangle6",
    10: "quad9",
    15: "point",
    16: "quad8",
}
_VOLUMES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93}

# The kind of some elements, their node tags, a mask for each physical group, and their partitions.
type Block = tuple[str, Array, dict[int, Array], set[int]]
# The physical groups and the partitions of a point, curve or surface.
type Entity = tuple[Array, set[int]]
# The dimension of two periodic entities, the map between them, and rows (node, partner).
type Link = tuple[int, list[float], Array]
_MOST_COMPONENTS = 81


def read_msh(content: bytes) -> RawMesh:
    """Parse the bytes of a Gmsh file."""
    version, sections = split_sections(content)

    def named(*names: str) -> list[Section]:
        # Gmsh writes the whole mesh again before each view that it appends.
        return list({s.body: s for s in sections if s.name in names}.values())

    nodes, elements = named("Nodes", "ParametricNodes"), named("Elements")
    for name, found in (("Nodes", nodes), ("Elements", elements)):
        if not found:
            raise Fault(
                f"no 2D cells: the file ends without a ${name} section. "
                "Mesh it before saving (gmsh -2), or copy it again"
            )
        if len(found) > 1:
            raise Fault(
                f"it has {len(found)} different ${name} sections. Save one mesh in each file"
            )
    tags, points = _nodes_2(nodes[0]) if version == 2 else _nodes_4(nodes[0])
    nodes[0].finish()
    raw, index = RawMesh(points), NodeIndex(tags)

    names = dict(entry for section in named("PhysicalNames") for entry in _names(section))
    if version == 2:
        blocks = _elements_2(elements[0])
    else:
        entities = named("Entities", "PartitionedEntities")
        blocks = _elements_4(elements[0], dict(e for s in entities for e in _entities(s)))
    partitions: set[int] = set()
    for kind, node_tags, physical, held in blocks:
        partitions |= held if kind.startswith(("triangle", "quad")) else set()
        groups: dict[str, Array] = {}
        for tag, members in physical.items():
            name = names.get((1 if kind.startswith("line") else 2, tag)) or str(tag)
            groups[name] = groups.get(name, False) | members
        raw.add(kind, index(node_tags), groups)

    if len(partitions) == 1:
        raw.warnings.append(
            f"The mesh is only partition {partitions.pop()} of a larger one, and its cuts are "
            "walls. For the whole, save it as one file (Mesh.PartitionSplitMeshFiles = 0)."
        )

    links = [
        link for s in named("Periodic") for link in (_links_2 if version == 2 else _links_4)(s)
    ]
    # Periodic Surface copies a mesh. It links the curves round it too, by the same map.
    copies = [affine for dim, affine, _ in links if dim == 2 and affine]
    for dim, affine, pairs in links:
        if dim == 1 and affine not in copies:
            pairs = index(pairs)
            raw.links.append(pairs[(pairs >= 0).all(axis=1)])
    _add_node_data(raw, index, named("NodeData"))
    return raw


def _kind(code: int) -> str:
    if code in _VOLUMES:
        raise Fault(VOLUME)
    if code not in _KINDS:
        raise Fault(f"it has elements of Gmsh type {code}, of order 3 or more. {HIGH_ORDER}")
    return _KINDS[code]


def _names(section: Section) -> Iterator[tuple[tuple[int, int], str]]:
    for _ in range(int(section.line())):
        dim, tag, name = section.line().split(maxsplit=2)
        yield (int(dim), abs(int(tag))), name.strip('"')


def _nodes_2(section: Section) -> tuple[Array, Array]:
    count = int(section.line())
    if section.name == "Nodes":
        tags, points = section.rows(count, ("int", 1), ("real", 3))
        return tags[:, 0], points
    rows = []
    for _ in range(count):
        rows.append(section.rows(1, ("int", 1), ("real", 3), ("int", 2)))
        section.take("real", rows[-1][2][0, 0] % 3)
    return np.array([row[0][0, 0] for row in rows]), np.array([row[1][0] for row in rows])


def _nodes_4(section: Section) -> tuple[Array, Array]:
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        dim, _, parametric = section.take("int", 3)
        count = section.one("size")
        tags.append(section.take("size", count))
        points.append(section.rows(count, ("real", 3 + dim * parametric))[0][:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_2(section: Section) -> Iterator[Block]:
    left = int(section.line())
    numbers = section.remaining_integers()
    listed, position = numbers.tolist(), 0
    starts: dict[tuple[int, int], list[int]] = {}  # Where each element's tags begin.
    while left > 0 and position + 3 <= len(listed):
        if section.types is None:
            _, code, tags = listed[position : position + 3]
            count, first = 1, position + 3
        else:
            code, count, tags = listed[position : position + 3]
            first = position + 4
        width = 1 + tags + NODES[_kind(code)]
        position = first - 1 + count * width
        if count < 1 or tags < 0 or position > len(listed):
            break
        starts.setdefault((code, tags), []).extend(range(first, position, width))
        left -= count
    if left or position != len(listed):
        raise section.damaged("does not hold the number of elements that it announces")
    for (code, tags), begin in starts.items():
        rows = numbers[np.add.outer(begin, np.arange(tags + NODES[_kind(code)]))]
        physical = abs(rows[:, 0]) * (tags > 0)
        groups = {int(tag): physical == tag for tag in np.unique(physical) if tag}
        yield _kind(code), rows[:, tags:], groups, set(rows[:, 3].tolist()) if tags > 3 else set()


def _entities(section: Section) -> Iterator[tuple[tuple[int, int], Entity]]:
    """Yield what is known of each (dimension, entity)."""
    partitioned = section.name == "PartitionedEntities"
    total, ghosts = section.take("size", 2) if partitioned else (1, 0)
    section.take("int", 2 * ghosts)
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            tag, parent_dim, held = section.one("int"), dim, set()
            if partitioned:
                parent_dim = section.take("int", 2)[0]
                held = set(section.take("int", section.one("size")).tolist())
            section.take("real", 6 if dim else 3)
            physical = abs(section.take("int", section.one("size")))
            if dim:
                section.take("int", section.one("size"))
            # A line between partitions carries the groups of the surface that it cuts.
            if parent_dim == dim:
                yield (dim, tag), (physical, held if total > 1 else set())


def _elements_4(section: Section, entities: dict[tuple[int, int], Entity]) -> Iterator[Block]:
    for _ in range(section.take("size", 4)[0]):
        dim, entity, code = section.take("int", 3)
        kind = _kind(code)
        rows = section.rows(section.one("size"), ("size", 1 + NODES[kind]))[0]
        everything = np.ones(len(rows), dtype=bool)
        physical, held = entities.get((dim, entity), ((), set()))
        yield kind, rows[:, 1:], {int(tag): everything for tag in physical}, held
    section.finish()


def _links_2(section: Section) -> Iterator[Link]:
    # This section is text in binary files too.
    for _ in range(int(section.line())):
        dim, count = int(section.line().split()[0]), section.line()
        affine = [round(float(word), 9) for word in count.split()[1:]]
        if count.startswith("Affine"):
            count = section.line()
        pairs = [_pair(section.line()) for _ in range(int(count))]
        yield dim, affine, np.array(pairs, dtype=np.int64).reshape(-1, 2)


def _pair(line: str) -> tuple[int, int]:
    node, partner = line.split()
    return int(node), int(partner)


def _links_4(section: Section) -> Iterator[Link]:
    for _ in range(section.one("size")):
        dim = section.take("int", 3)[0]
        affine = section.take("real", section.one("size")).round(9).tolist()
        yield dim, affine, section.rows(section.one("size"), ("size", 2))[0]


def _add_node_data(raw: RawMesh, index: NodeIndex, sections: list[Section]) -> None:
    """Keep each view, with NaN at nodes that it leaves out. Time steps become "name@step"."""
    views: dict[str, dict[int, Array]] = {}
    for section in sections:
        strings, _, integers = (_header_lines(section) for _ in range(3))
        step, width, count = map(int, integers[:3])
        if not 0 < width <= _MOST_COMPONENTS:
            raise section.damaged(f"announces {width} components")
        tags, values = section.rows(count, ("int", 1), ("real", width))
        steps = views.setdefault((strings[0].strip('"') if strings else "") or "data", {})
        nodes = index(tags[:, 0])
        nodes, values = nodes[nodes >= 0], values[nodes >= 0]
        # Partitions complete a step. A view that contradicts one of its name is a further step.
        while step in steps and (
            steps[step].shape[1] != width or (abs(steps[step][nodes] - values) > 0).any()
        ):
            step += 1
        steps.setdefault(step, np.full((len(raw.points), width), np.nan))[nodes] = values
    for name, steps in views.items():
        for step, table in steps.items():
            raw.add_point_data(name if len(steps) == 1 else f"{name}@{step}", table)


def _header_lines(section: Section) -> list[str]:
    return [section.line() for _ in range(min(int(section.line()), len(section.body)))]
