"""Calling a user's function with symbols, whether it is written with NumPy or with UFL."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import scipy
import ufl
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from ufl.corealg.traversal import traverse_unique_terminals

from lagfem.base.errors import InputError

type Entries = NDArray[np.object_]
"""An array of any shape, whose entries are scalars of UFL or numbers."""


WITHOUT_A_GRADIENT = (
    "Put a gradient into a mobility, a drift, growth, a source, a diffusion or a reaction. For an "
    "energy with |∇ρ|², use AllenCahnFlow or CahnHilliardFlow."
)
"""What to write where a gradient cannot work."""


def special(name: str) -> Callable[..., Any]:
    """Return a function of scipy.special, which is loaded only when it is called."""

    def evaluate(*values: Any) -> Any:
        return getattr(scipy.special, name)(*values)

    evaluate.__name__ = name
    return evaluate


# The name of the UFL class: how to build it, and how to evaluate it.
OPERATIONS: dict[str, tuple[Callable[..., Any], Any]] = {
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
    "Erf": (ufl.erf, special("erf")),
    "BesselJ": (ufl.bessel_J, special("jv")),
    "BesselY": (ufl.bessel_Y, special("yv")),
    "BesselI": (ufl.bessel_I, special("iv")),
    "BesselK": (ufl.bessel_K, special("kv")),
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
_ENTRYWISE: dict[Any, Callable[..., Any]] = {
    **{evaluate: build for build, evaluate in OPERATIONS.values()},
    np.subtract: operator.sub,
    np.negative: operator.neg,
    np.positive: lambda a: a,
    np.square: lambda a: a**2,
    np.sign: ufl.sign,
    np.hypot: lambda a, b: ufl.sqrt(a**2 + b**2),
    np.log10: lambda a: ufl.ln(a) / np.log(10),
    np.log1p: lambda a: ufl.ln(1 + a),
    np.expm1: lambda a: ufl.exp(a) - 1,
    np.heaviside: lambda a, at_zero: ufl.conditional(
        ufl.eq(a, 0), at_zero, ufl.conditional(a > 0, 1, 0)
    ),
    np.remainder: lambda a, b: _remainder(a, b),
    np.floor: lambda a: a - _remainder(a, 1),
    np.clip: lambda a, low=None, high=None: _clipped(a, low, high),
    np.bitwise_and: ufl.And,
    np.bitwise_or: ufl.Or,
    np.invert: ufl.Not,
    np.ones_like: lambda a: 1.0,
    np.zeros_like: lambda a: 0.0,
    np.full_like: lambda a, value: value,
}
_BY_NAME = {function.__name__: build for function, build in _ENTRYWISE.items()}
_TAKE_CONDITIONS = (ufl.And, ufl.Or, ufl.Not)
# These only rearrange, add and multiply entries, so NumPy's own code serves.
_OF_ARRAYS = (np.sum, np.prod, np.dot, np.matmul, np.outer, np.diag, np.transpose)


class Symbol(ufl.Constant):
    """An argument, a number that may change, or the value of a table.

    Attributes:
        value: The number.
        dim: The dimension of the space in which it varies, or 0 if it has no gradient.
        lookup: For a table, its encoded data, the orders of its derivative, and its operands.
    """

    # UFL tells constants apart, and orders them, by their counts.
    _FURTHER_COUNTS = itertools.count(10**9)

    def __init__(self, count: int | None, value: Any = None, *, dim: int = 0) -> None:
        count = next(self._FURTHER_COUNTS) if count is None else count
        super().__init__(_domain(max(dim, 1)), count=count)
        self.value = value
        self.dim = dim
        self.lookup: tuple[str, list[int], list[Any]] | None = None

    @classmethod
    def looked_up(cls, table: str, orders: list[int], operands: list[Any]) -> "Symbol":
        """Return the symbol for a table's value."""
        within = (t for each in operands for t in traverse_unique_terminals(ufl.as_ufl(each)))
        symbol = cls(None, dim=max((t.dim for t in within if isinstance(t, Symbol)), default=0))
        symbol.lookup = table, orders, operands
        return symbol

    def evaluate(self, *_: Any, **__: Any) -> float:
        # UFL's own `float` calls itself without end here.
        raise _NeedsNumbers

    def is_cellwise_constant(self) -> bool:
        # UFL asks this in every derivative in space, and would take that of a constant for zero.
        if not self.dim:
            raise _TakesDerivative
        return False


@cache
def _domain(dim: int) -> Any:
    return ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(dim,)))


def gradient(value: Any) -> Any:
    """Return the gradient in space of a scalar, in the form that NumPy's functions take."""
    scalar = ufl.as_ufl(entries(value).item())
    return _Array(entries(ufl.grad(scalar)))


def traced(
    name: str,
    function: Callable[..., Any],
    arguments: Sequence[Any],
    fits: Callable[[tuple[int, ...]], bool],
) -> Entries:
    """Return what a function makes of UFL arguments, in a shape that `fits` if it can."""
    results: list[Entries] = []
    errors: list[Exception] = []
    # NumPy goes first, because on UFL `==` gives a bool that np.where would accept.
    for kind in (_Array, _ArrayAsInUfl, None):
        try:
            given = [_wrapped(entries(a), kind) if kind else a for a in arguments]
            results.append(_mapped(_as_number, entries(function(*given))))
        except _TakesDerivative:
            raise InputError(
                f"{name} takes a derivative in space, as ufl.grad and .dx do, but it is a "
                f"function of one number alone. {WITHOUT_A_GRADIENT}"
            ) from None
        except Exception as error:
            errors.append(error)
        if results and fits(results[-1].shape):
            return results[-1]
    if results:
        return results[0]
    if any(isinstance(error, _NeedsNumbers) for error in errors):
        raise InputError(
            f"{name} needs the numerical value of its argument, as np.interp, the functions "
            "of `math` and SciPy's splines do. lagfem must differentiate it, and so calls it "
            "with a symbol. Write it with arithmetic and NumPy's or UFL's elementary "
            "functions (np.exp for math.exp). For tabulated data, use a lagfem.Table."
        )
    cause = errors[-1] if _Scalar.__name__ in str(errors[0]) else errors[0]
    raise InputError(
        f"{name} failed on a symbolic argument ({type(cause).__name__}: {cause}). Write it with "
        "arithmetic and either ufl or numpy functions. A position has only as many components "
        "as the mesh has dimensions."
    ) from cause


def is_symbolic(value: Any) -> bool:
    """Tell a symbol, or a list that holds one, from numbers."""
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, _Scalar | ufl.core.expr.Expr)


def like(arguments: Sequence[Any], value: Any) -> Any:
    """Return a UFL scalar in the form in which a function has got its arguments."""
    is_ufl = all(isinstance(argument, ufl.core.expr.Expr) for argument in arguments)
    return value if is_ufl else _Scalar(entries(value))


def entries(value: Any) -> Entries:
    """Return a symbol, a number or a nested list of them as an array."""
    if isinstance(value, _Scalar):
        return value.entries
    if isinstance(value, np.ndarray | np.generic):
        # A column is how a constant vector is written for positions of the shape (dim, n).
        array = np.asarray(value)
        return entries((array[:, 0] if array.shape[1:] == (1,) else array).tolist())
    if isinstance(value, list | tuple):
        return np.stack(np.broadcast_arrays(*map(entries, value)))
    result = np.empty(getattr(value, "ufl_shape", ()), dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = value[index] if index else value
    return result


class _NeedsNumbers(Exception):
    """A function has tried to turn a symbol into a number."""


class _TakesDerivative(Exception):
    """A function has tried to differentiate a symbol in space."""


class _Scalar(NDArrayOperatorsMixin):
    """A UFL scalar that NumPy's functions accept. Without a length, `np.array` keeps it whole."""

    def __init__(self, values: Entries) -> None:
        self.entries = values

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return self.__array_function__(np.clip, (), (self, min, max), {})

    def dx(self, axis: int) -> Any:
        return _wrapped(_mapped(lambda entry: ufl.as_ufl(entry).dx(axis), self.entries), _Array)

    def astype(self, _: Any) -> Any:
        return self * 1

    def __bool__(self) -> bool:
        raise TypeError("`if`, `min` and `max` cannot act pointwise; use where or conditional")

    def __array_ufunc__(self, function: Any, method: str, *inputs: Any, **_: Any) -> Any:
        return self.__array_function__(function, (), inputs, {})

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        kind = next((type(each) for each in inputs if isinstance(each, _Array)), _Array)
        if function in (np.stack, np.vstack):
            return _wrapped(entries(inputs[0]), kind)
        if function is np.linalg.norm and len(inputs) == 1 and set(keywords) <= {"axis"}:
            return np.sqrt(np.sum(inputs[0] * inputs[0]))
        if function in _OF_ARRAYS:
            arrays = [
                _mapped(lambda entry: _Scalar(entries(entry)), entries(each))
                if np.ndim(entries(each))
                else each
                for each in inputs
            ]
            return _wrapped(entries(function(*arrays, **keywords)), kind)
        if function.__name__ not in _BY_NAME or keywords:
            raise TypeError(f"{function.__name__} is not supported in this form")
        build = _BY_NAME[function.__name__]
        operands = [entries(each) for each in inputs]
        first = len(operands) if build in _TAKE_CONDITIONS else int(build is ufl.conditional)
        operands[first:] = [_mapped(_as_number, each) for each in operands[first:]]
        return _wrapped(_mapped(build, *operands), kind)


class _Array(_Scalar):
    """A vector or a matrix of them."""

    def __getitem__(self, index: Any) -> Any:
        return _wrapped(entries(self.entries[index]), type(self))

    @property
    def shape(self) -> tuple[int, ...]:
        """That for a single point, as in DOLFINx's interpolation."""
        return *self.entries.shape, 1

    def __len__(self) -> int:
        return len(self.entries)

    def sum(self, axis: int | None = None) -> Any:
        return np.sum(self, axis=axis)  # type: ignore[call-overload]


class _ArrayAsInUfl(_Array):
    """In UFL, the square of a vector is its inner product with itself."""

    def __pow__(self, exponent: Any) -> Any:
        return (self * self).sum() if exponent == 2 else NotImplemented


def _wrapped(values: Entries, kind: type[_Array]) -> _Scalar:
    return kind(values) if values.ndim else _Scalar(values)


def _mapped(function: Callable[..., Any], *arrays: Entries) -> Entries:
    arrays = np.broadcast_arrays(*arrays)
    result = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(array[index] for array in arrays))
    return result


def _as_number(entry: Any) -> Any:
    """In arithmetic, a comparison is 1 where it holds and 0 elsewhere."""
    return ufl.conditional(entry, 1, 0) if isinstance(entry, ufl.classes.Condition) else entry


def _clipped(value: Any, low: Any, high: Any) -> Any:
    value = value if low is None else ufl.max_value(value, low)
    return value if high is None else ufl.min_value(value, high)


def _remainder(value: Any, period: Any) -> Any:
    """UFL has no floor, but an angle wraps round in the same way."""
    angle = 2 * np.pi * value / period
    return period * (ufl.atan2(-ufl.sin(angle), -ufl.cos(angle)) / (2 * np.pi) + 1 / 2)
