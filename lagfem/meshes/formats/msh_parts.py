"""What all versions of Gmsh's format share: sections, numbers, element types and views."""

import math
import re
from collections.abc import Iterator
from functools import cache

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Shape, unsupported

# Gmsh's element types of order 1 to 10, and the incomplete ones, which have nodes only on edges.
_COMPLETE = {
    Shape.LINE: (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    Shape.TRIANGLE: (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    Shape.QUADRILATERAL: (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    Shape.TETRAHEDRON: (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
}
_INCOMPLETE = {
    Shape.TRIANGLE: (2, 9, 20, 22, 24, 52, 53, 54, 55, 56),
    Shape.QUADRILATERAL: (3, 16, 39, 40, 41, 57, 58, 59, 60, 61),
    Shape.TETRAHEDRON: (4, 11, 137, 32, 33, 79, 80, 81, 82, 83),
}
_EDGES = {Shape.TRIANGLE: 3, Shape.QUADRILATERAL: 4, Shape.TETRAHEDRON: 6}
_POINT = 15
_SOLIDS = {
    "hexahedra": (5, 12, 17, *range(92, 106)),
    "prisms": (6, 13, 18, 90, 91, *range(106, 118)),
    "pyramids": (7, 14, 19, *range(118, 132)),
    "polyhedra": (35,),
}


@cache
def element_type(kind: int) -> tuple[Shape, int]:
    """Return the shape and the number of nodes of one of Gmsh's element types."""
    if kind == _POINT:
        return Shape.POINT, 1
    for shape, kinds in _COMPLETE.items():
        if kind in kinds:
            order = kinds.index(kind) + 1
            square = shape is Shape.QUADRILATERAL
            return shape, (order + 1) ** 2 if square else math.comb(order + shape.dim, shape.dim)
    for shape, kinds in _INCOMPLETE.items():
        if kind in kinds:
            return shape, shape.corners + _EDGES[shape] * kinds.index(kind)
    solids = next((name for name, kinds in _SOLIDS.items() if kind in kinds), None)
    raise unsupported(f"Gmsh's type {kind}", solids)


class Numbers:
    """The numbers of one section, taken in turn. `order` is a byte order, or None for text."""

    def __init__(self, body: bytes, order: str | None) -> None:
        self.order = order
        self._data = np.frombuffer(body, np.uint8) if order else np.fromstring(body, sep=" ")

    def table(self, rows: int, *columns: tuple[str, int]) -> list[Floats]:
        """Take rows that consist of groups of columns, each given by its type and width."""
        widths = self._widths(columns)
        count = int(rows) * sum(widths)
        if not 0 <= count <= len(self._data):
            raise InputError("a section has fewer numbers than it announces.")
        table = self._data[:count].reshape(-1, sum(widths))
        self._data = self._data[count:]
        parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        result = []
        for part, (kind, _) in zip(parts, columns, strict=True):
            values = part.copy().view(self.order + kind) if self.order else part
            result.append(values.astype(float if kind == "f8" else np.int64))
        return result

    def rows_left(self, *columns: tuple[str, int]) -> int:
        """Return how many such rows there is room for."""
        return len(self._data) // sum(self._widths(columns))

    def _widths(self, columns: tuple[tuple[str, int], ...]) -> list[int]:
        return [n * (np.dtype(kind).itemsize if self.order else 1) for kind, n in columns]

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


def sections_of(content: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section."""
    content = content.removeprefix(b"\xef\xbb\xbf")
    if re.match(rb"\s*\$NOD\s", content):
        raise InputError("it is in Gmsh's format 1. Save it in format 4.1 or 2.2.")
    start = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
    position = 0
    while match := start.match(content, position):
        name = match[1].decode()
        closing = b"$End" + match[1]
        end = content.find(closing, match.end())
        if end < 0:
            raise InputError(f"it is cut short: its ${name} section has no end.")
        yield name, content[match.end() : end]
        position = end + len(closing)
    if content[position:].strip():
        raise InputError(f"it is cut short or damaged after byte {position}.")


def views(
    sections: list[tuple[str, bytes]], wanted: str, order: str | None
) -> dict[str, tuple[Ints, Floats]]:
    """Return the last step of each scalar view, as sorted numbers and their values.

    A step may be split over several sections. Of two values for one number, the later counts.
    """
    steps: dict[str, dict[tuple[int, float], list[list[Floats]]]] = {}
    for body in (body for name, body in sections if name == wanted):
        header = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            header.append(lines)
        names, times, integers = header
        step, components, length = map(int, integers[:3])
        if components == 1 and length > 0 and names:
            name = names[0].decode(errors="replace").strip().strip('"')
            stream = Numbers(body, order)
            parts = steps.setdefault(name, {}).setdefault(
                (step, float(times[0]) if times else 0), []
            )
            parts.append(stream.table(length, ("i4", 1), ("f8", 1)))
            stream.finish()
    result = {}
    for name, history in steps.items():
        numbers, values = (
            np.concatenate(c)[::-1, 0] for c in zip(*history[max(history)], strict=True)
        )
        numbers, rows = np.unique(numbers, return_index=True)
        result[name] = numbers, values[rows]
    return result
