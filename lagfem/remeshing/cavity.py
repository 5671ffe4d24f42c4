"""The part of a 2D mesh that must be made anew, and the cells round it that stay as they are."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.body.boundaries import FREE, PINNED, SLIDING
from lagfem.geometry.quality import cell_quality
from lagfem.meshes import simplices
from lagfem.meshes.mesh import MeshData
from lagfem.remeshing.old_density import OldDensity

# A cell of a lower quality than this is replaced, lest it be worn out soon.
_GOOD_QUALITY = 0.3
# So is one whose edges are not between these multiples of the wanted ones.
_SHORTEST = 0.4
_LONGEST = 1.7


class _Limits(NamedTuple):
    """When else a cell goes, and when all go.

    Attributes:
        strain: The factor by which a cell may have grown or shrunk more than the rest.
        noise: The multiple of the mean by which its density may jump. It would keep that for ever.
        quiet: The share of the density below which that mean counts for nothing.
        least_share: The share of the cells that must be able to stay.
    """

    strain: float
    noise: float
    quiet: float
    least_share: float


# Linear cells always have jumps. They show the density best on an even mesh, which a large cavity
# with its ragged edge would spoil.
_IF_LINEAR = _Limits(1.2, 4.0, 1e-3, 0.8)
_IF_CURVED = _Limits(1.5, 2.0, 1e-5, 0.1)


@dataclass(frozen=True)
class KeptCells:
    """Cells of the old mesh that stay.

    Attributes:
        cells: Their numbers.
        vertices: The old nodes at their corners.
        outer: Their edges on the boundary of the old material, as positions. It is on the left.
        inner: Their edges towards the cavity, as old nodes.
    """

    old: OldDensity
    cells: Ints
    vertices: Ints
    outer: Floats
    inner: Ints

    @classmethod
    def of(cls, old: OldDensity, is_kept: Mask) -> "KeptCells":
        """Find the edges of some cells."""
        layout = old.density.layout
        edge = old.edge
        cells = np.flatnonzero(is_kept)
        vertices = layout.cell_nodes[:, :3]
        is_lost = np.zeros(layout.nodes, dtype=bool)
        is_lost[vertices[~is_kept]] = True
        near = is_lost[vertices].any(axis=1)
        ours, theirs = (simplices.facets_of(vertices[near & each]) for each in (is_kept, ~is_kept))
        facets = edge.segments[is_kept[edge.cells]].reshape(-1, 2 * edge.per_facet, 2)
        inner = ours[simplices.find(ours, theirs) >= 0]
        return cls(old, cells, vertices[cells], facets[:, [0, -1]], inner)

    @cached_property
    def seam(self) -> Floats:
        """The edges towards the cavity, as positions."""
        return self.old.points[self.inner]

    def joined(self, points: Floats, triangles: Ints) -> MeshData:
        """Return a mesh of these cells, followed by those that fill the cavity."""
        x = self.old.points
        on_seam = np.unique(self.inner)
        gaps, nearest = scipy.spatial.KDTree(x[on_seam]).query(points)
        numbers = np.where(gaps == 0, np.append(on_seam, 0)[nearest], len(x) + np.arange(len(gaps)))
        cells = np.vstack([self.vertices, numbers[triangles]])
        is_used = np.bincount(cells.ravel(), minlength=len(x) + len(points)) > 0
        return MeshData(np.vstack([x, points])[is_used], (np.cumsum(is_used) - 1)[cells])


def sound_cells(old: OldDensity, sizes: Floats, changed: Ints) -> Mask:
    """Mark the cells that can stay, given the wanted sizes and those at a changed outline."""
    body = old.density.body
    layout = old.density.layout
    x = old.points
    limits = _IF_CURVED if layout.degree > 1 else _IF_LINEAR
    vertices = layout.cell_nodes[:, :3]
    volumes = layout.deformed_volumes(x)
    areas = layout.flat.deformed_volumes(x)
    length = np.sqrt(areas / simplices.regular_volume(2)) / sizes[vertices].mean(axis=1)
    growth = areas / layout.flat.deformed_volumes(body.origin)
    strain = np.log(growth / np.average(growth, weights=body.masses))
    is_bad = ~old.occupied_cells | (cell_quality(layout, x) < _GOOD_QUALITY)
    is_bad |= (length < _SHORTEST) | (length > _LONGEST) | (np.abs(strain) > np.log(limits.strain))
    is_bad[changed] = True
    jumps = old.density.errors()
    usual = max(jumps.sum(), limits.quiet * body.masses.sum()) / volumes.sum()
    is_bad |= jumps / volumes > limits.noise * usual

    # Where a front meets a wall, it may have run on to another wall or off the end of its own.
    is_lost = body.nodes_on(FREE) & (body.nodes_on(SLIDING) | body.nodes_on(PINNED))
    is_lost[vertices[is_bad]] = True
    is_sound = ~is_lost[vertices].any(axis=1)
    # A cell whose corners are all on the cavity would only make its outline ragged.
    is_lost[vertices[~is_sound]] = True
    is_sound &= ~is_lost[vertices].all(axis=1)
    return is_sound & (limits.least_share < is_sound.mean() < 1)
