"""The common refinement of two sets of intervals or triangles, in O(N log N), through GEOS."""

from typing import NamedTuple

import numpy as np
import shapely

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.fem.reference import barycentric


class Intersections(NamedTuple):
    """Simplices that each lie in one old and one new simplex.

    Attributes:
        old: The old simplex of each.
        new: The new one.
        shares: Its share of the new one's volume.
        new_weights: The barycentric coordinates of its corners in the new one.
        old_weights: Those in the old one.
    """

    old: Ints
    new: Ints
    shares: Floats
    new_weights: Floats
    old_weights: Floats


def intersections(old_corners: Floats, new_corners: Floats) -> Intersections:
    """Intersect two sets of simplices, each of shape (n, dim + 1, dim)."""
    old, new = shapely.STRtree(_boxes(new_corners)).query(_boxes(old_corners))
    # In barycentric coordinates every new simplex is the same one, at any scale.
    old_in_new = _weights(old_corners[old], new_corners, new)
    meets = _reaches(old_in_new)
    old, new, old_in_new = old[meets], new[meets], old_in_new[meets]
    new_in_old = _weights(new_corners[new], old_corners, old)
    meets = _reaches(new_in_old)
    old, new, old_in_new, new_in_old = (a[meets] for a in (old, new, old_in_new, new_in_old))

    if old_corners.shape[2] == 1:
        pair, weights = np.arange(len(old)), np.clip(old_in_new, 0, 1)
        shares = weights[:, 1, 1] - weights[:, 0, 1]
    else:
        pair, weights = _clip_triangles(old_in_new)
        first, second = weights[:, 1] - weights[:, 0], weights[:, 2] - weights[:, 0]
        shares = first[:, 1] * second[:, 2] - first[:, 2] * second[:, 1]
    return Intersections(old[pair], new[pair], np.abs(shares), weights, weights @ new_in_old[pair])


def _boxes(corners: Floats) -> Floats:
    low, high = corners.min(axis=1), corners.max(axis=1)
    return shapely.box(low[:, 0], low[:, -1], high[:, 0], high[:, -1])


def _weights(points: Floats, corners: Floats, which: Ints) -> Floats:
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    weights = (points - corners[which, :1]) @ (barycentric(inverse) - np.eye(corners.shape[1])[0])[
        which
    ]
    weights[:, :, 0] += 1
    return weights


def _reaches(weights: Floats) -> Mask:
    """Tell whether some corner is on the inner side of each face."""
    inner = np.logical_or.reduce([corner > 1e-12 for corner in weights.transpose(1, 0, 2)])
    return np.logical_and.reduce(inner.T)


def _clip_triangles(weights: Floats) -> tuple[Ints, Floats]:
    """Cut triangles down to where all three weights are positive, and return fans of triangles.

    GEOS clips to a rectangle many times faster than to a triangle. In the plane of two weights,
    one rectangle deals with two sides, and few triangles cross the third as well.
    """
    least = np.minimum(np.minimum(weights[:, 0], weights[:, 1]), weights[:, 2])
    order = (least.argmax(axis=1)[:, None] + np.arange(3)) % 3
    rows = np.arange(len(weights))
    polygons = _clip(shapely.polygons(np.stack([weights[rows, :, order[:, k]] for k in (1, 2)], 2)))
    again = least[rows, order[:, 0]] < 0
    polygons[again] = _clip(shapely.transform(polygons[again], lambda p: barycentric(p)[:, ::2]))
    order[again] = order[again][:, [1, 0, 2]]

    points, owner = shapely.get_coordinates(polygons, return_index=True)
    points = np.take_along_axis(barycentric(points), np.argsort(order, axis=1)[owner], axis=1)
    first = np.searchsorted(owner, rows)[owner]
    second = np.flatnonzero((owner[:-2] == owner[2:]) & (np.arange(len(owner)) > first)[:-2])
    return owner[second], points[np.stack([first[second], second, second + 1], axis=1)]


def _clip(polygons: Floats) -> Floats:
    try:
        return shapely.clip_by_rect(polygons, 0, 0, 1, 1)
    except shapely.errors.GEOSException:
        return shapely.intersection(shapely.make_valid(polygons), shapely.box(0, 0, 1, 1))
