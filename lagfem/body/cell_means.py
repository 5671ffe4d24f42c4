"""The mean of a formula over each cell, however narrow its peaks or sharp its jumps."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from lagfem.base.arrays import Floats, Mask
from lagfem.base.parallel import all_rows, sum_of
from lagfem.body.profile import ROUGH, Profile
from lagfem.fem.cubature import Cubature, PieceIntegrals, Pieces, first_pieces, just_inside
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.fem.symmetry import weight_at
from lagfem.meshes.simplices import scattered_in

# The first scan has about so many points, or one piece for each cell if that is more.
_FIRST_POINTS = 20_000
_RULE_DEGREE = {1: 7, 2: 5, 3: 5}
_ROUND_OFF = 1e-12
# The error of a rough piece's mean is about this share of the range of its values.
_ERROR_PER_RANGE = 0.12
# Fewer rough pieces than this belong to a feature that is hardly larger than they are.
_FEW_PIECES = 300
# The points in each piece that is still rough at the end.
_LAST_POINTS = 16


class Scan(NamedTuple):
    """For each cell, the mean of the data, and the mean distance of a profile from it."""

    means: Floats
    misfits: Floats


def scan(
    layout: Layout, origin: Floats, formula: Callable[[Floats], Floats], profile: Profile
) -> Scan:
    """Integrate non-negative data over the reference cell of each cell. Collective."""
    cubature = _MassCubature(layout, origin, formula)
    rule = _rule(layout.dim)
    corners = first_pieces(layout.comm, layout.dim, layout.cells, _FIRST_POINTS / len(rule.points))
    pieces = Pieces.uniform(layout.cells, corners)

    # The first points are the same in every cell, so one table of the basis serves all.
    points = (rule.points @ corners)[..., 1:].reshape(-1, layout.dim)
    values = np.maximum(formula(layout.positions(origin, points)), 0)
    weights = np.tile(rule.weights, len(corners)) / len(corners)
    misfits = np.abs(values - profile.at(points)) @ weights

    first = cubature.from_values(pieces, values.reshape(-1, len(rule.points)))
    pieces, masses, is_rough = cubature.partition(pieces, first)
    masses[is_rough] = cubature.sampled(pieces[is_rough])
    return Scan(np.bincount(pieces.parents, masses, layout.cells) / layout.volumes, misfits)


class _MassCubature(Cubature):
    """The mass of initial data. A piece is rough if no quadratic fits the data in it."""

    tolerance = 2e-5
    most_pieces = 400_000
    most_halvings = 40

    def __init__(self, layout: Layout, origin: Floats, formula: Callable[[Floats], Floats]) -> None:
        super().__init__(layout.comm)
        self._layout = layout
        self._origin = origin
        self._formula = formula
        self._rule = _rule(layout.dim)

    def estimate(self, pieces: Pieces) -> PieceIntegrals:
        positions = self._positions(pieces, self._rule.points @ pieces.corners)
        return self.from_values(pieces, np.maximum(self._formula(positions), 0))

    def from_values(self, pieces: Pieces, values: Floats) -> PieceIntegrals:
        """Apply the rule, given the data at its points in each piece."""
        ranges = values.max(axis=1) - values.min(axis=1)
        unfitted = np.abs(values @ self._rule.beyond_quadratic).max(axis=1)
        is_rough = unfitted > ROUGH * ranges + _ROUND_OFF * values[:, 0]
        volumes = self._volumes(pieces)
        errors = _ERROR_PER_RANGE * ranges * volumes * is_rough
        weighted = values * self._factors(pieces, self._rule.points)
        return PieceIntegrals(weighted @ self._rule.weights * volumes, errors)

    def worth_halving(self, errors: Floats, allowed: float) -> tuple[Mask, int]:
        """Choose the rough pieces, but for those that hold too little to matter."""
        rough_count = int(sum_of(self._comm, errors > 0))
        return errors > allowed / max(rough_count, 1), rough_count

    def widened(self, pieces: Pieces, chosen: Mask, rough_count: int) -> Mask:
        """Add the pieces beside a small feature, since it may reach into them unseen."""
        if rough_count >= _FEW_PIECES:
            return chosen
        corners = self._positions(pieces, pieces.corners)
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        distances, _ = scipy.spatial.KDTree(all_rows(self._comm, centres[chosen])).query(centres)
        return distances < 2 * radii

    def sampled(self, pieces: Pieces) -> Floats:
        """Return the masses of pieces that are still rough, from scattered points."""
        corners = self._positions(pieces, pieces.corners)
        points = scattered_in(corners, _LAST_POINTS)
        values = np.maximum(self._formula(points @ corners), 0)
        return (values * self._factors(pieces, points)).mean(axis=1) * self._volumes(pieces)

    def _factors(self, pieces: Pieces, points: Floats) -> Floats | float:
        """Return the weight of a symmetry at points of the pieces, over its mean in their cells."""
        if not (symmetry := self._layout.symmetry):
            return 1.0
        corners = self._layout.corners()[pieces.parents]
        weights = weight_at(symmetry, points @ pieces.corners @ corners)
        return weights / symmetry.mean_over(corners)[:, None]

    def _volumes(self, pieces: Pieces) -> Floats:
        return pieces.shares * self._layout.volumes[pieces.parents]

    def _positions(self, pieces: Pieces, points: Floats) -> Floats:
        """Return the images of barycentric points, of which each piece has its own."""
        layout = self._layout
        nodes = self._origin[layout.cell_nodes[pieces.parents]]
        reference = points[..., 1:]
        if layout.degree == 1:
            return nodes[:, :1] + reference @ (nodes[:, 1:] - nodes[:, :1])
        table = layout.basis.values(reference.reshape(-1, layout.dim))
        return table.reshape(*points.shape[:2], nodes.shape[1]) @ nodes


class _Rule(NamedTuple):
    """A quadrature rule, with further points of no weight all over the faces.

    Without those, a jump could cut into a piece unseen.

    Attributes:
        points: Their barycentric coordinates.
        weights: Their weights, which add up to 1.
        beyond_quadratic: Takes values at the points to the part that no quadratic fits.
    """

    points: Floats
    weights: Floats
    beyond_quadratic: Floats


@cache
def _rule(dim: int) -> _Rule:
    """Return the rule for the pieces of one dimension."""
    inner, weights = quadrature(dim, _RULE_DEGREE[dim])
    on_faces = just_inside(barycentric(simplex(dim, dim).lattice))
    points = np.vstack([barycentric(inner), on_faces])
    quadratics = simplex(dim, 2).values(points[:, 1:])
    beyond_quadratic = np.eye(len(points)) - quadratics @ np.linalg.pinv(quadratics)
    return _Rule(points, np.append(weights, np.zeros(len(on_faces))), beyond_quadratic)
