"""What confines the columns that follow the map: a film's height and pressure, and the fields."""

import numpy as np

from lagfem.base.arrays import Floats, Mask, read_only
from lagfem.base.function import Values
from lagfem.base.parallel import total
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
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
        first: The column of the first field.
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
        self.first = matrix.width - len(self._names)
        self._of_a_film = np.zeros((body.layout.nodes, self.first - self._dim), dtype=bool)
        if equation.is_moving_film:
            self._of_a_film[:, 0] = body.nodes_on(FREE)
        self._values = [columns.Given(field.conditions, body, body.layout) for field in fields]
        given = np.array([each.nodes for each in self._values], dtype=bool)
        self.given: Mask = given.reshape(len(fields), body.layout.nodes).T
        self.is_elliptic = np.array([field.is_elliptic for field in fields], dtype=bool)
        self.floating = [self.first + i for i, field in enumerate(fields) if field.floats]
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
        values = self._named(x, self.first)
        ties = [tie for i, each in self._imposed() for tie in each.ties(i, values)]
        sizes = pin(self._matrix, self._pinned, ties)
        sizes[:, : self._dim] = of_the_map
        if self._of_a_film.shape[1]:
            sizes[:, self._dim + 1] = self._size_of_the_pressure(sizes[:, self._dim])
        return sizes

    def retract(self, x: Floats) -> Floats:
        on_walls = self.map_of(x) if self.resting else self._walls.retract(self.map_of(x))
        x = np.hstack([on_walls, x[:, self._dim :]])
        x[:, self._dim : self.first][self._of_a_film] = 0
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

    def _size_of_the_pressure(self, of_the_height: Floats) -> Floats:
        """It is not in its own equation. This is its diagonal once the height is eliminated."""
        matrix = self._matrix
        ties = matrix.blocks[matrix.diagonal, self._dim + 1, self._dim]
        return self._layout.summed(ties, ghosts=False) ** 2 / of_the_height

    @property
    def _pinned(self) -> Mask:
        of_the_map = np.full((self._layout.nodes, self._dim), self.resting)
        of_the_fields = self.given | (self.resting & ~self.is_elliptic)
        return np.hstack([of_the_map, self._of_a_film | self.resting, of_the_fields])

    def _imposed(self) -> list[tuple[int, columns.Given]]:
        chosen = np.flatnonzero(self.is_elliptic | (not self.resting))
        return [(self.first + int(i), self._values[i]) for i in chosen if self._values[i]]

    def _named(self, x: Floats, first: int | None) -> Values:
        return columns.named(self._names, x[:, self.first :], x[:, : self._dim], self.t, first)
