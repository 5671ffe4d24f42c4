"""A new mesh of the support in 1D."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.body.walls import Walls
from lagfem.meshes.mesh import MeshData
from lagfem.meshes.sizing import divide
from lagfem.remeshing.old_density import OldDensity
from lagfem.remeshing.sizing import wanted_sizes
from lagfem.remeshing.wall_outline import NO_WALL


def mesh_line(old: OldDensity, walls: Walls, cells: int) -> tuple[MeshData, Floats, Ints]:
    """Return the mesh, the ends of its intervals, and the wall facet at each end or NO_WALL."""
    order = np.argsort(old.points[:, 0])
    known = old.points[order, 0]
    sizes = wanted_sizes(old, cells)[order]
    fixed = walls.points[walls.facets[:, 0], 0]
    intervals = _intervals(old, np.sort(fixed))
    points = []
    spare = cells - len(intervals)
    for start, end in intervals:
        along = np.concatenate([[start], known[(known > start) & (known < end)], [end]])
        points.append(divide(along, np.interp(along, known, sizes) * cells / max(spare, 1), 2))
    firsts = np.cumsum([0, *map(len, points)])
    left = np.setdiff1d(np.arange(firsts[-1]), firsts[1:] - 1)
    ends = intervals.reshape(-1, 1)
    hits = np.hstack([ends == fixed, np.ones_like(ends, dtype=bool)]).argmax(axis=1)
    data = MeshData(np.concatenate(points)[:, None], np.stack([left, left + 1], axis=1))
    return data, ends, np.where(hits < len(fixed), hits, NO_WALL)


def _intervals(old: OldDensity, walls: Floats) -> Floats:
    """Return the ends of the occupied stretches, joined where they touch and cut at walls."""
    spans = old.corners[old.occupied, :, 0]
    order = np.argsort(spans[:, 0])
    spans = spans[order]
    masses = old.masses[old.occupied][order]
    reach = np.maximum.accumulate(spans[:, 1])
    first = np.flatnonzero(np.append(True, spans[1:, 0] > reach[:-1]))
    intervals = np.stack([spans[first, 0], np.append(reach[first[1:] - 1], reach[-1])], axis=1)
    centres = np.add.reduceat(masses * spans.mean(axis=1), first) / np.add.reduceat(masses, first)
    bounds = np.concatenate([[-np.inf], walls, [np.inf]])
    slot = np.searchsorted(walls, centres)
    return np.clip(intervals, bounds[slot, None], bounds[slot + 1, None])
