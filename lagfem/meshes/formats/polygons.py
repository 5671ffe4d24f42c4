"""Cutting quadrilaterals and other polygons into triangles."""

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.meshes import simplices

# The second diagonal must be better by this fraction, so that round-off does not decide a tie.
_CLEARLY_BETTER = 1e-6


def split(points: Floats, polygons: Ints) -> Ints:
    """Return n - 2 triangles for each polygon of n corners, one polygon after another."""
    return (_split_quadrilaterals if polygons.shape[1] == 4 else _split_larger)(points, polygons)


def _split_quadrilaterals(points: Floats, quads: Ints) -> Ints:
    """Cut each quadrilateral along the diagonal that lies inside it and gives better triangles."""
    options = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    corners = points[options.reshape(-1, 3)]
    signs = np.sign(simplices.signed_volumes(corners)).reshape(-1, 2, 2).prod(axis=2)
    scores = signs * simplices.quality(corners).reshape(-1, 2, 2).min(axis=2)
    if (scores.max(axis=1) < 0).any():
        at = points[quads[scores.max(axis=1).argmin()]].mean(axis=0)
        raise InputError(f"the quadrilateral at {format_point(at)} crosses itself.")
    second = scores[:, 1] > scores[:, 0] + _CLEARLY_BETTER * np.abs(scores[:, 0])
    return options[np.arange(len(quads)), second.astype(int)].reshape(-1, 3)


def _split_larger(points: Floats, polygons: Ints) -> Ints:
    """Triangulate polygons of equally many corners, which need not be convex."""
    import shapely

    corners = points[polygons]
    regions = shapely.polygons(corners)
    sound = shapely.is_valid(regions)
    triangles = shapely.constrained_delaunay_triangles(np.where(sound, regions, None))
    sound &= shapely.get_num_geometries(triangles) == polygons.shape[1] - 2
    if not sound.all():
        at = corners[sound.argmin()].mean(axis=0)
        raise InputError(f"the polygon at {format_point(at)} crosses or touches itself.")
    # Shapely gives positions, and closes each triangle with its first corner again.
    found = shapely.get_coordinates(triangles).reshape(len(polygons), -1, 4, 2)[:, :, :3]
    which = (found.reshape(len(polygons), -1, 1, 2) == corners[:, None]).all(axis=3).argmax(axis=2)
    return np.take_along_axis(polygons, which, axis=1).reshape(-1, 3)
