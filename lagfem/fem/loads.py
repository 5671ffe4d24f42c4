"""What a user's function adds at each node, however narrow its peaks or sharp its jumps."""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from lagfem.base.arrays import Floats, Ints, Mask
from lagfem.base.dual import Value, mapped, plain
from lagfem.base.function import Function, Values
from lagfem.base.parallel import Comm, sum_of, total
from lagfem.fem.cubature import Cubature, PieceIntegrals, Pieces, first_pieces, just_inside
from lagfem.fem.gradients import PieceGradients, split_off_components, with_spreads
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature
from lagfem.fem.symmetry import hat_shares, mean_weights, weight_at

# The first look is at so many pieces, or at the simplices themselves if they are more.
_FIRST_PIECES = {0: 1, 1: 500, 2: 3000, 3: 6000}
# The values at the nodes may stand in for the whole rule if they are off by less than this share.
_LUMPING_ERROR = 0.01
# Between the points of a piece, a function may dip this many times as far as it is seen to bend.
_DEEPEST_DIP = 8.0
# The points of a piece cannot miss a bell whose exponent bends by less than this in it.
_BEND_OF_A_BELL = 4.0


class Sites(NamedTuple):
    """A rule for ∫ f φᵢ, in which each term sees the unknowns at its own node.

    Attributes:
        nodes: The node of each term.
        weights: Its weight.
        count: The number of nodes.
        points: The components of its position, unless that is the node's.
    """

    nodes: Ints
    weights: Floats
    count: int  # type: ignore[assignment]
    points: list[Floats] | None = None

    @classmethod
    def at_nodes(cls, weights: Floats) -> "Sites":
        """Return the rule that has one term at each node."""
        return cls(np.arange(len(weights)), weights, len(weights))

    def seeing(self, values: Values) -> Values:
        """Return nodal values as the terms see them."""
        seen = {name: v[self.nodes] for name, v in values.items() if name not in ("x", "t")}
        points = self.points or [column[self.nodes] for column in values["x"]]
        return seen | {"x": points, "t": values["t"]}

    def to_nodes(self, values: Floats) -> Floats:
        """Return this rank's share of the integral at each node."""
        return np.bincount(self.nodes, values * self.weights, self.count).astype(float)


class Load:
    """∫ f φᵢ over some cells or facets, in which f sees the unknowns at node i.

    So a sink that vanishes with the density never drains an empty node. All is collective.

    Attributes:
        sizes: The volume or the area of each simplex.
    """

    def __init__(self, function: Function, layout: Layout, x: Floats, simplices: Ints) -> None:
        self._function = function
        self._layout = layout
        self._simplices = simplices
        self._x = x
        self._corners = x[simplices]
        self._dim = simplices.shape[1] - 1
        sides = self._corners[:, 1:] - self._corners[:, :1]
        self._flat_sizes = np.sqrt(np.linalg.det(sides @ sides.mT)) / math.factorial(self._dim)
        self.sizes = self._flat_sizes * mean_weights(layout.symmetry, self._corners)
        shares = self.sizes[:, None] * hat_shares(layout.symmetry, self._corners)
        self.shares = np.bincount(simplices.ravel(), shares.ravel(), layout.nodes)
        self._gradients = PieceGradients(x, simplices, function.gradients)
        self._given: Floats | None = None
        self._adapted_at: float | None = None
        # Until `begin` finds that the function needs more, each simplex has one point.
        self._points: list[Floats] = []
        self._parents = np.arange(len(simplices))
        self._nodes = simplices
        self._weights = shares

    def begin(self, values: Values, typical: float) -> None:
        """Choose the points for the time in `values`, as if each unknown were `typical`."""
        needs = self._function.needs
        t = values["t"] if "t" in needs else 0.0
        if "x" not in needs or t == self._adapted_at:
            return
        self._adapt({**dict.fromkeys(needs, typical), "t": values["t"]})
        self._adapted_at = t
        self._given = None
        if needs <= {"x", "t"}:
            self._given = self(values)

    def __call__(self, values: Values) -> Value:
        """Return this rank's share, given nodal values."""
        if self._given is not None:
            return self._given
        function = self._function
        if not ("x" in function.needs or function.gradients):
            return mapped(self._lumped, function(values))
        there = {
            name: mapped(self._at_corners, values[name])
            for name in function.needs - {"x", "t", *function.gradients}
        }
        for name, component in self._gradients.of(values).items():
            there[name] = mapped(lambda each: each[self._parents, None], component)
        found = function({**there, "x": self._points, "t": values["t"]})
        found, by_component = split_off_components(found)
        spreads = self._gradients.spreads({k: self._to_corners(v) for k, v in by_component.items()})
        return with_spreads(mapped(self._to_nodes, found), spreads)

    def sites(self) -> Sites:
        """Return the rule that `begin` has chosen, or just the nodes if they do as well."""
        if "x" not in self._function.needs or self._nodes_suffice:
            return Sites.at_nodes(self.shares)
        points = [column.repeat(self._dim + 1) for column in self._points]
        return Sites(self._nodes.ravel(), self._weights.ravel(), self._layout.nodes, points)

    def _lumped(self, values: Floats) -> Floats:
        # Away from the facets, the function need not have a value.
        return np.where(self.shares > 0, values, 0) * self.shares

    def _at_corners(self, values: Any) -> Floats:
        return np.broadcast_to(values, self._layout.nodes)[self._nodes]

    def _to_nodes(self, values: Floats) -> Floats:
        weighted = (values * self._weights).ravel()
        return np.bincount(self._nodes.ravel(), weighted, self._layout.nodes)

    def _to_corners(self, values: Floats) -> Floats:
        columns = (values * self._weights).T
        return np.stack([np.bincount(self._parents, c, len(self.sizes)) for c in columns], axis=1)

    def _adapt(self, values: dict[str, Any]) -> None:
        """Set the points and weights of a rule that resolves the function at these values."""
        comm = self._layout.comm
        count = len(self.sizes)
        cubature = _LoadCubature(comm, self._function, values, self._corners, self.sizes)
        corners = first_pieces(comm, self._dim, count, _FIRST_PIECES[self._dim])
        first = Pieces.uniform(count, corners)
        pieces = cubature.partition(first, cubature.estimate(first)).pieces

        points, weights, _ = _rules(self._dim)
        hats = points[: len(weights)] @ pieces.corners
        positions = (hats @ self._corners[pieces.parents]).reshape(-1, self._layout.dim)
        sizes = pieces.shares * self._flat_sizes[pieces.parents]
        self._points = list(positions.T[:, :, None])
        self._weights = (hats * weights[:, None] * sizes[:, None, None]).reshape(-1, self._dim + 1)
        self._weights *= weight_at(self._layout.symmetry, positions[:, None])
        self._parents = pieces.parents.repeat(len(weights))
        self._nodes = self._simplices[self._parents]
        self._typical_values = values
        self.__dict__.pop("_nodes_suffice", None)

    @cached_property
    def _nodes_suffice(self) -> bool:
        values, layout = self._typical_values, self._layout
        # The typical values may not bring out such a feature, as they do not with a latent heat.
        if self._function.has_places:
            return False
        with np.errstate(all="ignore"):
            resolved = self._to_nodes(self._function(values | {"x": self._points}))
            lumped = self._lumped(self._function(values | {"x": list(self._x.T)}))
        gaps = layout.summed(lumped - resolved, ghosts=False)
        gap, size = total(layout.comm, [np.abs(gaps).sum(), np.abs(resolved).sum()])
        return bool(gap < _LUMPING_ERROR * size)


class _LoadCubature(Cubature):
    """The integral of a load. Its rule is cheap, since every residual may have to apply it."""

    tolerance = 2e-4
    most_pieces = 30_000
    most_halvings = 20

    def __init__(
        self, comm: Comm, function: Function, values: dict[str, Any], corners: Floats, sizes: Floats
    ) -> None:
        super().__init__(comm)
        self._function = function
        self._values = values
        self._corners = corners
        self._sizes = sizes

    def estimate(self, pieces: Pieces) -> PieceIntegrals:
        """Apply the rule, and take its distance from a second one as the error."""
        points, weights, difference = _rules(pieces.dim)
        positions = points @ pieces.corners @ self._corners[pieces.parents]
        values = self._values | {"x": list(np.moveaxis(positions, 2, 0))}
        found = plain(self._function(values))
        sizes = pieces.shares * self._sizes[pieces.parents]
        with np.errstate(invalid="ignore"):
            integrals = np.abs(found[:, : len(weights)]) @ weights * sizes
            errors = np.nan_to_num(np.abs(found @ difference), posinf=0) * sizes
        return PieceIntegrals(integrals, np.where(self._may_hide(values, points), np.inf, errors))

    def _may_hide(self, values: dict[str, Any], points: Floats) -> Mask:
        """Mark the pieces in which a narrow box or bell may lie between the points.

        A formula places such a feature by a switch or an exponent that bends towards zero there.
        """
        function = self._function
        may_hide = np.zeros(len(values["x"][0]), dtype=bool)
        switches = function.switches(kinks=True)
        for part in (each for each in (*switches, *function.exponents) if "x" in each.needs):
            found = plain(part(values))
            with np.errstate(invalid="ignore"):
                bends = np.abs(found - found @ np.linalg.pinv(points).T @ points.T).max(axis=1)
                is_unseen = bends > _BEND_OF_A_BELL
                if part in switches:
                    is_unseen = np.ptp(np.sign(found), axis=1) == 0
                may_hide |= is_unseen & (np.abs(found).min(axis=1) < _DEEPEST_DIP * bends)
        return may_hide

    def worth_halving(self, errors: Floats, allowed: float) -> tuple[Mask, int]:
        """Choose the pieces that have more than an equal share of the allowed variance."""
        count = max(sum_of(self._comm, len(errors)), 1)
        is_rough = errors > allowed / math.sqrt(count)
        return is_rough, int(sum_of(self._comm, is_rough))


@cache
def _rules(dim: int) -> tuple[Floats, Floats, Floats]:
    """Return barycentric points, a rule on the first of them, and its gap to one on the rest."""
    if not dim:
        return np.ones((1, 1)), np.ones(1), np.zeros(1)
    inner, weights = quadrature(dim, 2)
    corners = just_inside(np.eye(dim + 1))
    points = np.vstack([barycentric(inner), corners, corners.mean(axis=0)])
    other_weights = np.append(np.full(dim + 1, 1 / (dim + 1)), dim + 1) / (dim + 2)
    return points, weights, np.append(weights, -other_weights)
