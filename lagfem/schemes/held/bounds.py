"""Species and fields as the columns of a held mesh's unknown, and what confines them."""

from collections.abc import Iterable

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.function import Values
from lagfem.body.body import Body
from lagfem.fem.graph import Parts
from lagfem.fem.layout import Layout
from lagfem.fem.pins import BlockMatrix
from lagfem.flows.densities import DensityEquation
from lagfem.schemes import columns
from lagfem.schemes.held.system import Range
from lagfem.schemes.reservoirs import Reservoirs
from lagfem.time.state import FIELDS, VALUES, Unknowns


class HeldColumns:
    """A column for each species, and then for each field.

    Attributes:
        count: The number of species.
        t: The time that the user's functions see.
        given: The entries that have a `Value`.
        with_values: By column, what gives them.
        is_elliptic: The columns that have no time derivative.
    """

    def __init__(self, equation: DensityEquation, body: Body, layout: Layout) -> None:
        self.equation = equation
        self.count = len(equation.species)
        self.t = 0.0
        self._origin = body.origin
        conditions = [each.conditions for each in equation.species.values()]
        conditions += [each.conditions for each in equation.fields.values()]
        givens = [columns.Given(each, body, layout) for each in conditions]
        self.given: Mask = np.stack([each.nodes for each in givens], axis=1)
        self.with_values = {column: each for column, each in enumerate(givens) if each}
        self.has_given_densities = any(givens[: self.count])
        of_fields = [field.is_elliptic for field in equation.fields.values()]
        self.is_elliptic: Mask = np.array([False] * self.count + of_fields)
        self.reservoirs = Reservoirs(equation, layout, len(equation.names))

    def packed(self, unknowns: Unknowns) -> Floats:
        """Return the columns of a state's unknowns."""
        values = unknowns[VALUES]
        return np.hstack([values, unknowns[FIELDS]]) if self.equation.fields else values

    def unpacked(self, x: Floats) -> dict[str, Floats]:
        """Return the unknowns in such columns."""
        if not self.equation.fields:
            return {VALUES: x}
        return {VALUES: x[:, : self.count].copy(), FIELDS: x[:, self.count :].copy()}

    def named(self, x: Floats, *, slopes: bool = False) -> Values:
        """Return what functions may ask for."""
        first = 0 if slopes else None
        return columns.named(self.equation.names, x, self._origin, self.t, first)

    def seen_by(self, column: int, x: Floats, *, slopes: bool = False) -> Values:
        """Return what the functions of one column may ask for."""
        return self.equation.seen_by(self.equation.names[column], self.named(x, slopes=slopes))

    def impose(self, x: Floats, chosen: Iterable[int]) -> None:
        """Write the given values into some columns."""
        for column in chosen:
            if given := self.with_values.get(column):
                given.impose(x[:, column], self.seen_by(column, x))


class DensityBounds(Range):
    """Densities of at least `low`, with the given values, and the right mass where none enters.

    The equations conserve it, but an inexact linear solve or the round-off of a long step
    would not.

    Attributes:
        resting: Whether only the elliptic fields may change.
        floating: The columns whose equations leave a constant open.
        exhausted: The densities that stay at 0, because a sink takes all that reaches them.
    """

    def __init__(self, held: HeldColumns, matrix: BlockMatrix, parts: Parts, low: float) -> None:
        super().__init__(matrix, low, np.inf, held.given)
        self.exhausted = np.zeros_like(held.given)
        self._columns = held
        self._parts = parts
        self.resting = False
        fields = enumerate(held.equation.fields.values(), start=held.count)
        self.floating = [column for column, field in fields if field.floats]

    @property
    def pinned(self) -> Mask:
        if self.resting:
            return self._columns.given | ~self._columns.is_elliptic
        return self._columns.given | self.exhausted

    def begin(self, last: Floats) -> None:
        """Take the masses to keep."""
        self._masses = {
            column: self._parts.integrals(last[:, column])
            for column, species in enumerate(self._columns.equation.species.values())
            if species.keeps_mass and not self.resting
        }

    def retract(self, x: Floats) -> Floats:
        parts = self._parts
        x = x.copy()
        densities = x[:, : self._columns.count]
        np.maximum(densities, self.low, out=densities)
        self._columns.reservoirs.even(x)
        for column in self.floating:
            x[:, column] -= parts.means(x[:, column] * parts.shares)
        for column, masses in self._masses.items():
            x[:, column] *= (masses / (parts.integrals(x[:, column]) + TINY))[parts.labels]
        if imposed := self._imposed():
            self._columns.impose(x, imposed)
            np.maximum(densities, self.low, out=densities)
        return x

    def _ties(self, x: Floats) -> Iterable[tuple[int, int, Floats]]:
        held = self._columns
        for column in self._imposed():
            yield from held.with_values[column].ties(column, held.seen_by(column, x, slopes=True))

    def _imposed(self) -> list[int]:
        """Return the columns whose given values apply in this step."""
        held = self._columns
        return [each for each in held.with_values if held.is_elliptic[each] or not self.resting]
