"""Formulas mean what they do on paper, on arrays and as symbols, and can do nothing else."""

import contextlib
import math
import random
import time

import numpy as np
import pytest

from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.cli.cases import formula, grammar

POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 12))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3", 8),
        ("2**3", 8),
        ("1 + 2^3 * 2", 17),
        ("-2^2", -4),
        ("(-2)^2", 4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("1/2", 0.5),
        ("8/4/2", 1),
        ("1/2*4", 2),
        ("9 - 4 - 2 - 1", 2),
        ("1 - -1", 2),
        ("1e-3 + .5 + 2. + 010", 12.501),
        ("10^30", 1e30),
        ("log(e) + ln(e) + log10(100)", 4),
        ("max(1, 3, 2) - min(4, 5)", -1),
        ("−1 – 2 — 1e−1", -3.1),
        ("2 × 3 · 4 ÷ 8", 3),
        ("2·10^3 + 1.5·2 + 2⋅3", 2009),
        ("−2² + 10⁻¹ + 2¹⁰", 1020.1),
        ("1\u00a0+\u2009\u200b（２）", 3),
        ("√(4)·cos(π)", -2),
        ("COS(Pi) + Sqrt(9)", 2),
        ("\tcos(\n pi )\n", -1),
    ],
)
def test_arithmetic(text, value):
    assert formula.constant("a", text) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("3", [3, 3, 3]),
        ("r", [1, 0, 2]),
        ("(x > 0) + (x > -2)", [1, 1, 2]),
        ("-1 < x < 1", [0, 1, 0]),
        ("x < 0 or x > 1 and x > 5", [1, 0, 0]),
        ("not x < 0 and x < 1", [0, 1, 0]),
        ("where(x > 0, log(x / 2), 7)", [7, 7, 0]),
    ],
)
def test_on_arrays(text, values):
    # DOLFINx passes three rows in any dimension.
    x = np.array([[-1, 0, 2], [9, 9, 9], [9, 9, 9]], dtype=float)
    result = formula.of_position("a", text, 1)(x)
    assert result.dtype == float
    assert result.tolist() == values


def random_formula(rng, depth):
    """Return a formula, and the same as a function of one point that uses only `math`."""
    if depth == 0:
        number = round(rng.uniform(0, 3), rng.randrange(3))
        return rng.choice(
            [
                (str(number), lambda p: number),
                ("x", lambda p: p[0]),
                ("y", lambda p: p[1]),
                ("z", lambda p: p[2]),
                ("r", lambda p: math.hypot(*p)),
                ("r", lambda p: math.hypot(*p)),
            ]
        )
    (a, f), (b, g) = (random_formula(rng, rng.randrange(depth)) for _ in range(2))
    text, function = rng.choice(
        [
            ("{a} + {b}", lambda u, v: u + v),
            ("{a} - {b} - 1", lambda u, v: u - v - 1),
            ("{a} * {b}", lambda u, v: u * v),
            ("r * {a} / 3 * {b}", None),
            ("{a} / (1 + {b}^2) * 2", lambda u, v: u / (1 + v * v) * 2),
            ("-{a}^2", lambda u, v: -(u * u)),
            ("(-{a})^3", lambda u, v: -(u**3)),
            ("({a} / 2)^4", lambda u, v: u**4 / 16),
            ("(2 + sin({a}))^cos({b})", lambda u, v: (2 + math.sin(u)) ** math.cos(v)),
            ("2^tanh({a})", lambda u, v: 2 ** math.tanh(u)),
            ("sqrt(1 + abs({a}))", lambda u, v: math.sqrt(1 + abs(u))),
            ("exp(-atan({a})) * erf({b})", lambda u, v: math.exp(-math.atan(u)) * math.erf(v)),
            ("log(1 + hypot({a}, {b}))", lambda u, v: math.log(1 + math.hypot(u, v))),
            ("max({a}, {b}, 0.3)", lambda u, v: max(u, v, 0.3)),
            ("min({a}, {b})", min),
            ("where(x < 0.1 and not y >= 0, {a}, {b})", "where"),
        ]
    )
    text = "(" + text.format(a=a, b=b) + ")"
    if function is None:
        return text, lambda p: math.hypot(*p) * f(p) / 3 * g(p)
    if function == "where":
        return text, lambda p: f(p) if p[0] < 0.1 and p[1] < 0 else g(p)
    return text, lambda p: function(f(p), g(p))


def test_random_formulas_agree_with_math_on_arrays_and_as_symbols():
    rng = random.Random(1)
    for _ in range(300):
        text, reference = random_formula(rng, 4)
        expected = pytest.approx([reference(p) for p in POINTS.T], rel=1e-9, abs=1e-9)
        function = formula.of_position("V", text, 3)
        assert function(POINTS) == expected, text
        assert Expression.record("V", function, 3)(*POINTS) == expected, text


@pytest.mark.parametrize("name", sorted(set(grammar.FUNCTIONS) - {"where"}))
def test_every_function_can_be_recorded(name):
    two = name in ("atan2", "hypot", "min", "max")
    function = formula.of_scalar("U", f"{name}(rho{', 0.5' * two})", "rho")
    rho = np.array([0.2, 0.7])
    assert Expression.record("U", function)(rho) == pytest.approx(function(rho), rel=1e-14)


def test_typographic_variables_and_comparisons():
    function = formula.of_scalar("U", "ρ² × (1 ≤ Rho AND 𝜌 ⩽ 2)", "rho")
    assert function(np.array([0.5, 1, 2, 3])).tolist() == [0, 1, 4, 0]


def test_random_text_is_parsed_or_refused():
    rng = random.Random(2)
    words = [*"xr02.+-*/^(()),<é['_", "1e999", ">=", "and", "not", "where", "max", "sin"]
    for _ in range(5000):
        text = " ".join(rng.choices(words, k=rng.randrange(8)))
        with contextlib.suppress(InputError):
            assert formula.of_position("a", text, 2)(POINTS).shape == (12,)


@pytest.mark.parametrize(
    ("text", "curvature"),
    [("r^2", 2), ("r^4", 0), ("exp(-r^2)", -2), ("(r/0.5)^2", 8), ("-0.5*r*r", -1), ("(2*r)^4", 0)],
)
def test_even_powers_of_r_have_derivatives_at_the_origin(text, curvature):
    function = formula.of_position("V", text, 2)
    slope = Expression.record("V", lambda s: function([s, 0.0])).derivative()
    assert slope(np.zeros(1)) == 0
    assert slope.derivative()(np.zeros(1)) == curvature


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "'__import__' is unknown"),
        ("x.real", "found '.'"),
        ("lambda: 1", "'lambda' is unknown"),
        ("x[0]", "coordinates as x, y and z"),
        ("cso(x)", "Did you mean 'cos'"),
        ("X", "Did you mean 'x'"),
        ("rho", "variables here are: x, y, z, r"),
        ("x + z", "uses z, but the mesh is 2D"),
        ("2x", r"Is a \* missing"),
        ("2 (x + 1)", r"Is a \* missing"),
        ("0,5*x", "decimals with a point"),
        ("1½", "VULGAR FRACTION ONE HALF"),
        ("x₂", "SUBSCRIPT TWO"),
        ("x²^3", r"found '\^'"),
        ("1·5*x", "decimal point or a product"),
        ("1\u202f000", "found '000'"),
        ("1\u200b − R", "character 6: The name 'R' is unknown"),
        ("x == 0", "Compare with"),
        ("x if x > 0 else 0", "Write where"),
        ("(x", "missing at the end"),
        ("", "missing at the end"),
        ("sin x", r"Expected '\('"),
        ("sin(x, y)", "must be 1, not 2"),
        ("max(x)", "must be 2 or more"),
        ("where(x, 1, 0)", "comparison"),
        ("where(1 < 2, x, 0)", "two constants"),
        ("x / (1 - 1)", "divides by zero"),
        ("x + (-8)^(1/3)", "no finite, real value"),
        ("9^9^9^9", "no finite, real value"),
        ("1e999", "no finite, real value"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"flow.initial.*{message}"):
        formula.of_position("flow.initial", text, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x+" * 10**6, "limit is 10,000"),
        ("(" * 4000 + "x" + ")" * 4000, "limit is 64"),
        ("sin(" * 1000 + "x" + ")" * 1000, "limit is 64"),
        ("-" * 9000 + "x", "limit is 64"),
        ("not " * 2000 + "x", "limit is 64"),
        ("x^" * 4000 + "x", "limit is 64"),
        ("x*" * 4000 + "x", "limit is 64"),
        ("0<(" * 20 + "x" + ")<1" * 20, "too many operations"),
    ],
    ids=range(8),
)
def test_limits_refuse_quickly(text, message):
    start = time.process_time()
    with pytest.raises(InputError, match=message):
        formula.of_position("a", text, 1)
    assert time.process_time() - start < 1


@pytest.mark.parametrize(
    "text",
    ["sin(" * 64 + "x" + ")" * 64, "+".join(f"cos({k}*x)" for k in range(800))],
    ids=["deep", "long"],
)
def test_formulas_at_the_limits_work(text):
    function = formula.of_position("V", text, 1)
    assert Expression.record("V", function, 1)(POINTS[0]) == pytest.approx(function(POINTS))
