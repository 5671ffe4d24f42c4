"""A user's `Table` within a UFL form."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, Ints
from lagfem.base.spline import interpolant_of
from lagfem.fem.assembly import PointValues
from lagfem.fem.increments import increment
from lagfem.fem.symbols import Symbols

# An energy is differentiated twice: for the residual, and for the Jacobian.
_HIGHEST_ORDER = 2


def looked_up(s: Symbols, table: str, orders: Sequence[int], operands: Sequence[Any]) -> Any:
    """Return a derivative of a table, as its Taylor polynomial about the operands' present values.

    UFL knows no tables. But the polynomial, which is renewed at each quadrature point whenever an
    operand changes, has the table's value, slopes and curvatures there. Collective.
    """
    points = PointValues(s, operands)
    increments = [increment(s, operand) for operand in operands]
    polynomial = 0
    for degree in range(_HIGHEST_ORDER + 1):
        # Each term has the increments along so many axes.
        terms = list(combinations_with_replacement(range(len(operands)), degree))
        powers = np.array([[term.count(axis) for axis in range(len(operands))] for term in terms])
        derivatives = s.scoped().per_point("derivatives", (len(terms),))
        s.computed[derivatives] = _Renewal(s, points, table, powers + orders, derivatives)
        for index, term in enumerate(terms):
            share = 1 / math.prod(map(math.factorial, powers[index]))
            polynomial += share * derivatives[index] * math.prod(increments[axis] for axis in term)
    return polynomial


class _Renewal:
    """Looks some derivatives of a table up again, if the points have changed."""

    def __init__(
        self, s: Symbols, points: PointValues, table: str, orders: Ints, symbol: Any
    ) -> None:
        self._data = s.data
        self._points = points
        self._spline = interpolant_of(table)
        self._orders = orders
        self._symbol = symbol
        self._known: Floats | None = None

    def __call__(self) -> None:
        if (points := self._points.values()) is self._known:
            return
        self._known = points
        derivatives = np.empty((len(points), len(self._orders)))
        self._spline.write_derivatives(self._orders, points, derivatives)
        self._data.set(self._symbol, derivatives)
