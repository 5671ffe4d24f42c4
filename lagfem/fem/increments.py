"""How data from outside UFL gets derivatives: as a Taylor polynomial about the present values."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Zero
from ufl.corealg.multifunction import MultiFunction

from lagfem.fem.symbols import Symbols, increment_mark


def increment(s: Symbols, scalar: Any) -> Any:
    """Return a scalar less its present value. That is 0, but has the scalar's derivatives."""
    return ufl.variable(scalar + increment_mark(s.dim))


def at_present_values(form: Any) -> Any:
    """Take a form's derivatives, and then drop all terms that are left with an `increment`.

    Each kernel then reads only the one order of a Taylor polynomial that it needs.
    """
    mark = increment_mark(form.ufl_domain().geometric_dimension)
    if mark not in form.constants():
        return form
    return map_integrand_dags(_Vanishing(mark), expand_derivatives(form))


class _Vanishing(MultiFunction):
    def __init__(self, mark: Any) -> None:
        super().__init__()
        self._mark = mark

    expr = MultiFunction.reuse_if_untouched

    def variable(self, node: Any, scalar: Any, label: Any) -> Any:
        if scalar == self._mark or self._mark in scalar.ufl_operands:
            return Zero()
        return self.reuse_if_untouched(node, scalar, label)
