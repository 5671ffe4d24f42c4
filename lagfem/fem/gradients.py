"""Gradients of nodal values, in the straight pieces of the cells and at the nodes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagfem.base.arrays import TINY, Floats, Ints
from lagfem.base.dual import Dual, Value, plain, slopes_of
from lagfem.base.function import Values
from lagfem.fem.layout import Layout
from lagfem.meshes.simplices import hat_gradients, signed_volumes


class Component(NamedTuple):
    """The key of a derivative by one component of a column's gradient in the same piece."""

    column: int
    axis: int


@dataclass(frozen=True, eq=False)
class Spread:
    """The key of a derivative by all the corners of some pieces.

    What belongs to each edge or node depends on several corners. Those slopes are kept here, and
    the derivative under this key is only a factor on them.

    Attributes:
        column: The unknown.
        slopes: For each piece, a row for each edge or corner, and a column for each corner.
    """

    column: int
    slopes: Floats


class PieceGradients:
    """Gives functions the gradients that they ask for, which are constant in each piece."""

    def __init__(self, x: Floats, pieces: Ints, wanted: Mapping[str, tuple[str, int]]) -> None:
        self._pieces = pieces
        self._wanted = wanted
        self._hats = hat_gradients(x[pieces]) if wanted else np.zeros(0)

    def of(self, values: Values) -> dict[str, Value]:
        """Return each component by its name, given the unknowns at the nodes."""
        found: dict[str, Value] = {}
        for name, (unknown, axis) in self._wanted.items():
            nodal = plain(values[unknown])
            if not np.ndim(nodal):
                found[name] = np.full(len(self._pieces), values[name])
                continue
            corners = nodal[self._pieces]
            component = np.einsum("pv,pv->p", corners - corners[:, :1], self._hats[:, :, axis])
            slopes: dict[Hashable, Floats] = {
                Component(column, axis): np.ones(len(component))
                for column in slopes_of(values[unknown])
                if isinstance(column, int)
            }
            found[name] = Dual(component, slopes) if slopes else component
        return found

    def spreads(self, by_component: Mapping[Component, Floats]) -> list[Spread]:
        """Turn derivatives by components, of the shape (pieces, rows), into those by corners."""
        by_column: dict[int, Floats] = {}
        for (column, axis), slopes in by_component.items():
            part = slopes[:, :, None] * self._hats[:, None, :, axis]
            by_column[column] = by_column.get(column, 0) + part
        return [Spread(column, slopes) for column, slopes in by_column.items()]


def split_off_components(value: Value) -> tuple[Value, dict[Component, Floats]]:
    """Return a value without its derivatives by gradients, and those."""
    slopes = slopes_of(value)
    by_component = {key: each for key, each in slopes.items() if isinstance(key, Component)}
    others = {key: each for key, each in slopes.items() if key not in by_component}
    return (Dual(plain(value), others) if others else plain(value)), by_component


def with_spreads(value: Value, spreads: list[Spread]) -> Value:
    """Return a sum over pieces with its derivatives by their corners."""
    if not spreads:
        return value
    factors: dict[Hashable, Floats] = dict.fromkeys(spreads, np.ones(len(plain(value))))
    return Dual(plain(value), {**slopes_of(value), **factors})


def recovered_gradient(layout: Layout, x: Floats, values: Floats) -> Floats:
    """Return at each node the mean gradient of the pieces round it. Collective."""
    pieces = layout.pieces().reshape(-1, layout.dim + 1)
    volumes = np.abs(signed_volumes(x[pieces]))
    gradients = np.einsum("pv,pvi->ip", values[pieces], hat_gradients(x[pieces]))
    sums = [
        np.bincount(pieces.ravel(), (each * volumes).repeat(layout.dim + 1), layout.nodes)
        for each in (*gradients, 1.0)
    ]
    *weighted, around = layout.summed(np.stack(sums, axis=1) * 1.0).T
    return np.stack(weighted, axis=1) / (around[:, None] + TINY)
