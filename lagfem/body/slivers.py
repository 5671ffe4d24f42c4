"""The volume that facets cut out of an obstacle.

Nodes that bunch up on a concave wall leave long chords through it, and so gain volume. Pressure
would drive them on until the mesh is ruined. So pressure acts on the volume less that gain.
"""

import itertools
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats, Ints
from lagfem.base.parallel import sum_of
from lagfem.body.boundaries import SLIDING, BoundaryFacets
from lagfem.body.walls import CurvedWall, Walls
from lagfem.fem.layout import Layout
from lagfem.fem.symbols import Symbols

# Taking off too much evens the nodes out, which is safe where they slide into a tighter bend.
_MARGIN = 1.5
# A wall that turns by less than this angle across the whole mesh counts as straight.
_STRAIGHT = 1e-3


type Slivers = tuple[Ints, dict[str, Floats]]
"""The cells on concave walls, and the values for `free_det`."""


def find_slivers(
    layout: Layout, origin: Floats, boundary: BoundaryFacets, walls: Walls, extent: float
) -> Slivers | None:
    """Return the slivers of a body, if it has any. Collective."""
    dim = layout.dim
    boundary = boundary.where((boundary.kind == SLIDING) & (dim > 1))
    corners = origin[
        layout.cell_nodes[boundary.cell[:, None], layout.basis.facet_nodes[boundary.side, :dim]]
    ]
    bends = np.zeros(len(corners))
    for patch in np.unique(boundary.patch):
        if isinstance(wall := walls.surfaces[patch], CurvedWall):
            shapes = wall.curvature(corners[boundary.patch == patch].mean(axis=1))
            bends[boundary.patch == patch] = -np.linalg.eigvalsh(shapes)[:, 0]
    concave = bends * extent > _STRAIGHT
    if not sum_of(layout.comm, concave):
        return None

    cells = boundary.cell[concave]
    bend = np.zeros(layout.cells)
    edges = np.zeros((layout.cells, dim - 1, dim))
    bend[cells] = bends[concave]
    edges[cells] = corners[concave, 1:] - corners[concave, :1]
    values = {f"edge {i}": edges[:, i] for i in range(dim - 1)}
    values["sliver"] = _MARGIN * bend / layout.flat.volumes
    if layout.degree > 1:
        # A curved facet misses the wall by that much less than its chord does.
        values["chord share"] = bend**2 * (edges**2).sum(axis=2).mean(axis=1) / 12
    return np.unique(cells).astype(np.int32), values


def free_det(s: Symbols) -> Any:
    """Return J less the gain of the sliver on a wall of curvature κ.

    Under a straight facet lies κ · area · Σ edge² / (2 dim (dim + 1)). A curved one also gains
    κ · area · x″²/192 if its nodes slip along it, with x″ the tangential second derivative.
    """
    edges = [s.per_cell(f"edge {i}", (s.dim,)) for i in range(s.dim - 1)]
    sides = [*edges, *(a - b for a, b in itertools.combinations(edges, 2))]
    moved = [ufl.grad(s.x) * side for side in sides]

    def area(vectors: list[Any]) -> Any:
        normal = vectors[0] if s.dim == 2 else ufl.cross(*vectors[:2]) / 2
        return ufl.sqrt(ufl.dot(normal, normal))

    now, before = (area(each) * sum(ufl.dot(v, v) for v in each) for each in (moved, sides))
    gain = (now - before) / (2 * s.dim * (s.dim + 1))
    if s.degree > 1:
        slips = (
            ufl.dot(ufl.dot(ufl.grad(ufl.grad(s.x)), side) * side, tangent) ** 2
            / ufl.dot(tangent, tangent)
            for side, tangent in zip(sides, moved, strict=True)
        )
        # Four times the estimate, because x″ is sampled inside the cell and not on the facet.
        gain = s.per_cell("chord share") * gain + area(moved) * sum(slips) / 48
    return s.det - s.per_cell("sliver") * gain
