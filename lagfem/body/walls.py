"""Fixed walls, rebuilt from facets as smooth patches that meet at corners."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.compiled import compiled
from lagfem.meshes.simplices import components

CORNER_ANGLE = np.radians(35.0)
# A corner that turns by less than this hardly obstructs a flow.
_GENTLE_ANGLE = np.radians(10.0)
# Wide enough for coordinates that were saved in single precision.
_FLAT_ANGLE = 2e-5
# A vertex's quadric counts up to this many of its longest edges away, so that neighbours overlap.
_REACH = 1.3
# By dimension: how many vertices lie within that reach at most, and how many each fit uses.
_BLENDED = {2: 8, 3: 32}
_FITTED = {2: 5, 3: 16}
# The weight with which the last quadric continues a patch beyond its end.
_BEYOND_THE_END = 1e-12
# Newton's method brings a point from a chord to its wall in so many steps.
_PROJECTIONS = 4


@dataclass(frozen=True)
class Walls:
    """All facets that are not free, as they were at the start. The same on every rank.

    Attributes:
        points: Their vertices.
        facets: The vertices of each facet, ordered so that its normal points outwards.
        kind: PINNED or SLIDING, for each facet.
        tag: The user's tag, for each facet.
        patch: The smooth piece of wall that each facet is part of.
        insets: If given, how far each curved patch has been moved inwards, to enclose as much as
            its first facets did.
    """

    points: Floats
    facets: Ints
    kind: Ints
    tag: Ints
    patch: Ints
    insets: tuple[float, ...] = ()

    @cached_property
    def surfaces(self) -> list["Plane | CurvedWall"]:
        """Each patch as the zero set of a function."""
        insets = self.insets or [0.0] * (self.patch.max(initial=-1) + 1)
        return [
            _surface(self.points, self.facets[self.patch == patch], inset)
            for patch, inset in enumerate(insets)
        ]

    def through(self, corners: Floats, patches: Ints) -> "Walls":
        """Return the walls with each curved patch moved to the mean level of some facets on it."""
        areas = facet_areas(corners)
        insets = [0.0] * len(self.surfaces)
        for patch, wall in enumerate(self.surfaces):
            if isinstance(wall, CurvedWall):
                insets[patch] = wall.inset
                chosen = patches == patch
                if chosen.any():
                    levels = wall.level(np.concatenate(corners[chosen]))[0]
                    weights = areas[chosen].repeat(corners.shape[1])
                    insets[patch] -= float(np.average(levels, weights=weights))
        return replace(self, insets=tuple(insets))

    @cached_property
    def reentrant_corners(self) -> Floats:
        """The vertices at which two patches meet and jut into the domain. No node can pass them."""
        if self.points.shape[1] == 1 or not len(self.facets):
            return self.points[:0]
        first, second = _neighbours(self.facets)
        corners = self.points[self.facets]
        normals = facet_normals(corners)
        centres = corners.mean(axis=1)
        juts = ((centres[second] - centres[first]) * normals[first]).sum(axis=1) > 0
        juts &= (normals[first] * normals[second]).sum(axis=1) < np.cos(_GENTLE_ANGLE)
        juts &= self.patch[first] != self.patch[second]
        first, second = self.facets[first[juts]], self.facets[second[juts]]
        return self.points[np.unique(first[(first[:, :, None] == second[:, None]).any(axis=2)])]

    def axes_of(self, tags: Sequence[int]) -> Mask:
        """Mark the axes along which the facets with some tags face."""
        normals = facet_normals(self.points[self.facets[np.isin(self.tag, tags)]])
        return (np.abs(normals) > np.cos(_GENTLE_ANGLE)).any(axis=0)

    def project(self, points: Floats, rows: Ints, patches: Ints) -> Floats:
        """Return the points with each of `rows` moved onto its patch, or onto all of several."""
        points = points.copy()
        for _ in range(_PROJECTIONS):
            for patch in np.unique(patches):
                chosen = np.unique(rows[patches == patch])
                level, slope = self.surfaces[patch].level(points[chosen])
                points[chosen] -= (level / (slope**2).sum(axis=1))[:, None] * slope
        return points


def facet_normals(corners: Floats) -> Floats:
    """Return the unit normals of facets given as (facets, dim, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    match corners.shape[1]:
        case 1:
            return np.ones((len(corners), 1))
        case 2:
            return _unit(edges[:, 0, ::-1] * [1, -1])
    return _unit(np.cross(edges[:, 0], edges[:, 1]))


def facet_areas(corners: Floats) -> Floats:
    """Return the areas of such facets."""
    sides = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(sides @ sides.mT)) / max(sides.shape[1], 1)


def find_patches(points: Floats, facets: Ints, kind: Ints) -> Ints:
    """Number the smooth patches.

    A bend is a corner if it is sharp, or if it lies between two flat stretches of several
    facets each. Any other bend is taken for the sampling of a curve.
    """
    if points.shape[1] == 1 or not len(facets):
        return np.arange(len(facets))
    first, second = _neighbours(facets)
    normals = facet_normals(points[facets])
    chord = np.linalg.norm(normals[first] - normals[second], axis=1)
    coplanar = chord < _FLAT_ANGLE
    stretch = components(np.column_stack([first, second])[coplanar], len(facets))

    # A flat stretch has a vertex that touches no other stretch.
    lowest = np.full(len(points), len(facets))
    highest = np.full(len(points), -1)
    np.minimum.at(lowest, facets, stretch[:, None])
    np.maximum.at(highest, facets, stretch[:, None])
    inner = (lowest == highest) & (np.bincount(facets.ravel(), minlength=len(points)) > 1)
    flat = np.isin(stretch, lowest[inner])

    bend = (chord < 2 * np.sin(CORNER_ANGLE / 2)) & ~(flat[first] & flat[second])
    smooth = (coplanar | bend) & (kind[first] == kind[second])
    return components(np.column_stack([first, second])[smooth], len(facets))


@dataclass(frozen=True)
class Plane:
    """A flat wall, which goes on for ever."""

    origin: Floats
    normal: Floats

    def level(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the distance outside the wall, and its gradient."""
        return (x - self.origin) @ self.normal, np.broadcast_to(self.normal, x.shape)


class CurvedWall:
    """A blend of quadrics, one fitted at each vertex. Exact for circles and spheres."""

    def __init__(self, points: Floats, facets: Ints, inset: float = 0.0) -> None:
        self.inset = inset
        used, facets = np.unique(facets, return_inverse=True)
        self._points = points = points[used]
        self._tree = scipy.spatial.KDTree(points)
        dim = points.shape[1]
        normals = np.zeros_like(points)
        self._reach = np.zeros(len(points))
        np.add.at(normals, facets, facet_normals(points[facets])[:, None])
        edges = np.linalg.norm(points[facets] - points[np.roll(facets, 1, axis=1)], axis=2)
        np.maximum.at(self._reach, facets, _REACH * edges.max(axis=1, keepdims=True))
        self._normals = _unit(normals)
        self._near = min(len(points), _BLENDED[dim])
        self._fit(min(len(points), _FITTED[dim]))

    def level(self, x: Floats) -> tuple[Floats, Floats]:
        """Return about the distance outside the wall, and its exact gradient."""
        near = self._tree.query(x, self._near)[1]
        levels, gradients = _blend(
            np.ascontiguousarray(x), near, self._points, self._normals, self._shapes, self._reach
        )
        return levels + self.inset, gradients

    def curvature(self, x: Floats) -> Floats:
        """Return nearly the Hessian of the level function."""
        return self._shapes[self._tree.query(x)[1]]

    def _same_side(self, near: Ints) -> Mask:
        return np.einsum("pki,pi->pk", self._normals[near], self._normals[near[:, 0]]) > 0

    def _fit(self, count: int) -> None:
        """Fit z + a·t + ½ tᵀSt + ½ κz² = 0 in the frame (t, z), with κ the mean of S."""
        points = self._points
        dim = self._points.shape[1]
        distance, near = self._tree.query(points, count)
        tangents = np.linalg.svd(self._normals[:, None])[2][:, 1:]
        upright = np.einsum("pi,pj->pij", self._normals, self._normals)
        shapes = []
        for i, j in zip(*np.triu_indices(dim - 1), strict=True):
            outer = np.einsum("pi,pj->pij", tangents[:, i], tangents[:, j])
            shapes.append(outer + (upright / (dim - 1) if i == j else outer.transpose(0, 2, 1)))
        basis = np.stack(shapes, axis=1)

        offset = (points[near] - points[:, None]) / self._reach[:, None, None]
        weights = self._same_side(near) / np.maximum(distance / self._reach[:, None], 0.1) ** 3
        linear = np.einsum("pki,pai->pka", offset, tangents)
        quadratic = np.einsum("pki,paij,pkj->pka", offset, basis, offset) / 2
        system = np.concatenate([linear, quadratic], axis=2) * weights[:, :, None]
        heights = np.einsum("pki,pi->pk", offset, self._normals) * weights
        fit = -np.einsum("pak,pk->pa", np.linalg.pinv(system, rcond=1e-8), heights)

        normals = self._normals + np.einsum("pa,pai->pi", fit[:, : dim - 1], tangents)
        scale = self._reach * np.linalg.norm(normals, axis=1)
        self._shapes = np.einsum("pa,paij->pij", fit[:, dim - 1 :], basis) / scale[:, None, None]
        self._normals = _unit(normals)


@compiled(error_model="numpy")
def _blend(
    x: Floats, near: Ints, points: Floats, normals: Floats, shapes: Floats, reaches: Floats
) -> tuple[Floats, Floats]:
    """Return the weighted mean of the quadrics near each point, and its gradient."""
    count, dim = x.shape
    levels = np.zeros(count)
    gradients = np.zeros((count, dim))
    offset = np.empty(dim)
    rising = np.empty(dim)
    for p in range(count):
        total = 0.0
        rising[:] = 0.0
        for vertex in near[p]:
            square = 0.0
            facing = 0.0
            for i in range(dim):
                offset[i] = x[p, i] - points[vertex, i]
                square += offset[i] ** 2
                facing += normals[vertex, i] * normals[near[p, 0], i]
            gap = max(1 - np.sqrt(square) / reaches[vertex], 0.0) * (facing > 0)
            weight = gap**4 * (5 - 4 * gap) + _BEYOND_THE_END * (vertex == near[p, 0])
            value = 0.0
            slope = -20 * gap**3 / reaches[vertex] ** 2
            for i in range(dim):
                bent = 0.0
                for j in range(dim):
                    bent += shapes[vertex, i, j] * offset[j]
                value += (normals[vertex, i] + bent / 2) * offset[i]
                gradients[p, i] += weight * (normals[vertex, i] + bent)
            for i in range(dim):
                gradients[p, i] += slope * offset[i] * value
                rising[i] += slope * offset[i]
            total = total + weight
            levels[p] = levels[p] + weight * value
        levels[p] /= total
        for i in range(dim):
            gradients[p, i] = (gradients[p, i] - levels[p] * rising[i]) / total
    return levels, gradients


def _surface(points: Floats, facets: Ints, inset: float) -> Plane | CurvedWall:
    normals = facet_normals(points[facets])
    if np.abs(normals - normals[0]).max() < 10 * _FLAT_ANGLE:
        return Plane(points[facets[0, 0]], _unit(normals.mean(axis=0)))
    return CurvedWall(points, facets, inset)


def _neighbours(facets: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of facets that share all but one vertex."""
    dim = facets.shape[1]
    ridges = np.sort(np.concatenate([np.delete(facets, i, axis=1) for i in range(dim)]), axis=1)
    order = np.lexsort(ridges.T)
    shared = np.flatnonzero((ridges[order[1:]] == ridges[order[:-1]]).all(axis=1))
    return order[shared] % len(facets), order[shared + 1] % len(facets)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
