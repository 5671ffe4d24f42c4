import json
import math

import numpy as np
import pytest
import ufl
from scipy import interpolate, special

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


GRID = np.linspace(0, 1, 11)


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    "function",
    [
        lambda s: np.interp(s, GRID, GRID**2),
        lambda s: math.exp(2 * s) + 1,
        lambda s: float(ufl.sin(s) + s**2),
        lambda s: interpolate.CubicSpline(GRID, GRID**2)(s),
        lambda s: interpolate.make_interp_spline(GRID, GRID**2)(s),
        lambda s: np.asarray(s, dtype=float) ** 2,
        lambda s: GRID[int(10 * s)],
        lambda s: special.gamma(s),
        lambda s: np.vectorize(math.erf)(s),
    ],
)
def test_a_function_that_needs_numbers_is_refused_at_once(function):
    mesh = lf.meshes.interval(0, 1, 4)
    for use in (
        lambda: lf.WassersteinFlow(mesh, 1.0, lf.Potential(lambda x: function(x[0]))),
        lambda: lf.InternalEnergy(function),
        lambda: lf.Interaction(function),
        lambda: lf.AllenCahnFlow(mesh, lambda x: x[0], 0.1, well=function),
    ):
        with pytest.raises(lf.InputError, match=r"Write it .*with arithmetic"):
            use()
