"""What the material on a moving mesh runs into: itself, a wall or a corner. All is collective."""

import numpy as np
import scipy
import shapely

from lagfem.adaptivity import places
from lagfem.adaptivity.facts import Approach, Located
from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import total
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, SLIDING
from lagfem.flows.densities import DensityEquation
from lagfem.flows.species import VACUUM
from lagfem.geometry.overlap import OverlapTest
from lagfem.meshes.simplices import edge_lengths, regular_volume
from lagfem.remeshing.wall_outline import WallOutline
from lagfem.time.state import State

# A sliding node that is this share of a cell from its wall has run off the wall's end.
_OFF_THE_WALL = 0.5


class Contacts:
    """Finds where the free boundary has met itself, or also the walls if it is `with_walls`."""

    def __init__(self, body: Body, *, with_walls: bool) -> None:
        self._body = body
        boundary = body.boundary_mesh
        kinds = boundary.labels.kind
        self._start = boundary.points(body.origin)
        self._overlap = OverlapTest(self._start, boundary.facets, kinds == FREE)
        self._has_walls = with_walls and len(body.walls.facets) > 0
        on_front = boundary.facets[kinds == FREE]
        self._free = np.setdiff1d(on_front, boundary.facets[kinds != FREE])
        self._front_ends = np.intersect1d(on_front, boundary.facets[kinds == SLIDING])
        self._initial_size = self._cell_size(body.origin)
        if self._has_walls and body.layout.dim == 2:
            self._container = WallOutline(body.walls, self._start)

    def after(self, before: Floats, x: Floats) -> tuple[Located, float] | None:
        """Return the contacts after a step, if any, and how many cells deep it drove them."""
        boundary = self._body.boundary_mesh
        points = boundary.points(x)
        contacts = self._overlap.contacts(points)
        if self._has_walls:
            contacts = np.concatenate([contacts, points[self._astray(points)]])
        if not len(contacts):
            return None
        near = scipy.spatial.KDTree(points).query(contacts, 2)[1]
        moves = np.linalg.norm(points - boundary.points(before), axis=1)
        depth = float(moves[near].max()) / self._cell_size(before)
        return Located(len(contacts), places.first_place(self._body, contacts)), depth

    def _cell_size(self, x: Floats) -> float:
        """Return the edge of the regular simplex that has the mean volume of the cells."""
        layout = self._body.layout
        volume, cells = total(layout.comm, [layout.flat.deformed_volumes(x).sum(), layout.cells])
        return float(volume / cells / regular_volume(layout.dim)) ** (1 / layout.dim)

    def _astray(self, points: Floats) -> Mask:
        """Mark the free points that are behind a wall, and the sliding ones that are off theirs."""
        astray = np.zeros(len(points), dtype=bool)
        free = self._free
        if self._body.layout.dim == 1:
            walls = np.sort(self._body.walls.points[:, 0])
            start, now = np.searchsorted(walls, [self._start[free, 0], points[free, 0]])
            astray[free] = start != now
        else:
            astray[free] = shapely.contains_xy(self._container.solid, points[free])
            gaps = self._container.nearest(points[self._front_ends])[1]
            astray[self._front_ends] = gaps > _OFF_THE_WALL * self._initial_size
        return astray


class OpenWalls:
    """The walls that material could pass, which it must not reach on a moving mesh."""

    def __init__(self, equation: DensityEquation, body: Body) -> None:
        walls = body.walls
        conditions = equation.rho.conditions
        is_open = np.isin(walls.tag, [*conditions.open_tags, *conditions.periodic])
        corners = walls.points[walls.facets[is_open]]
        self._tree = scipy.spatial.KDTree(corners.mean(axis=1))
        self._radii = np.linalg.norm(corners - self._tree.data[:, None], axis=2).max(axis=1)

    def reached(self, state: State) -> Approach | None:
        """Return where material is within a cell of them."""
        layout, masses = state.body.layout, state.material.masses
        densities = masses / layout.deformed_volumes(state.x)
        weighted, mass = total(layout.comm, [densities @ masses, masses.sum()])
        is_filled = densities > VACUUM * weighted / mass
        vertices = state.x[layout.cell_nodes[is_filled, : layout.dim + 1]]
        distances, nearest = self._tree.query(vertices)
        reaches = self._radii[nearest] + edge_lengths(vertices).min(axis=1, keepdims=True)
        centres = self._tree.data[nearest.ravel()]
        return places.closest(state.body, distances.ravel(), reaches.ravel(), centres)


def nearest_corner(state: State) -> Approach | None:
    """Return where material on a wall is less than one facet from a re-entrant corner."""
    body = state.body
    layout = state.body.layout
    corners = body.walls.reentrant_corners
    if not len(corners):
        return None
    on_wall = body.boundary.where(body.boundary.kind != FREE)
    densities = state.material.masses / layout.deformed_volumes(state.x)
    filled = on_wall.where(densities[on_wall.cell] > VACUUM * body.typical_density)
    ends = state.x[filled.nodes(layout)[:, : layout.dim]]
    distances, nearest = scipy.spatial.KDTree(corners).query(ends.mean(axis=1))
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    return places.closest(body, distances, lengths, corners[nearest])
