"""What a user's function adds at each node, however narrow its peaks or sharp its jumps."""

import math
from functools import cache
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.dual import Value, mapped, plain
from lagfem.base.function import Function, Values
from lagfem.base.parallel import sum_of, total
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, subdivision

# The first look is at so many pieces, or at the simplices themselves if they are more.
_FEWEST_PIECES = {0: 1, 1: 500, 2: 3000, 3: 6000}
# Pieces are halved until their errors, which are independent, add up to this share of the whole.
_ERROR = 2e-4
_MOST_PIECES, _MOST_HALVINGS = 30_000, 20
# The corners are probed just inside, so that a jump along a face does not count.
_INSIDE = 1e-7


class Load:
    """∫ f φᵢ over some cells or facets, in which f sees the unknowns at node i.

    So a sink that vanishes with the density never drains an empty node. All is collective.
    """

    def __init__(self, function: Function, layout: Layout, x: Floats, simplices: Ints) -> None:
        self._function, self._layout, self._simplices = function, layout, simplices
        self._corners, self._dim = x[simplices], simplices.shape[1] - 1
        sides = self._corners[:, 1:] - self._corners[:, :1]
        self._sizes = np.sqrt(np.linalg.det(sides @ sides.mT)) / math.factorial(self._dim)
        shares = np.repeat(self._sizes / (self._dim + 1), self._dim + 1)
        self.shares = np.bincount(simplices.ravel(), shares, layout.nodes)
        self._given: Floats | None = None
        self._adapted_at: float | None = None

    def begin(self, values: Values, typical: float) -> None:
        """Choose the points for the time in `values`, as if each unknown were `typical`."""
        needs = self._function.needs
        t = values["t"] if "t" in needs else 0.0
        if "x" not in needs or t == self._adapted_at:
            return
        self._adapt({**dict.fromkeys(needs, typical), "t": values["t"]})
        self._adapted_at, self._given = t, None
        if needs <= {"x", "t"}:
            self._given = self(values)

    def __call__(self, values: Values) -> Value:
        """Return this rank's share, given nodal values."""
        if self._given is not None:
            return self._given
        if "x" not in self._function.needs:
            return mapped(self._lumped, self._function(values))
        at_corners = {
            name: mapped(self._at_corners, values[name])
            for name in self._function.needs - {"x", "t"}
        }
        found = self._function({**at_corners, "x": self._points, "t": values["t"]})
        return mapped(self._to_nodes, found)

    def _lumped(self, values: Floats) -> Floats:
        # Away from the facets, the function need not have a value.
        return np.where(self.shares > 0, values, 0) * self.shares

    def _at_corners(self, values: Any) -> Floats:
        return np.broadcast_to(values, self._layout.nodes)[self._nodes]

    def _to_nodes(self, values: Floats) -> Floats:
        weighted = (values * self._weights).ravel()
        return np.bincount(self._nodes.ravel(), weighted, self._layout.nodes)

    def _adapt(self, values: dict[str, Any]) -> None:
        comm, dim = self._layout.comm, self._dim
        probes, weights, check = _rules(dim)
        count = max(sum_of(comm, len(self._sizes)), 1)
        start = _pieces(dim, max(int((_FEWEST_PIECES[dim] / count) ** (1 / max(dim, 1))), 1))
        owner = np.arange(len(self._sizes)).repeat(len(start))
        pieces, share = np.tile(start, (len(self._sizes), 1, 1)), 1 / len(start)
        done, settled, halves = [], 0.0, _pieces(dim, 2)
        for halvings in range(_MOST_HALVINGS + 1):
            positions = probes @ pieces @ self._corners[owner]
            found = plain(self._function(values | {"x": list(np.moveaxis(positions, 2, 0))}))
            sizes = share * self._sizes[owner]
            with np.errstate(invalid="ignore"):
                amounts = np.abs(found[:, : len(weights)]) @ weights * sizes
                errors = np.nan_to_num(np.abs(found @ check), posinf=0) * sizes
            amount, variance, rough = total(comm, [amounts.sum(), errors @ errors, len(errors)])
            allowed = _ERROR * (settled + amount)
            is_rough = errors > allowed / math.sqrt(max(rough, 1))
            is_last = halvings == _MOST_HALVINGS or not variance > allowed**2
            if is_last or sum_of(comm, is_rough) * len(halves) > _MOST_PIECES:
                done.append((owner, pieces, sizes))
                break
            done.append((owner[~is_rough], pieces[~is_rough], sizes[~is_rough]))
            settled += sum_of(comm, amounts[~is_rough])
            pieces = (halves @ pieces[is_rough, None]).reshape(-1, dim + 1, dim + 1)
            owner, share = owner[is_rough].repeat(len(halves)), share / len(halves)

        owner, pieces, sizes = map(np.concatenate, zip(*done, strict=True))
        hats = probes[: len(weights)] @ pieces
        positions = (hats @ self._corners[owner]).reshape(-1, self._layout.dim)
        self._points = list(positions.T[:, :, None])
        self._weights = (hats * weights[:, None] * sizes[:, None, None]).reshape(-1, dim + 1)
        self._nodes = self._simplices[owner].repeat(len(weights), axis=0)


@cache
def _pieces(dim: int, parts: int) -> Floats:
    return barycentric(subdivision(dim, parts)) if dim else np.ones((1, 1, 1))


@cache
def _rules(dim: int) -> tuple[Floats, Floats, Floats]:
    """Return barycentric points, a rule on the first of them, and its gap to one on the rest."""
    if not dim:
        return np.ones((1, 1)), np.ones(1), np.zeros(1)
    points, weights = quadrature(dim, 2)
    corners = np.eye(dim + 1) * (1 - (dim + 1) * _INSIDE) + _INSIDE
    probes = np.vstack([barycentric(points), corners, corners.mean(axis=0)])
    other = np.append(np.full(dim + 1, 1 / (dim + 1)), dim + 1) / (dim + 2)
    return probes, weights, np.append(weights, -other)
