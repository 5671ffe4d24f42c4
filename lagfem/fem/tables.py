"""A user's `Table` within a UFL form."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from lagfem.base.spline import spline_of
from lagfem.fem.assembly import PointValues
from lagfem.fem.symbols import Symbols


def looked_up(s: Symbols, table: str, orders: Sequence[int], operands: Sequence[Any]) -> Any:
    """Return a derivative of a table, as its Taylor polynomial about the operands' present values.

    UFL knows no tables. But the polynomial, which is renewed at each quadrature point whenever an
    operand changes, has the table's value, slopes and curvatures there. Collective.
    """
    axes = range(len(operands))
    # A term of the polynomial is a product of up to two differences.
    products = [each for n in range(3) for each in itertools.combinations_with_replacement(axes, n)]
    raised = [[order + each.count(axis) for axis, order in enumerate(orders)] for each in products]
    scoped = s.scoped()
    centre = scoped.per_point("centre", (len(operands),))
    derivatives = scoped.per_point("derivatives", (len(products),))
    s.computed[centre] = s.computed[derivatives] = _Renewal(
        s, PointValues(s, operands), table, raised, (centre, derivatives)
    )

    polynomial = 0
    for index, product in enumerate(products):
        term = derivatives[index]
        for axis in product:
            term *= operands[axis] - centre[axis]
        is_square = len(set(product)) < len(product)
        polynomial += term / 2 if is_square else term
    return polynomial


class _Renewal:
    """Looks the table up again if an operand has changed."""

    def __init__(
        self,
        s: Symbols,
        operands: PointValues,
        table: str,
        orders: list[list[int]],
        symbols: tuple[Any, Any],
    ) -> None:
        self._data = s.data
        self._operands = operands
        self._spline = spline_of(table)
        self._orders = orders
        self._centre, self._derivatives = symbols
        self._version = -1

    def __call__(self) -> None:
        if (version := self._operands.version()) == self._version:
            return
        self._version = version
        points = np.ascontiguousarray(self._operands.values())
        derivatives = np.empty((len(points), len(self._orders)))
        self._spline.write_derivatives(self._orders, points, derivatives)
        self._data.set(self._centre, points)
        self._data.set(self._derivatives, derivatives)
