import json

import numpy as np
import pytest
import ufl

import lagfem as lf
from lagfem.base.expression import Expression

X, Y = np.array([-1.5, 0.0, 1.0, 2.0]), np.array([0.3, -0.7, 2.0, 1.0])


@pytest.mark.parametrize(
    ("function", "wanted"),
    [
        (lambda x: ufl.dot(x, x) / 2, (X**2 + Y**2) / 2),
        (lambda x: ufl.inner(x - ufl.as_vector([1, 2]), x), X * (X - 1) + Y * (Y - 2)),
        (lambda x: ufl.conditional(x[0] > 0, ufl.exp(x[1]), 3), np.where(X > 0, np.exp(Y), 3)),
        (lambda x: (x[0] ** 2.0 - 1) ** 2 + np.cos(x[1]), (X**2 - 1) ** 2 + np.cos(Y)),
        (lambda x: 2 * np.where(x[0] == 1, 5.0, x[1]), 2 * np.where(X == 1, 5, Y)),
        (lambda x: np.maximum(np.hypot(x[0], x[1]), 1), np.maximum(np.hypot(X, Y), 1)),
        (lambda x: 4, np.full(4, 4)),
    ],
)
def test_ufl_and_numpy_functions_survive_being_stored(function, wanted):
    stored = json.dumps(Expression.record("V", function, 2).to_data())
    assert Expression(**json.loads(stored))(X, Y) == pytest.approx(wanted)


def test_whole_powers_differentiate_at_zero_and_below():
    bend = Expression.record("G", lambda s: (s**2.0 - 1) ** 2 / 4).derivative().derivative()
    assert bend(X) == pytest.approx(3 * X**2 - 1)


def test_branching_in_python_is_refused():
    with pytest.raises(lf.InputError, match="symbolic argument"):
        Expression.record("U", lambda s: max(s, 1))
