"""What a mesh file holds, before it is checked and reduced to simplices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError


class Shape(Enum):
    """A kind of element, as its dimension and its number of corners."""

    POINT = (0, 1)
    LINE = (1, 2)
    TRIANGLE = (2, 3)
    QUADRILATERAL = (2, 4)
    TETRAHEDRON = (3, 4)

    def __init__(self, dim: int, corners: int) -> None:
        self.dim = dim
        self.corners = corners


@dataclass
class Block:
    """Elements of one kind.

    Attributes:
        shape: Their kind.
        nodes: For each, its corners and then any further nodes, in VTK's order.
        tags: A number for each, or -1 for none.
        fields: Arrays with a value for each.
    """

    shape: Shape
    nodes: Ints
    tags: Ints | None = None
    fields: dict[str, Floats] = field(default_factory=dict)


@dataclass
class RawMesh:
    """Points, and elements of any dimension.

    Attributes:
        points: Positions, with one to three components.
        blocks: The elements. The same element may come more than once.
        names: The dimension and the tag of each named group, with its name.
        point_fields: Arrays with a value for each point.
    """

    points: Floats
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)
    point_fields: dict[str, Floats] = field(default_factory=dict)


def unsupported(kind: str) -> InputError:
    """Return the error for a kind of element that cannot be used."""
    return InputError(
        f"it has elements of {kind}. Only intervals, triangles, quadrilaterals and tetrahedra "
        "can be used, so no hexahedra, prisms or pyramids."
    )


def tags_among(fields: dict[str, Floats]) -> Ints | None:
    """Pick the tags from the cell data of a format that has no special place for them."""
    for name in ("gmsh:physical", "CellEntityIds"):
        if name in fields:
            return np.where(fields[name] > 0, fields[name], -1).astype(np.int64)
    for name in ("facet_tags", "name_to_read"):
        if name in fields:
            return fields[name].astype(np.int64)
    whole = [values for values in fields.values() if values.dtype.kind in "iu"]
    return whole[0].astype(np.int64) if len(whole) == 1 else None


def runs(stream: Ints, key: slice, width: Callable[[Ints], int]) -> Iterator[Ints]:
    """Cut a stream of records of varying length into tables of like records.

    Args:
        stream: The records, end to end.
        key: The entries of a record that decide its length.
        width: The length of the record at the start of a stream.
    """
    most = 64
    while len(stream):
        length = width(stream)
        if not 0 < length <= len(stream):
            raise InputError("its list of elements is cut short or damaged.")
        table = stream[: min(most, len(stream) // length) * length].reshape(-1, length)
        unlike = (table[:, key] != table[0, key]).any(axis=1)
        table = table[: unlike.argmax()] if unlike.any() else table
        # Looking ahead by twice the last run keeps the cost linear.
        most = max(64, 2 * len(table))
        stream = stream[table.size :]
        yield table
