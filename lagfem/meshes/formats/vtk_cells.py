"""VTK's cell types, which its XML and legacy files share."""

from collections.abc import Iterator

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError
from lagfem.meshes.formats.raw import Block, Shape, polygon_shape, tags_among, unsupported

POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7
PIXEL = 8
_EMPTY = 0
_QUADRATIC_POLYGON = 36

# The linear, quadratic, cubic, Lagrange and Bézier types.
_TYPES = {
    Shape.POINT: (1, POLY_VERTEX),
    Shape.LINE: (3, 21, 35, 68, 75),
    Shape.TRIANGLE: (5, 22, 34, 69, 76),
    Shape.QUADRILATERAL: (9, 23, 28, 30, 70, 77),
    Shape.TETRAHEDRON: (10, 24, 71, 78),
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds}
# The further nodes of a Bézier cell are control points, which do not lie on its edges.
_BEZIER = (76, 77, 78)
_SOLIDS = {
    "hexahedra": (11, 12, 25, 29, 33, 72, 79),
    "prisms": (13, 15, 16, 26, 31, 32, 73, 80),
    "pyramids": (14, 27, 37, 74, 81),
    "polyhedra": (41, 42),
}


def vtk_blocks(
    kinds: Ints, offsets: Ints, nodes: Ints, cell_fields: dict[str, Floats]
) -> Iterator[Block]:
    """Sort cells by type and size. Cell k has the nodes from `offsets[k]` to `offsets[k + 1]`."""
    sizes = np.diff(offsets)
    if len(sizes) != len(kinds):
        raise InputError(f"it is damaged: it has {len(sizes)} cells but {len(kinds)} cell types.")
    if (sizes < (kinds != _EMPTY)).any() or offsets[0] != 0 or offsets[-1] != len(nodes):
        raise InputError("it is damaged: its cell offsets do not match its cells.")
    for kind in np.unique(kinds[kinds != _EMPTY]):
        for size in np.unique(sizes[kinds == kind]):
            rows = np.flatnonzero((kinds == kind) & (sizes == size))
            shape, parts = _parts(kind, size)
            table = nodes[offsets[rows, None, None] + parts].reshape(-1, parts.shape[1])
            rows = rows.repeat(len(parts))
            if kind == STRIP:
                # A strip turns a corner by repeating a point, which gives no triangle.
                proper = (table != np.roll(table, 1, axis=1)).all(axis=1)
                table = table[proper]
                rows = rows[proper]
            fields = {name: values[rows] for name, values in cell_fields.items()}
            curves_lost = kind in (*_BEZIER, _QUADRATIC_POLYGON) and parts.shape[1] < size
            yield Block(shape, table.astype(np.int64), tags_among(fields), fields, curves_lost)


def _parts(kind: int, size: int) -> tuple[Shape, Ints]:
    """Return the shape of the elements in one cell, and which of its nodes each of them has."""
    if kind in (POLY_LINE, STRIP):
        shape = Shape.LINE if kind == POLY_LINE else Shape.TRIANGLE
        return shape, np.arange(size - shape.dim)[:, None] + np.arange(shape.corners)
    if kind in (POLYGON, _QUADRATIC_POLYGON):
        corners = size if kind == POLYGON else size // 2
        return polygon_shape(corners), np.arange(corners)[None]
    if kind == PIXEL:
        return Shape.QUADRILATERAL, np.array([[0, 1, 3, 2]])
    if kind not in _SHAPES:
        solid = next((name for name, kinds in _SOLIDS.items() if kind in kinds), None)
        raise unsupported(f"VTK's type {kind}", solid)
    shape = _SHAPES[kind]
    return shape, np.arange(min(size, shape.corners) if kind in _BEZIER else size)[None]
