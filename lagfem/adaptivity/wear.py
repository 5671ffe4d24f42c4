"""Telling when the cells of a moving mesh have worn out, or its boundary has hit something."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from lagfem.base.arrays import Floats, Mask
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import largest, sum_of, total
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING
from lagfem.fem.reference import simplex
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.geometry.quality import cell_quality
from lagfem.meshes.simplices import regular_volume
from lagfem.remeshing.wall_outline import WallOutline

# A cell is worn out when it has kept this share of its quality, or an empty one of its volume,
_WORN = 0.12
# or when it has become this many times larger than the others.
_SWOLLEN = 12.0
# Where the mass itself grows, as at an invading front, the flow hangs on those very cells, and
# they may swell by only this much more than the others.
_OVERGROWN = 2.5
# The far tail of a diffusing density may suffer more before it is worth a transfer, and so may
# curved cells, which lose more in one.
_WORN_IN_A_TAIL, _WORN_IF_CURVED = _WORN / 6, _WORN / 4
# A curved cell is folding if its least J falls by this factor in a step, and is already low.
_FOLDING = 2.0
# A cell spans a gap if it has grown so much more than the others, is so many times their size,
# and is well below the level at which a new mesh would leave it out.
_STRETCHED, _LARGE, _DRAINED = _SWOLLEN / 3, 2, VACUUM / 3
# An overlap deeper than this share of a cell cannot be repaired. A sliding node that far from
# its wall has run off the wall's end.
_REPAIRABLE = 0.5


class Wear:
    """The tests for one body. All are collective, and give the same answer on all ranks."""

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        self._body, self._layout = body, body.layout
        layout, boundary_mesh = body.layout, body.boundary_mesh
        self._volumes = layout.deformed_volumes(body.origin)
        self._volume, self._cells = total(layout.comm, [self._volumes.sum(), layout.cells])
        self._has_fronts = equation.rho.has_fronts(body.typical_density)
        self._grows, self._mass = (
            bool(equation.rho.transport.growth),
            sum_of(layout.comm, body.masses),
        )
        self._empty = np.flatnonzero(body.empty)
        limits = np.where(body.empty & (not self._has_fronts), _WORN_IN_A_TAIL, _WORN)
        shapes = limits if layout.degree == 1 else np.minimum(limits, _WORN_IF_CURVED)
        self._worn_quality = shapes * cell_quality(layout, body.origin)
        self._worn_growth = limits[self._empty]

        on_front = boundary_mesh.facets[boundary_mesh.labels.kind == FREE]
        self._free = np.setdiff1d(on_front, boundary_mesh.facets[boundary_mesh.labels.kind != FREE])
        self._contacts = np.intersect1d(
            on_front, boundary_mesh.facets[boundary_mesh.labels.kind == SLIDING]
        )
        self._start = boundary_mesh.points(body.origin)
        self._has_walls = len(body.walls.facets) > 0
        if self._has_walls and boundary_mesh.has_free and layout.dim == 2:
            self._container = WallOutline(body.walls, self._start)
        self._size = (self._volume / self._cells / regular_volume(layout.dim)) ** (1 / layout.dim)

    def is_worn(self, x: Floats, masses: Floats) -> bool:
        """Tell whether cells have gone flat, been crushed, swollen or drained across a gap."""
        layout = self._layout
        volumes = layout.deformed_volumes(x)
        growth, means = volumes / self._volumes, masses / volumes
        worn = (growth[self._empty] < self._worn_growth).any()
        worn |= (cell_quality(layout, x) < self._worn_quality).any()
        volume, mass, typical, usual, worn = total(
            layout.comm, [volumes.sum(), masses.sum(), means @ masses, growth @ masses, worn]
        )
        if worn:
            return True
        if self._grows:
            has_gained = masses > _OVERGROWN * self._body.masses * mass / self._mass
            is_large = volumes > volume / self._cells / _OVERGROWN
            has_swollen = growth > _OVERGROWN * volume / self._volume
            if largest(
                layout.comm, (has_gained & has_swollen & is_large & ~self._body.empty).any()
            ):
                return True
        grown = np.flatnonzero(growth > _STRETCHED * min(usual / mass, volume / self._volume))
        thin = means[grown] < _DRAINED * typical / mass
        large = volumes[grown] / (volume / self._cells)
        swollen = ~thin & (large > _SWOLLEN) & (growth[grown] > _SWOLLEN * volume / self._volume)
        drained = thin & (large > _LARGE) & ~self._body.empty[grown] & self._has_fronts
        return bool(largest(layout.comm, (swollen | drained).any()))

    def is_folding(self, before: Floats, x: Floats) -> bool:
        """Tell whether a curved cell will fold within a step like the last.

        No pressure keeps it from doing so between the points of its rule.
        """
        if self._layout.degree == 1:
            return False
        # The proven bound on J is far too low to foretell anything.
        points = simplex(self._layout.dim, self._layout.degree + 1).nodes
        now, last = (self._layout.det_at(each, points).min(axis=1) for each in (x, before))
        is_near = (_FOLDING * now < last) & (now < self._body.origin_det.min(axis=1) / _FOLDING**2)
        return bool(largest(self._layout.comm, is_near.any()))

    def has_touched(self, before: Floats, points: Floats, contacts: Floats) -> bool:
        """Tell whether the free boundary has met itself or a wall, or has run off a wall's end.

        Args:
            before: The map before the step.
            points: The boundary's points after it.
            contacts: Where it has met itself.

        Raises:
            StepFailure: If the step went too deep for the contact to be repaired.
        """
        if self._has_walls:
            contacts = np.concatenate([contacts, points[self._astray(points)]])
        if not len(contacts):
            return False
        near = KDTree(points).query(contacts, 2)[1]
        moves = points - self._body.boundary_mesh.points(before)
        volume = sum_of(self._layout.comm, self._layout.deformed_volumes(before))
        size = self._size * (volume / self._volume) ** (1 / self._layout.dim)
        if np.linalg.norm(moves[near], axis=-1).max() > _REPAIRABLE * size:
            raise StepFailure("the free boundary overlapped too far")
        return True

    def _astray(self, points: Floats) -> Mask:
        """Mark the free points that are behind a wall, and the sliding ones that are off theirs."""
        astray, free = np.zeros(len(points), dtype=bool), self._free
        if self._layout.dim == 1:
            walls = np.sort(self._body.walls.points[:, 0])
            start, now = np.searchsorted(walls, [self._start[free, 0], points[free, 0]])
            astray[free] = start != now
        else:
            astray[free] = shapely.contains_xy(self._container.solid, points[free])
            gaps = self._container.nearest(points[self._contacts])[1]
            astray[self._contacts] = gaps > _REPAIRABLE * self._size
        return astray
