"""Gmsh's formats 2.2, 4.0 and 4.1, as text or binary.

Gmsh itself would run a file that is really a script, and meshio loses the second physical group
of an entity and refuses valid files in which some entities have none. So they are parsed here.
"""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats.msh_parts import Numbers, element_type, sections_of, views
from lagfem.meshes.formats.raw import Block, RawMesh, rows_of, runs

_QUADRATIC_TETRAHEDRON = 11
# Parametric nodes are read this many at a time, so that a change of dimension wastes little.
_BATCH = 1024

# The element type, then for each element its number, its nodes' numbers and its physical tag.
type Elements = tuple[int, Ints, Ints, Ints]


@dataclass(frozen=True)
class _Layout:
    """How format 4 is written.

    Attributes:
        size: The type of counts.
        old: Whether it is version 4.0, which orders some numbers differently from 4.1.
    """

    size: str
    old: bool

    def totals(self, stream: Numbers) -> Ints:
        """Take a section's header, and return its numbers of blocks and of items."""
        return stream.take(self.size, 2 if self.old else 4)[:2]

    def block(self, stream: Numbers) -> tuple[int, int, int, int]:
        """Take a block's dimension, entity, kind and number of items."""
        first, second, kind = stream.take("i4", 3)
        dim, entity = (second, first) if self.old else (first, second)
        return dim, entity, kind, stream.take(self.size, 1)[0]


def read_msh(path: Path) -> RawMesh:
    """Read a Gmsh file, with its physical groups and its scalar data."""
    listed = list(sections_of(path.read_bytes()))
    sections = dict(listed)
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned. Save it from Gmsh without partitions.")
    node_section = "ParametricNodes" if "ParametricNodes" in sections else "Nodes"
    for name in ("MeshFormat", node_section, "Elements"):
        count = sum(name == other for other, _ in listed)
        if count != 1:
            raise InputError(f"it has {count} ${name} sections, not one. It may be cut short.")
    header, _, marker = sections["MeshFormat"].partition(b"\n")
    version, binary, word = header.decode().split()
    byte_order = "<" if marker.startswith(b"\x01") else ">"
    order = None if binary == "0" else byte_order
    if version in ("4", "4.0", "4.1"):
        layout = _Layout(f"u{word}", version != "4.1")
        numbers, points = _nodes_4(Numbers(sections["Nodes"], order), layout)
        entities = sections.get("Entities")
        groups = _groups(Numbers(entities, order), layout) if entities else {}
        elements = list(_elements_4(Numbers(sections["Elements"], order), layout, groups))
    elif version in ("2", "2.0", "2.1", "2.2"):
        read_nodes = _nodes_2 if node_section == "Nodes" else _parametric_nodes_2
        numbers, points = read_nodes(sections[node_section], order)
        elements = _elements_2(sections["Elements"], order)
    else:
        raise InputError(f"it is in Gmsh's format {version}. Save it in format 4.1 or 2.2.")
    if len(np.unique(numbers)) != len(numbers):
        raise InputError("two of its nodes have the same number.")

    on_nodes, on_elements = (views(listed, name, order) for name in ("NodeData", "ElementData"))
    blocks = []
    ranking = np.argsort(numbers)
    for kind, ids, nodes, tags in elements:
        rows = rows_of(numbers, ranking, nodes)
        # Gmsh and VTK differ in the last two edges of a tetrahedron.
        if kind == _QUADRATIC_TETRAHEDRON:
            rows = rows[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]]
        fields = {name: _spread(ids, *data) for name, data in on_elements.items()}
        blocks.append(
            Block(element_type(kind)[0], rows, np.where(tags == 0, -1, np.abs(tags)), fields)
        )
    point_fields = {name: _spread(numbers, *data) for name, data in on_nodes.items()}
    return RawMesh(points, blocks, _names(sections.get("PhysicalNames", b"")), point_fields)


def _nodes_2(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    """Return the numbers and the positions of the nodes, in version 2 of the format."""
    count, _, body = body.partition(b"\n")
    stream = Numbers(body, order)
    numbers, points = stream.table(int(count), ("i4", 1), ("f8", 3))
    stream.finish()
    return numbers.ravel(), points


def _parametric_nodes_2(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    """Read nodes that go on with their entity's dimension and number, and their place in it."""
    count, _, body = body.partition(b"\n")
    stream = Numbers(body, order)
    numbers = [np.zeros(0, np.int64)]
    points = [np.zeros((0, 3))]
    start = (("i4", 1), ("f8", 3), ("i4", 2))
    left = int(count)
    while left:
        dim = copy(stream).table(1, *start)[2][0, 0]
        # Only curves and surfaces have parameters.
        columns = (*start, ("f8", dim if dim in (1, 2) else 0))
        dims = copy(stream).table(min(left, stream.rows_left(*columns), _BATCH), *columns)[2][:, 0]
        alike = max(1, int(np.append(dims == dim, False).argmin()))
        own, positions, _, _ = stream.table(alike, *columns)
        numbers.append(own.ravel())
        points.append(positions)
        left -= alike
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_2(body: bytes, order: str | None) -> list[Elements]:
    """Read the elements of version 2, as text or in a byte order, grouped by type."""
    count, _, body = body.partition(b"\n")

    def width(record: Ints) -> int:
        if order:
            return 3 + record[1] * (1 + record[2] + element_type(record[0])[1])
        return 3 + record[2] + element_type(record[1])[1]

    tables: dict[tuple[int, int], list[Ints]] = {}
    for run in runs(Numbers(body, order).rest(), slice(0 if order else 1, 3), width):
        kind = run[0, 0 if order else 1]
        tags = run[0, 2]
        table = run[:, 3:] if order else np.delete(run, [1, 2], axis=1)
        tables.setdefault((kind, tags), []).append(
            table.reshape(-1, 1 + tags + element_type(kind)[1])
        )
    elements = []
    for (kind, tags), parts in tables.items():
        table = np.concatenate(parts)
        elements.append((kind, table[:, 0], table[:, 1 + tags :], table[:, 1] * (tags > 0)))
    if sum(len(ids) for _, ids, _, _ in elements) != int(count):
        raise InputError(f"it does not have the {int(count)} elements that it announces.")
    return elements


def _groups(stream: Numbers, layout: _Layout) -> dict[tuple[int, int], Ints]:
    """Return the physical tags of each entity, by its dimension and number."""
    groups = {}
    size = layout.size
    for dim, count in enumerate(stream.take(size, 4)):
        for _ in range(count):
            entity = stream.take("i4", 1)[0]
            stream.take("f8", 6 if dim or layout.old else 3)
            groups[dim, entity] = stream.take("i4", stream.take(size, 1)[0])
            if dim:
                stream.take("i4", stream.take(size, 1)[0])
    stream.finish()
    return groups


def _nodes_4(stream: Numbers, layout: _Layout) -> tuple[Ints, Floats]:
    """Return the numbers and the positions of the nodes of version 4."""
    numbers = [np.zeros(0, dtype=np.int64)]
    points = [np.zeros((0, 3))]
    for _ in range(layout.totals(stream)[0]):
        dim, _, parametric, count = layout.block(stream)
        position = ("f8", 3 + dim * parametric)
        if layout.old:
            own, positions = stream.table(count, ("i4", 1), position)
        else:
            own = stream.take(layout.size, count)
            positions = stream.table(count, position)[0]
        numbers.append(own.ravel())
        points.append(positions[:, :3])
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(
    stream: Numbers, layout: _Layout, groups: dict[tuple[int, int], Ints]
) -> Iterator[Elements]:
    """Yield each block of elements of version 4, once for each physical group that it is in."""
    blocks, total = layout.totals(stream)
    announced = total
    number = "i4" if layout.old else layout.size
    for _ in range(blocks):
        dim, entity, kind, count = layout.block(stream)
        ids, nodes = stream.table(count, (number, 1), (number, element_type(kind)[1]))
        total -= count
        for tag in list(groups.get((dim, entity), [])) or [0]:
            yield kind, ids.ravel(), nodes, np.full(count, tag)
    stream.finish()
    if total:
        raise InputError(f"it does not have the {announced} elements that it announces.")


def _names(body: bytes) -> list[tuple[int, int, str]]:
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', body)
    return [(int(dim), int(tag), name.decode(errors="replace")) for dim, tag, name in lines]


def _spread(wanted: Ints, numbers: Ints, values: Floats) -> Floats:
    """Look values up by number. What the file leaves out is NaN."""
    at = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    return np.where(numbers[at] == wanted, values[at], np.nan)
