"""What confines fields on a moving mesh. They are the last columns of the unknown."""

import numpy as np

from lagfem.base.arrays import Floats, Mask, read_only
from lagfem.base.function import Values
from lagfem.base.parallel import total
from lagfem.body.body import Body
from lagfem.body.constraints import Constraints
from lagfem.fem.pins import BlockMatrix, pin
from lagfem.flows.densities import DensityEquation
from lagfem.schemes import columns
from lagfem.schemes.moving.measures import node_volumes
from lagfem.schemes.reservoirs import Reservoirs

# Newton's method goes back and forth among so many iterates.
_REMEMBERED = 6


class FieldConstraints:
    """The walls for the map, and the given values and zero means for the fields.

    Attributes:
        t: The time for which values are given.
        resting: Whether only the elliptic fields may change.
        given: The entries of the fields that have a `Value`.
        floating: The columns whose equations leave a constant open.
    """

    def __init__(self, equation: DensityEquation, body: Body, matrix: BlockMatrix) -> None:
        fields = equation.fields.values()
        self._walls = Constraints(body, matrix)
        self._matrix = matrix
        self._layout = body.layout
        self._dim = body.layout.dim
        self._names = equation.field_names
        self._values = [columns.Given(field.conditions, body, body.layout) for field in fields]
        self.given: Mask = np.stack([each.nodes for each in self._values], axis=1)
        self.is_elliptic = np.array([field.is_elliptic for field in fields], dtype=bool)
        self.floating = [self._dim + i for i, field in enumerate(fields) if field.floats]
        self.reservoirs = Reservoirs(equation, body.layout, matrix.width)
        self.t = 0.0
        self.resting = False
        self._maps: list[tuple[Floats, Floats]] = []

    def map_of(self, x: Floats) -> Floats:
        """Return the map's columns, as the same array each time, so that caches know it."""
        found = next((its_map for known, its_map in self._maps if known is x), None)
        if found is None:
            found = read_only(x)[:, : self._dim].copy()
            self._maps = [(x, found), *self._maps[: _REMEMBERED - 1]]
        return found

    def spread_sources(self, x: Floats, residual: Floats) -> None:
        """Spread evenly what a mesh leaves of the sum of a floating field's sources. Collective."""
        for column in self.floating:
            weights = node_volumes(self._layout, self.map_of(x))
            excess, volume = total(self._layout.comm, [residual[:, column].sum(), weights.sum()])
            residual[:, column] -= excess / volume * weights

    def project(self, vectors: Floats) -> Floats:
        self._walls.project(vectors[:, : self._dim])
        vectors[self._pinned] = 0
        return vectors

    def reduce(self, x: Floats, residual: Floats) -> Floats:
        self._walls.reduce(self.map_of(x), residual[:, : self._dim])
        residual[self._pinned] = 0
        return residual

    def reduce_matrix(self, x: Floats) -> Floats:
        of_the_map = self._walls.reduce_matrix(self.map_of(x))
        values = self._named(x, self._dim)
        ties = [tie for i, each in self._imposed() for tie in each.ties(i, values)]
        sizes = pin(self._matrix, self._pinned, ties)
        sizes[:, : self._dim] = of_the_map
        return sizes

    def retract(self, x: Floats) -> Floats:
        on_walls = self.map_of(x) if self.resting else self._walls.retract(self.map_of(x))
        x = np.hstack([on_walls, x[:, self._dim :]])
        self.reservoirs.even(x)
        if self.floating:
            weights = node_volumes(self._layout, on_walls)
            *sums, volume = total(
                self._layout.comm, [*(weights @ x[:, self.floating]), weights.sum()]
            )
            x[:, self.floating] -= np.array(sums) / volume
        return self.with_values(x)

    def with_values(self, x: Floats) -> Floats:
        """Write the given values into the unknown, and return it."""
        for column, given in self._imposed():
            given.impose(x[:, column], self._named(x, None))
        return x

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        return self._walls.volume_change(self.map_of(old), self.map_of(new), proven=proven)

    def admits(self, x: Floats) -> bool:
        return self._walls.admits(self.map_of(x))

    @property
    def _pinned(self) -> Mask:
        of_the_map = np.full((self._layout.nodes, self._dim), self.resting)
        return np.hstack([of_the_map, self.given | (self.resting & ~self.is_elliptic)])

    def _imposed(self) -> list[tuple[int, columns.Given]]:
        chosen = np.flatnonzero(self.is_elliptic | (not self.resting))
        return [(self._dim + int(i), self._values[i]) for i in chosen if self._values[i]]

    def _named(self, x: Floats, first: int | None) -> Values:
        return columns.named(self._names, x[:, self._dim :], x[:, : self._dim], self.t, first)
