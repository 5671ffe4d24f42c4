"""Telling whether a boundary has run into itself. J > 0 does not rule that out."""

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.geometry.boxes import meeting
from lagfem.meshes.simplices import components, det

# Winding numbers change by 1, or by ½ for a point on the surface, so more than this is a change.
_ANOTHER_TURN = 0.75
# Angles and barycentric coordinates below this are zero but for round-off.
_ROUND_OFF = 1e-9
# A list of near facets serves until a point has moved by this share of the smallest facet.
_LEEWAY = 0.4


class OverlapTest:
    """A test of one closed surface of straight facets, whose points move."""

    def __init__(self, points: Floats, facets: Ints, free: Mask) -> None:
        """Take the surface at a time without overlap. Two walls may touch each other."""
        self._facets = facets
        self._free = free
        self._part = components(facets, len(points))[facets[:, 0]]
        self._probes = np.unique(self._part, return_index=True)[1]
        self._nesting = self._windings(points)
        self._list_near_pairs(points)

    def contacts(self, points: Floats) -> Floats:
        """Return places where facets cross, or where one part has got inside another."""
        if points.shape[1] > 1:
            crossings = self._crossings(points)
            if len(crossings) or len(self._probes) == 1:
                return crossings
        changed = (np.abs(self._windings(points) - self._nesting) > _ANOTHER_TURN).any(axis=1)
        return points[self._facets[self._probes[changed]]].mean(axis=1)

    def _crossings(self, points: Floats) -> Floats:
        """Return the points at which an edge of one boundary facet pierces another facet."""
        if not np.abs(points - self._listed_at).max() <= self._leeway:
            self._list_near_pairs(points)
        if not len(self._near):
            return points[:0]
        corners = points[self._facets]
        a, b = self._near.T
        low = corners.min(axis=1)
        high = corners.max(axis=1)
        pairs = self._near[((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)]
        a, b = corners[np.vstack([pairs, pairs[:, ::-1]]).T]
        edges = [(0, 1)] if points.shape[1] == 2 else [(0, 1), (1, 2), (2, 0)]
        return np.concatenate([_piercings(a[:, i], a[:, j], b) for i, j in edges])

    def _list_near_pairs(self, points: Floats) -> None:
        """Find the facets that may cross before any point has used up the leeway."""
        facets = self._facets
        corners = points[self._facets]
        low = corners.min(axis=1)
        high = corners.max(axis=1)
        self._listed_at = points.copy()
        self._leeway = _LEEWAY * (high - low).max(axis=1).min()
        low = low - self._leeway
        high = high + self._leeway
        a, b = meeting(low, high, low, high)
        apart = (facets[a, :, None] != facets[b, None, :]).all(axis=(1, 2))
        self._near = np.column_stack([a, b])[apart & (self._free[a] | self._free[b])]

    def _windings(self, points: Floats) -> Floats:
        """Return how often each part winds round a point of each other part."""
        parts = len(self._probes)
        corners = points[self._facets]
        if parts == 1:
            return np.zeros((1, 1))
        windings = np.array(
            [
                np.bincount(self._part, _turns(corners - corners[probe].mean(axis=0)))
                for probe in self._probes
            ]
        )
        np.fill_diagonal(windings, 0)
        return windings


def _piercings(start: Floats, end: Floats, facets: Floats) -> Floats:
    """Return the points at which segments meet their facets."""
    columns = np.concatenate([(start - end)[:, None], facets[:, 1:] - facets[:, :1]], axis=1)
    sizes = np.linalg.norm(columns, axis=2).prod(axis=1)
    oblique = np.abs(det(columns)) > _ROUND_OFF * sizes
    start = start[oblique]
    end = end[oblique]
    columns = columns[oblique].transpose(0, 2, 1)
    weights = np.linalg.solve(columns, (start - facets[oblique, 0])[:, :, None])[:, :, 0]
    hit = (weights.min(axis=1) >= -_ROUND_OFF) & (weights[:, 0] <= 1 + _ROUND_OFF)
    hit &= weights[:, 1:].sum(axis=1) <= 1 + _ROUND_OFF
    return (start + weights[:, :1] * (end - start))[hit]


def _turns(corners: Floats) -> Floats:
    """Return the share of a full turn under which each facet is seen from the origin."""
    if corners.shape[1] == 1:
        return np.sign(corners[:, 0, 0]) / 2
    a, b = corners[:, 0], corners[:, 1]
    if corners.shape[1] == 2:
        return np.arctan2(det(corners), (a * b).sum(axis=1)) / (2 * np.pi)
    lengths = np.linalg.norm(corners, axis=2)
    products = (corners * np.roll(corners, 1, axis=1)).sum(axis=2) * np.roll(lengths, -1, axis=1)
    return np.arctan2(det(corners), lengths.prod(axis=1) + products.sum(axis=1)) / (2 * np.pi)
