"""What a mesh file holds, before it is checked and reduced to simplices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError

# How many records are compared at first. It affects only the speed.
_FIRST_LOOK = 64


class Shape(Enum):
    """A kind of element, as its dimension and its number of corners."""

    POINT = (0, 1)
    LINE = (1, 2)
    TRIANGLE = (2, 3)
    QUADRILATERAL = (2, 4)
    POLYGON = (2, 5)  # Or more corners, and no other nodes.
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
        curves_lost: Whether the file curves them in a way that `nodes` does not show.
    """

    shape: Shape
    nodes: Ints
    tags: Ints | None = None
    fields: dict[str, Floats] = field(default_factory=dict)
    curves_lost: bool = False

    @property
    def corners(self) -> int:
        """The number of corners of each element."""
        return self.nodes.shape[1] if self.shape is Shape.POLYGON else self.shape.corners


@dataclass
class RawMesh:
    """Points, and elements of any dimension.

    Attributes:
        points: Positions, with one to three components.
        blocks: The elements. The same element may come more than once.
        names: The dimension and the tag of each named group, with its name.
        point_fields: Arrays with a value for each point.
        element_sets: Elements that have a name but no number. A name may come more than once.
        point_sets: The rows of the points in each named set.
        numbered_last: The sets that get their tags after all others, whose tags then do not depend
            on them.
        warnings: What the user should know, each to follow "The file was read, but".
    """

    points: Floats
    blocks: list[Block]
    names: list[tuple[int, int, str]] = field(default_factory=list)
    point_fields: dict[str, Floats] = field(default_factory=dict)
    element_sets: list[tuple[str, Block]] = field(default_factory=list)
    point_sets: dict[str, Ints] = field(default_factory=dict)
    numbered_last: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def unsupported(kind: str, solids: str | None = None) -> InputError:
    """Return the error for a type of element: one of these solids, or else an unknown one."""
    if solids:
        return InputError(
            f"it has {solids} ({kind}). In 3D only tetrahedra can be used, so mesh it with those."
        )
    return InputError(
        f"it has elements of {kind}, which is not known to be a line, a triangle, a quadrilateral, "
        "a polygon or a tetrahedron."
    )


def polygon_shape(corners: int) -> Shape:
    """Return the shape of a polygon with this many corners."""
    if corners <= Shape.TRIANGLE.corners:
        return Shape.TRIANGLE
    return Shape.QUADRILATERAL if corners == Shape.QUADRILATERAL.corners else Shape.POLYGON


def rows_of(numbers: Ints, ranking: Ints, nodes: Ints) -> Ints:
    """Turn node numbers, which may have gaps, into rows. `ranking` sorts `numbers`."""
    at = np.searchsorted(numbers, nodes, sorter=ranking)
    if (at == len(numbers)).any() or (numbers[ranking[at]] != nodes).any():
        raise InputError("an element refers to a node that the file does not have.")
    return ranking[at]


def gmsh_names(field_data: dict[str, Floats], blocks: list[Block]) -> list[tuple[int, int, str]]:
    """Pick the names of groups from the field data of a file that was converted from Gmsh.

    A name holds its group's tag and dimension. Other pairs of integers match no group.
    """
    groups = {
        (tag, block.shape.dim)
        for block in blocks
        for tag in np.unique(block.fields.get("gmsh:physical", []))
    }
    pairs = {name: tuple(v.ravel()) for name, v in field_data.items() if v.dtype.kind in "iu"}
    return [(int(pair[1]), int(pair[0]), name) for name, pair in pairs.items() if pair in groups]


def tags_among(fields: dict[str, Floats]) -> Ints | None:
    """Pick the tags from the cell data of a format that has no special place for them."""
    for name in ("gmsh:physical", "CellEntityIds"):
        if name in fields:
            return np.where(fields[name] > 0, fields[name], -1).astype(np.int64)
    for name in ("facet_tags", "cell_tags", "name_to_read", "medit:ref", "avsucd:material"):
        if name in fields:
            return fields[name].astype(np.int64)
    whole = [values for values in fields.values() if values.dtype.kind in "iu"]
    return whole[0].astype(np.int64) if len(whole) == 1 else None


def runs(
    stream: Ints, key: slice | Callable[[Ints], slice], width: Callable[[Ints], int]
) -> Iterator[Ints]:
    """Cut a stream of records of varying length into tables of like records.

    Args:
        stream: The records, end to end.
        key: The entries of a record that decide its length, or a function that gives them.
        width: The length of the record at the start of a stream.
    """
    most = _FIRST_LOOK
    while len(stream):
        length = width(stream)
        if not 0 < length <= len(stream):
            raise InputError("its list of elements is cut short or damaged.")
        table = stream[: min(most, len(stream) // length) * length].reshape(-1, length)
        keys = table[:, key(stream) if callable(key) else key]
        unlike = (keys != keys[0]).any(axis=1)
        table = table[: unlike.argmax()] if unlike.any() else table
        # Looking ahead by twice the last run keeps the cost linear.
        most = max(_FIRST_LOOK, 2 * len(table))
        stream = stream[table.size :]
        yield table
