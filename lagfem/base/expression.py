"""A user's pointwise function, recorded as plain data.

Recording lets one function serve in UFL and in NumPy, go into a checkpoint, and keep its
numbers apart from its structure, so that other numbers need no new compilation.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError

type Tree = list[Any]
"""["argument", i], ["number", i], ["integer", n], or an operation's name and its operands."""

# The name of the UFL class: how to build it, and how to evaluate it.
_OPERATIONS: dict[str, tuple[Callable[..., Any], Any]] = {
    "Sum": (operator.add, np.add),
    "Product": (operator.mul, np.multiply),
    "Division": (operator.truediv, np.true_divide),
    "Power": (operator.pow, np.power),
    "Abs": (abs, np.absolute),
    "Sqrt": (ufl.sqrt, np.sqrt),
    "Exp": (ufl.exp, np.exp),
    "Ln": (ufl.ln, np.log),
    "Cos": (ufl.cos, np.cos),
    "Sin": (ufl.sin, np.sin),
    "Tan": (ufl.tan, np.tan),
    "Cosh": (ufl.cosh, np.cosh),
    "Sinh": (ufl.sinh, np.sinh),
    "Tanh": (ufl.tanh, np.tanh),
    "Acos": (ufl.acos, np.arccos),
    "Asin": (ufl.asin, np.arcsin),
    "Atan": (ufl.atan, np.arctan),
    "Atan2": (ufl.atan2, np.arctan2),
    "Erf": (ufl.erf, special.erf),
    "BesselJ": (ufl.bessel_J, special.jv),
    "BesselY": (ufl.bessel_Y, special.yv),
    "BesselI": (ufl.bessel_I, special.iv),
    "BesselK": (ufl.bessel_K, special.kv),
    "MinValue": (ufl.min_value, np.minimum),
    "MaxValue": (ufl.max_value, np.maximum),
    "LT": (ufl.lt, np.less),
    "LE": (ufl.le, np.less_equal),
    "GT": (ufl.gt, np.greater),
    "GE": (ufl.ge, np.greater_equal),
    "EQ": (ufl.eq, np.equal),
    "NE": (ufl.ne, np.not_equal),
    "AndCondition": (ufl.And, np.logical_and),
    "OrCondition": (ufl.Or, np.logical_or),
    "NotCondition": (ufl.Not, np.logical_not),
    "Conditional": (ufl.conditional, np.where),
}
_FROM_NUMPY: dict[Any, Callable[..., Any]] = {
    **{evaluate: build for build, evaluate in _OPERATIONS.values()},
    np.subtract: operator.sub,
    np.negative: operator.neg,
    np.positive: lambda a: a,
    np.square: lambda a: a**2,
    np.sign: ufl.sign,
    np.hypot: lambda a, b: ufl.sqrt(a**2 + b**2),
    np.log10: lambda a: ufl.ln(a) / np.log(10),
    np.log1p: lambda a: ufl.ln(1 + a),
    np.bitwise_and: ufl.And,
    np.bitwise_or: ufl.Or,
    np.ones_like: lambda a: 1.0,
    np.zeros_like: lambda a: 0.0,
    np.full_like: lambda a, value: value,
}


@dataclass(frozen=True)
class Expression:
    """A scalar function of one or several scalars.

    Attributes:
        tree: Its structure.
        numbers: The numbers in it. That of a `fem.Constant` is a view, and follows it.
    """

    tree: Tree
    numbers: Sequence[Any]

    @classmethod
    def record(cls, name: str, function: Any, dim: int | None = None) -> "Expression":
        """Record a function, written with UFL or NumPy, of a scalar or of a `dim`-vector."""
        if isinstance(function, Expression):
            return function
        cls.check_callable(name, function)
        symbols = _symbols(dim or 1)
        argument = ufl.variable(symbols[0] if dim is None else ufl.as_vector(symbols))
        try:
            # NumPy goes first, because on UFL `==` gives a bool that np.where would accept.
            try:
                value = _unwrapped(function(_NumpySymbol(argument)))
            except Exception:
                value = function(argument)
            value = ufl.as_ufl(value)
        except _NeedsNumbers:
            raise InputError(
                f"{name} needs the numerical value of its argument, as np.interp, the functions "
                "of `math` and SciPy's splines do. lagfem must differentiate it, and so calls it "
                "with a symbol. Write it with arithmetic and NumPy's or UFL's elementary "
                "functions (np.exp for math.exp). For tabulated data, fit a formula first, for "
                "example with np.polynomial.Polynomial.fit, and write that out."
            ) from None
        except Exception as error:
            of = "one scalar" if dim is None else f"a position with {dim} components"
            raise InputError(
                f"{name} failed on a symbolic argument ({type(error).__name__}: {error}). Write "
                f"it as a function of {of}, with arithmetic and either ufl or numpy functions."
            ) from error
        if value.ufl_shape != ():
            raise InputError(f"{name} must return a scalar, not the shape {value.ufl_shape}.")
        return _from_ufl(name, value, symbols)

    @staticmethod
    def check_callable(name: str, function: Any) -> None:
        """Refuse what is not a function. A UFL expression is callable, but is not one."""
        if not callable(function) or isinstance(function, ufl.core.expr.Expr):
            raise InputError(f"{name} must be a function, such as a lambda, not {function!r}.")

    def __call__(self, *arguments: Floats) -> Floats:
        """Evaluate on arrays of equal shape."""
        with np.errstate(all="ignore"):
            value = _fold(self.tree, arguments, np.asarray(self.numbers, dtype=float), 1)
        return np.broadcast_to(value, np.shape(arguments[0])).astype(float)

    def in_ufl(self, arguments: Sequence[Any], numbers: Sequence[Any]) -> Any:
        """Return the UFL expression, with `numbers` in the place of the recorded ones."""
        return ufl.as_ufl(_fold(self.tree, arguments, numbers, 0))

    def to_data(self) -> dict[str, Any]:
        """Return the arguments of the constructor, fit for JSON."""
        return {"tree": self.tree, "numbers": [float(number) for number in self.numbers]}

    def derivative(self) -> "Expression":
        """Differentiate a function of one scalar. The result follows the same Constants."""
        symbols = _symbols(1)
        variable = ufl.variable(symbols[0])
        numbers = [
            _Symbol(1 + i, number) if isinstance(number, np.ndarray) else float(number)
            for i, number in enumerate(self.numbers)
        ]
        value = self.in_ufl([variable], numbers)
        return _from_ufl("", ufl.diff(value, variable), symbols)


class _NumpySymbol(NDArrayOperatorsMixin):
    """A UFL expression that NumPy's functions accept."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __getitem__(self, index: int) -> "_NumpySymbol":
        return _NumpySymbol(self.expression[index])

    def __len__(self) -> int:
        return len(self.expression)

    def __bool__(self) -> bool:
        raise TypeError("`if`, `min` and `max` cannot act pointwise; use where or conditional")

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **_: Any) -> Any:
        return self.__array_function__(function, (), inputs, {})

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        if function not in _FROM_NUMPY:
            raise TypeError(f"{function.__name__} is not supported")
        return _NumpySymbol(_FROM_NUMPY[function](*map(_unwrapped, inputs)))


def _unwrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.item()
    return value.expression if isinstance(value, _NumpySymbol) else value


class _NeedsNumbers(Exception):
    """A function has tried to turn a symbol into a number."""


class _Symbol(ufl.Constant):
    """An argument, or a number that may change."""

    _DOMAIN = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))

    def __init__(self, count: int, value: Any = None) -> None:
        super().__init__(self._DOMAIN, count=count)
        self.value = value

    def evaluate(self, *_: Any, **__: Any) -> float:
        # UFL's own `float` calls itself without end here.
        raise _NeedsNumbers


def _symbols(count: int) -> list[Any]:
    return [_Symbol(i) for i in range(count)]


def _from_ufl(name: str, expression: Any, symbols: list[Any]) -> Expression:
    numbers: list[Any] = []

    def number(value: Any) -> Tree:
        if not np.isrealobj(value) or not np.isfinite(value):
            raise InputError(f"{name} holds the number {value}; it must be real and finite.")
        numbers.append(value)
        return ["number", len(numbers) - 1]

    def visit(node: Any) -> Tree:
        kind, operands = node._ufl_class_.__name__, node.ufl_operands
        if kind in ("Conj", "Real"):
            return visit(operands[0])
        if kind == "Zero":
            return ["integer", 0]
        if isinstance(node, ufl.constantvalue.ScalarValue):
            return number(node.value() * 1.0)
        if kind == "Constant":
            index = next((i for i, symbol in enumerate(symbols) if symbol is node), None)
            return number(node.value) if index is None else ["argument", index]
        if kind == "Indexed" and hasattr(operands[0], "value"):
            return number(operands[0].value[(*map(int, operands[1]), ...)])
        if kind not in _OPERATIONS:
            raise InputError(
                f"{name} may depend only on its argument, numbers and Constants, but it holds "
                f"a UFL {kind}. Positions move, so take them from the argument."
            )
        # Whole powers and orders stay literal: x**2 must differentiate at x = 0 and at x < 0.
        literal = {"Power": 1}.get(kind, 0 if kind.startswith("Bessel") else None)
        return [kind] + [
            ["integer", int(float(operand))]
            if i == literal and _is_whole(operand)
            else visit(operand)
            for i, operand in enumerate(operands)
        ]

    # expand_indices would give every component of a vector variable the value of the first.
    lowered = strip_variables(expand_derivatives(apply_algebra_lowering(expression)))
    return Expression(visit(expand_indices(lowered)), numbers)


def _is_whole(node: Any) -> bool:
    return isinstance(node, ufl.constantvalue.RealValue) and float(node).is_integer()


def _fold(tree: Tree, arguments: Any, numbers: Any, column: int) -> Any:
    kind, *operands = tree
    if kind == "argument":
        return arguments[operands[0]]
    if kind == "number":
        return numbers[operands[0]]
    if kind == "integer":
        return operands[0]
    return _OPERATIONS[kind][column](*(_fold(o, arguments, numbers, column) for o in operands))
