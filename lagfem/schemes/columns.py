"""Species and fields as the columns of one unknown: their given values, sizes and history."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.dual import Dual, Value, plain, slopes_of, where
from lagfem.base.function import Values
from lagfem.base.parallel import Comm, largest, total
from lagfem.body.body import Body
from lagfem.body.conditions import Conditions, tagged
from lagfem.fem.layout import Layout
from lagfem.fem.pins import BlockMatrix
from lagfem.flows.densities import DensityEquation, seen_time
from lagfem.flows.field import FieldEquation
from lagfem.time.history import OF_ENTERED
from lagfem.time.sizes import Sizes

# Newton's method can resolve a field down to this many times its noise.
_ABOVE_NOISE = 1e6
# This share of the diagonal is well above round-off, and well below the slowest true mode.
_ANCHOR = 1e-11
# An elliptic field may have this many times the gap of the others. Beyond the next factor, it has
# followed a jump of a forcing, which no shorter step would make smaller.
_ELLIPTIC_LEEWAY = 10.0
_GREATEST_MAGNIFICATION = 1e6


def named(names: Sequence[str], columns: Floats, x: Floats, t: float, first: int | None) -> Values:
    """Return what functions may ask for. Derivatives are by the column, counted from `first`."""
    values: dict[str, Any] = {"x": list(x.T), "t": seen_time(t)}
    for index, name in enumerate(names):
        column = columns[:, index]
        values[name] = column if first is None else Dual(column, {first + index: 1.0})
    return values


class Given:
    """The nodes at which one column has a `Value`. Where two meet, it has their mean."""

    def __init__(self, conditions: Conditions, body: Body, layout: Layout) -> None:
        self._parts = [
            (function, layout.summed(body.nodes_of(tagged(body, tags)) * 1.0) > 0)
            for tags, function in conditions.values
        ]
        self._counts = sum((nodes * 1.0 for _, nodes in self._parts), np.zeros(layout.nodes))
        self.nodes: Mask = self._counts > 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def impose(self, column: Floats, values: Values) -> None:
        """Write the values into the column."""
        if self._parts:
            column[self.nodes] = plain(self._at(values))[self.nodes]

    def ties(self, column: int, values: Values) -> Iterator[tuple[int, int, Floats]]:
        """Yield how the values depend on other columns, as `pin` wants it."""
        for other, slopes in slopes_of(self._at(values)).items():
            if isinstance(other, int):
                yield column, other, slopes

    def _at(self, values: Values) -> Value:
        parts = (where(nodes, function(values), 0.0) for function, nodes in self._parts)
        return sum(parts) / np.maximum(self._counts, 1)


def anchor(matrix: BlockMatrix, floating: Sequence[int]) -> None:
    """Make the matrix regular in the columns that leave a constant open."""
    for column in floating:
        matrix.blocks[matrix.diagonal, column, column] *= 1 + _ANCHOR


def splits(equation: DensityEquation) -> tuple[tuple[int, ...], ...]:
    """Return the groups of a held mesh's columns for which multigrid works, if it does."""
    return () if equation.is_held_film else tuple((each,) for each in range(len(equation.names)))


def units(comm: Comm, columns: Floats, sizes: Sizes, volume: float) -> Floats:
    """Return the size of the values in the last columns of those that `sizes` describes."""
    count = columns.shape[1]
    every = max(len(sizes.greatest), columns.shape[1])
    floors = np.maximum(sizes.least(every), _ABOVE_NOISE * np.resize(sizes.noise, every))
    peaks = largest(comm, np.abs(columns).max(axis=0, initial=0))
    return np.maximum(peaks, floors[every - count :] / volume)


def gaps(
    comm: Comm, new: Floats, old: Floats, weights: Floats, counted: Mask, sizes: Sizes
) -> Floats:
    """Return the relative L¹ distance in each of such columns, over the `counted` entries."""
    count = new.shape[1]
    every = max(len(sizes.greatest), new.shape[1])
    gap, *size = total(comm, weights @ np.abs([(new - old) * counted, new, old]))
    least = sizes.least(every)[every - count :]
    return gap / np.maximum(np.max([*size, least], axis=0), TINY)


def greatest_gap(gaps: Floats, is_elliptic: Mask) -> float:
    """Return the gap that counts for a step.

    An elliptic field has no error in time of its own. But it magnifies those of the others, as a
    potential does with a charge that is a tiny difference of two densities.
    """
    own = gaps[~is_elliptic].max(initial=0)
    magnified = gaps[is_elliptic].max(initial=0) / _ELLIPTIC_LEEWAY
    return float(max(own, min(magnified, _GREATEST_MAGNIFICATION * own)))


def field_columns(
    comm: Comm, equations: Mapping[str, FieldEquation], fields: Floats, weights: Floats
) -> dict[str, float]:
    """Return the history's columns for the fields, given this rank's share of each ∫φᵢ."""
    ends = largest(comm, np.stack([-fields, fields]).max(axis=1, initial=-np.inf))
    numbers = {"min": 0 - ends[0], "max": ends[1], "integral": total(comm, weights @ fields)}
    found: dict[str, float] = {}
    for index, (name, equation) in enumerate(equations.items()):
        if equation.is_hidden:
            continue
        own = {f"{name}.{kind}": float(values[index]) for kind, values in numbers.items()}
        found |= {name: own[f"{name}.max"]} if equation.is_reservoir else own
    return found


def entered_columns(entered: Floats) -> dict[str, Any]:
    """Return the history's columns for the mass that has entered some species."""
    return dict(zip(OF_ENTERED, np.atleast_2d(entered).sum(axis=0).tolist(), strict=True))


def species_columns(
    name: str, energy: float, mass: float, second_moment: float, peak: float, entered: Floats
) -> dict[str, float]:
    """Return the history's columns for one species of a mixture."""
    own = {"energy": energy, "mass": mass, "second_moment": second_moment, "max_density": peak}
    return {
        f"{name}.{kind}": float(value) for kind, value in (own | entered_columns(entered)).items()
    }
