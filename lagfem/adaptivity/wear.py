"""How far the cells of a moving mesh have changed since it was made."""

import numpy as np

from lagfem.adaptivity.facts import CellWear
from lagfem.base.arrays import TINY, Floats
from lagfem.base.parallel import largest, max_of, total
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.fem.reference import simplex
from lagfem.flows.species import VACUUM
from lagfem.geometry.bends import bends
from lagfem.geometry.quality import cell_quality

# A cell is drained when it is well below the level at which a new mesh would leave it out.
_DRAINED = VACUUM / 3
# A cell below this share of the mean volume has not grown too large.
_LEAST_OVERGROWN_VOLUME = 0.4
# A curved cell is near folding once its least J is below this share of what it was.
_LOW_DETERMINANT = 0.25
# A new mesh would do no better for an edge that has not turned this many times as far since.
_FURTHER_BENT = 1.5


class Wear:
    """The measures for one body. All are collective, and give the same answer on all ranks."""

    def __init__(self, body: Body, *, has_fronts: bool) -> None:
        self._body = body
        self._layout = layout = body.layout.flat
        self._has_fronts = has_fronts
        self._volumes = layout.deformed_volumes(body.origin)
        self._quality = cell_quality(layout, body.origin)
        sums = total(layout.comm, [self._volumes.sum(), body.masses.sum(), layout.cells])
        self._volume, self._mass, self._cells = sums

    def of_cells(self, x: Floats, masses: Floats) -> CellWear:
        """Return the wear of the worst cells, at these positions and with these masses."""
        layout = self._layout
        empty = self._body.empty
        volumes = layout.deformed_volumes(x)
        expansions = volumes / self._volumes
        densities = masses / self._body.layout.deformed_volumes(x)
        sums = [volumes.sum(), masses.sum(), densities @ masses]
        volume, mass, weighted_density = total(layout.comm, sums)

        qualities = cell_quality(layout, x) / self._quality
        in_tail = empty & (not self._has_fronts)
        sizes = volumes / (volume / self._cells)
        swellings = expansions / (volume / self._volume)
        gains = masses / (self._body.masses + TINY) / (mass / self._mass)
        is_drained = densities < _DRAINED * weighted_density / mass
        may_overgrow = ~empty & (sizes > _LEAST_OVERGROWN_VOLUME)

        # One reduction serves all, since a least value is minus the greatest of the negatives.
        own = [
            -qualities[~in_tail].min(initial=1),
            -expansions[empty].min(initial=1),
            np.minimum(sizes, swellings)[~is_drained].max(initial=1),
            np.minimum(gains, swellings)[may_overgrow].max(initial=1),
        ]
        quality, empty_volume, swelling, overgrowth = largest(layout.comm, own).tolist()
        return CellWear(-quality, -empty_volume, swelling, overgrowth)

    def bend(self, x: Floats) -> float:
        """Return the greatest angle by which an edge of a 2D front turns, if that has grown."""
        body = self._body
        nodes = body.boundary.where(body.boundary.kind == FREE).nodes(body.layout)
        first, now = (bends(each, nodes)[1] for each in (body.origin, x))
        return max(max_of(body.layout.comm, now[now > _FURTHER_BENT * first]), 0.0)

    def folding(self, before: Floats, x: Floats) -> float:
        """Return the greatest factor by which a step has lowered a J that is low.

        No pressure keeps a curved cell from folding between the points of its rule.
        """
        layout = self._layout
        if layout.degree == 1:
            return 1.0
        # The proven bound on J is far too low to foretell anything.
        points = simplex(layout.dim, layout.degree + 1).nodes
        now = layout.det_at(x, points).min(axis=1)
        last = layout.det_at(before, points).min(axis=1)
        is_low = now < _LOW_DETERMINANT * self._body.origin_det.min(axis=1)
        return max(max_of(layout.comm, last[is_low] / np.maximum(now[is_low], TINY)), 1.0)
