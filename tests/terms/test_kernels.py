"""The kernels' formulas, algebra, checks and plain-data form."""

import json

import numpy as np
import pytest
import ufl
from numpy.testing import assert_allclose, assert_array_equal

from lagfem.base.errors import InputError
from lagfem.kernels import Gaussian, Logarithmic, Morse, PowerLaw, Radial
from lagfem.terms.kernels import from_data

R = np.geomspace(0.05, 4, 17)
FORMULAS = [
    (Logarithmic(0.3), lambda r: 0.3 * np.log(r)),
    (PowerLaw(4), lambda r: r**4 / 4),
    (PowerLaw(1, 2), lambda r: 2 * r),
    (PowerLaw(-0.5, strength=3), lambda r: -6 / np.sqrt(r)),
    (Gaussian(-2, 0.5), lambda r: -2 * np.exp(-2 * r**2)),
    (Morse(1, 2, 3, 0.5), lambda r: -np.exp(-r / 2) + 3 * np.exp(-2 * r)),
    (Radial(lambda r: r * ufl.exp(-r)), lambda r: r * np.exp(-r)),
    (Radial(lambda r: np.sqrt(1 + r**2)), lambda r: np.sqrt(1 + r**2)),
    (Radial(lambda r: 2.0), lambda r: 2 + 0 * r),
    (PowerLaw(2) - Logarithmic(1), lambda r: r**2 / 2 - np.log(r)),
    (np.float32(2) * -(PowerLaw(1) + Logarithmic(1) * 3), lambda r: -2 * r - 6 * np.log(r)),
    (sum([PowerLaw(1), PowerLaw(np.int64(2)), Radial(np.sin)]), lambda r: r + r**2 / 2 + np.sin(r)),
]


@pytest.mark.parametrize(("kernel", "formula"), FORMULAS)
def test_value_and_derivatives(kernel, formula):
    kernel.check(1)
    value, first, second = kernel.derivatives(R)
    assert_allclose(value, formula(R), rtol=1e-13)
    h = 1e-6 * R
    slopes = (np.array(kernel.derivatives(R + h)) - kernel.derivatives(R - h)) / (2 * h)
    assert_allclose([first, second], slopes[:2], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("kernel", [kernel for kernel, _ in FORMULAS])
def test_survives_json(kernel):
    copy = from_data(json.loads(json.dumps(kernel.to_data())))
    assert_array_equal(copy.derivatives(R), kernel.derivatives(R))
    assert copy.to_data() == kernel.to_data()


def test_split_collects_the_terms_that_need_no_table():
    kernel = 2 * Logarithmic(1) - Logarithmic(0.5) + 3 * PowerLaw(2)
    assert kernel.split() == (1.5, 3, None)
    assert (kernel + Gaussian(1, 1)).log_strength == 1.5
    assert Gaussian(1, 1).log_strength == 0


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "power", [PowerLaw, lambda p: Radial(lambda r: r**p), lambda p: Logarithmic(1) - PowerLaw(p)]
)
def test_integrability_depends_on_the_dimension(dim, power):
    power(0.1 - dim).check(dim)
    for exponent in (-dim, -12):
        with pytest.raises(InputError, match="not integrable"):
            power(exponent).check(dim)


@pytest.mark.parametrize("function", [lambda r: np.log(1 - r), lambda r: 1 / (r - 1)])
def test_a_function_that_is_not_finite_is_refused(function):
    with pytest.raises(InputError, match="finite for all r"):
        Radial(function).check(2)


@pytest.mark.parametrize("function", [np.log, lambda r: np.exp(r**2), lambda r: np.sin(r) / r])
def test_mild_singularities_and_fast_growth_are_accepted(function):
    Radial(function).check(1)


def test_tanh_has_derivatives_where_it_is_level():
    assert_array_equal(Radial(np.tanh).derivatives(np.array([1e3])), [[1], [0], [0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Logarithmic("1"), "strength"),
        (lambda: PowerLaw(0), "Logarithmic"),
        (lambda: Gaussian(1, 0), "width"),
        (lambda: Morse(1, -1, 1, 1), "attraction_length"),
        (lambda: Radial(3), "must be a function"),
        (lambda: np.nan * Logarithmic(1), "factor"),
        (lambda: Logarithmic(1) * Logarithmic(1), "factor"),
        (lambda: from_data({"kind": "Yukawa"}), "does not describe"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_number_cannot_be_added():
    with pytest.raises(TypeError):
        1 + Logarithmic(1)
