"""A layout in which opposite sides are one."""

import math

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Ints
from lagfem.base.errors import InputError, format_point
from lagfem.base.parallel import all_rows, total
from lagfem.fem.layout import Layout
from lagfem.meshes.simplices import components

# Two nodes are images of each other if they differ by less than this share of the mesh's extent.
_SAME_PLACE = 1e-7


class PeriodicLayout(Layout):
    """Nodes on opposite sides keep their own positions, but share their values and sums.

    It is for nodal values alone: a map has no common value at two such nodes.
    """

    def __init__(self, plain: Layout, x: Floats, facets: Ints) -> None:
        """Join the facets with these nodes. Collective."""
        vars(self).update(vars(plain), _flat=None)
        numbers = plain.global_nodes
        self.periods, known, originals = _images(
            *(all_rows(plain.comm, array[facets]) for array in (numbers, x))
        )
        self._joined = np.flatnonzero(np.isin(numbers, known))
        self.global_nodes = numbers.copy()
        self.global_nodes[self._joined] = originals[np.searchsorted(known, numbers[self._joined])]
        self.copies = np.flatnonzero((self.global_nodes != numbers)[: plain.owned])
        self.idle = numbers[self.copies]
        distinct = np.unique(originals)
        self._slots = np.searchsorted(distinct, self.global_nodes[self._joined])
        self._count = len(distinct)

    def with_ghosts(self, own: Floats, width: int | None = None) -> Floats:
        values = super().with_ghosts(own, width)
        values[self.copies] = 0
        return self._across(values)

    def summed(self, local: Floats, *, ghosts: bool = True) -> Floats:
        """Without `ghosts`, a sum is given once: at the original, and not at its copies."""
        values = self._across(np.array(super().summed(local)))
        if not ghosts:
            values[self.copies] = 0
        return values[: None if ghosts else self.owned]

    def _across(self, values: Floats) -> Floats:
        """Give each joined node, in place, the sum over the own nodes that it is one with."""
        is_own = self._joined < self.owned
        sums = np.zeros((self._count, *values.shape[1:]))
        np.add.at(sums, self._slots[is_own], values[self._joined[is_own]])
        values[self._joined] = total(self.comm, sums)[self._slots]
        return values


def _images(numbers: Ints, corners: Floats) -> tuple[Floats, Ints, Ints]:
    """Return the periods, the facets' nodes in order, and for each the least of its images."""
    known, first, vertices = np.unique(numbers, return_index=True, return_inverse=True)
    dim = corners.shape[2]
    points = corners.reshape(-1, dim)[first]
    centres = corners.mean(axis=1)
    lower, upper = points.min(axis=0), points.max(axis=0)
    tolerance = _SAME_PLACE * math.dist(lower, upper)
    sides = [np.abs(corners - end).max(axis=1) <= tolerance for end in (lower, upper)]
    is_matched = np.zeros(len(corners), dtype=bool)
    periods = np.zeros(dim)
    links = [np.zeros((2, 0), dtype=int)]
    for axis, shift in enumerate(np.diag(upper - lower)):
        near, far = (np.flatnonzero(side[:, axis]) for side in sides)
        if not (len(near) and len(far)) or shift[axis] <= tolerance:
            continue
        periods[axis] = shift[axis]
        gaps, partners = scipy.spatial.KDTree(centres[far]).query(centres[near] + shift)
        starts = vertices[near].ravel()
        misses, ends = scipy.spatial.KDTree(points).query(points[starts] + shift)
        fits = (gaps <= tolerance) & (misses.reshape(len(near), -1) <= tolerance).all(axis=1)
        is_matched[near[fits]] = is_matched[far[partners[fits]]] = True
        links.append(np.stack([starts, ends]))
    if not is_matched.all():
        raise InputError(
            f"The periodic sides do not match: the facet at {format_point(centres[~is_matched][0])}"
            " has no image on an opposite side. Give Periodic() to both of two opposite sides of "
            "an interval or a rectangle, and mesh them alike, as structured=True does."
        )
    groups = components(np.hstack(links).T, len(known))
    return periods, known, known[np.unique(groups, return_index=True)[1]][groups]
