"""Gmsh's formats 2.2 and 4.1, as text or binary.

Gmsh itself would run a file that is really a script, and meshio loses the second physical group
of an entity and refuses valid files in which some entities have none. So they are parsed here.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, RawMesh, Shape, runs, unsupported

# For each shape, Gmsh's element types and their numbers of nodes.
_NODES = {
    Shape.POINT: {15: 1},
    Shape.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    Shape.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    Shape.QUADRILATERAL: {3: 4, 16: 8, 10: 9, 36: 16, 37: 25, 38: 36},
    Shape.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
}
_TYPES = {kind: (shape, n) for shape, kinds in _NODES.items() for kind, n in kinds.items()}

# The element type, then for each element its number, its nodes' numbers and its physical tag.
type Elements = tuple[int, Ints, Ints, Ints]


class _Numbers:
    """The numbers of one section, taken in turn. `order` is a byte order, or None for text."""

    def __init__(self, body: bytes, order: str | None) -> None:
        self.order = order
        self._data = np.frombuffer(body, np.uint8) if order else np.fromstring(body, sep=" ")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[Floats]:
        """Take rows that consist of groups of columns, each given by its type and width."""
        widths = [n * (np.dtype(kind).itemsize if self.order else 1) for kind, n in columns]
        count = int(rows) * sum(widths)
        if not 0 <= count <= len(self._data):
            raise InputError("a section has fewer numbers than it announces.")
        table, self._data = self._data[:count].reshape(-1, sum(widths)), self._data[count:]
        parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        result = []
        for part, (kind, _) in zip(parts, columns, strict=True):
            values = part.copy().view(self.order + kind) if self.order else part
            result.append(values.astype(float if kind == "f8" else np.int64))
        return result

    def take(self, kind: str, count: int) -> Floats:
        """Take `count` numbers of one type."""
        return self.table(count, (kind, 1))[0].ravel()

    def rest(self) -> Ints:
        """Take all the integers that are left."""
        return self.take("i4", len(self._data) // (4 if self.order else 1))

    def finish(self) -> None:
        """Refuse numbers that are left over."""
        if len(self._data.tobytes().strip() if self.order else self._data):
            raise InputError("a section has more numbers than it announces.")


def read_msh(path: Path) -> RawMesh:
    """Read a Gmsh file, with its physical groups and its scalar data."""
    listed = list(_sections(path.read_bytes()))
    sections = dict(listed)
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned. Save it from Gmsh without partitions.")
    for name in ("MeshFormat", "Nodes", "Elements"):
        count = sum(name == other for other, _ in listed)
        if count != 1:
            raise InputError(f"it has {count} ${name} sections, not one. It may be cut short.")
    header, _, marker = sections["MeshFormat"].partition(b"\n")
    version, binary, word = header.decode().split()
    order = None if binary == "0" else "<" if marker.startswith(b"\x01") else ">"
    if version == "4.1":
        size = f"u{word}"
        numbers, points = _nodes_4(_Numbers(sections["Nodes"], order), size)
        groups = (
            _groups(_Numbers(sections["Entities"], order), size) if "Entities" in sections else {}
        )
        elements = list(_elements_4(_Numbers(sections["Elements"], order), size, groups))
    elif version in ("2", "2.0", "2.1", "2.2"):
        numbers, points = _nodes_2(sections["Nodes"], order)
        elements = _elements_2(sections["Elements"], order)
    else:
        raise InputError(f"it is in Gmsh's format {version}. Save it in format 4.1 or 2.2.")
    if len(np.unique(numbers)) != len(numbers):
        raise InputError("two of its nodes have the same number.")

    on_nodes, on_elements = (_data(listed, name, order) for name in ("NodeData", "ElementData"))
    blocks, ranking = [], np.argsort(numbers)
    for kind, ids, nodes, tags in elements:
        rows = _rows(numbers, ranking, nodes)
        # Gmsh and VTK differ in the last two edges of a tetrahedron.
        rows = rows[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]] if kind == 11 else rows
        fields = {name: _spread(ids, *data) for name, data in on_elements.items()}
        blocks.append(Block(_TYPES[kind][0], rows, np.where(tags == 0, -1, np.abs(tags)), fields))
    point_fields = {name: _spread(numbers, *data) for name, data in on_nodes.items()}
    return RawMesh(points, blocks, _names(sections.get("PhysicalNames", b"")), point_fields)


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    content = content.removeprefix(b"\xef\xbb\xbf")
    if not re.match(rb"\s*\$(MeshFormat|Comments)", content):
        raise InputError("it does not start with $MeshFormat, as Gmsh's formats 2.2 and 4.1 do.")
    start, position = re.compile(rb"\s*\$(\w+)[ \t\r]*\n"), 0
    while match := start.match(content, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = content.find(closing, match.end())
        if end < 0:
            raise InputError(f"it is cut short: its ${name} section has no end.")
        yield name, content[match.end() : end]
        position = end + len(closing)
    if content[position:].strip():
        raise InputError(f"it is cut short or damaged after byte {position}.")


def _type(kind: int) -> tuple[Shape, int]:
    if kind not in _TYPES:
        raise unsupported(f"Gmsh's type {kind}")
    return _TYPES[kind]


def _nodes_2(body: bytes, order: str | None) -> tuple[Ints, Floats]:
    count, _, body = body.partition(b"\n")
    stream = _Numbers(body, order)
    numbers, points = stream.table(int(count), ("i4", 1), ("f8", 3))
    stream.finish()
    return numbers.ravel(), points


def _elements_2(body: bytes, order: str | None) -> list[Elements]:
    count, _, body = body.partition(b"\n")

    def width(record: Ints) -> int:
        if order:
            return 3 + record[1] * (1 + record[2] + _type(record[0])[1])
        return 3 + record[2] + _type(record[1])[1]

    tables: dict[tuple[int, int], list[Ints]] = {}
    for run in runs(_Numbers(body, order).rest(), slice(0 if order else 1, 3), width):
        kind, tags = run[0, 0 if order else 1], run[0, 2]
        table = run[:, 3:] if order else np.delete(run, [1, 2], axis=1)
        tables.setdefault((kind, tags), []).append(table.reshape(-1, 1 + tags + _TYPES[kind][1]))
    elements = []
    for (kind, tags), parts in tables.items():
        table = np.concatenate(parts)
        elements.append((kind, table[:, 0], table[:, 1 + tags :], table[:, 1] * (tags > 0)))
    if sum(len(ids) for _, ids, _, _ in elements) != int(count):
        raise InputError(f"it does not have the {int(count)} elements that it announces.")
    return elements


def _groups(stream: _Numbers, size: str) -> dict[tuple[int, int], Ints]:
    """Return the physical tags of each entity, by its dimension and number."""
    groups = {}
    for dim, count in enumerate(stream.take(size, 4)):
        for _ in range(count):
            entity = stream.take("i4", 1)[0]
            stream.take("f8", 6 if dim else 3)
            groups[dim, entity] = stream.take("i4", stream.take(size, 1)[0])
            if dim:
                stream.take("i4", stream.take(size, 1)[0])
    stream.finish()
    return groups


def _nodes_4(stream: _Numbers, size: str) -> tuple[Ints, Floats]:
    numbers, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(stream.take(size, 4)[0]):
        (dim, _, parametric), count = stream.take("i4", 3), stream.take(size, 1)[0]
        numbers.append(stream.take(size, count))
        points.append(stream.table(count, ("f8", 3 + dim * parametric))[0][:, :3])
    stream.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(
    stream: _Numbers, size: str, groups: dict[tuple[int, int], Ints]
) -> Iterator[Elements]:
    blocks, total = stream.take(size, 4)[:2]
    announced = total
    for _ in range(blocks):
        (dim, entity, kind), count = stream.take("i4", 3), stream.take(size, 1)[0]
        ids, nodes = stream.table(count, (size, 1), (size, _type(kind)[1]))
        total -= count
        for tag in list(groups.get((dim, entity), [])) or [0]:
            yield kind, ids.ravel(), nodes, np.full(count, tag)
    stream.finish()
    if total:
        raise InputError(f"it does not have the {announced} elements that it announces.")


def _rows(numbers: Ints, ranking: Ints, nodes: Ints) -> Ints:
    """Turn node numbers, which may have gaps, into rows."""
    at = np.searchsorted(numbers, nodes, sorter=ranking)
    if (at == len(numbers)).any() or (numbers[ranking[at]] != nodes).any():
        raise InputError("an element refers to a node that the file does not have.")
    return ranking[at]


def _names(body: bytes) -> list[tuple[int, int, str]]:
    lines = re.findall(rb'(\d+)\s+(\d+)\s+"(.*)"', body)
    return [(int(dim), int(tag), name.decode(errors="replace")) for dim, tag, name in lines]


def _data(
    sections: list[tuple[str, bytes]], wanted: str, order: str | None
) -> dict[str, tuple[Ints, Floats]]:
    """Return the last step of each scalar view, as sorted numbers and their values."""
    views = {}
    for body in (body for name, body in sections if name == wanted):
        header = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            header.append(lines)
        components, count = header[2][1:3]
        if int(components) == 1 and int(count) > 0 and header[0]:
            numbers, values = _Numbers(body, order).table(int(count), ("i4", 1), ("f8", 1))
            ranking = np.argsort(numbers.ravel())
            name = header[0][0].decode(errors="replace").strip().strip('"')
            views[name] = numbers[ranking, 0], values[ranking, 0]
    return views


def _spread(wanted: Ints, numbers: Ints, values: Floats) -> Floats:
    """Look values up by number. What the file leaves out is NaN."""
    at = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    return np.where(numbers[at] == wanted, values[at], np.nan)
