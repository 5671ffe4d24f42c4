"""A user's function that asks for what it needs by the names of its parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import Dual, Value, chained, plain
from lagfem.base.errors import format_point
from lagfem.base.expression import Expression
from lagfem.base.spatial import gradient_parts
from lagfem.base.spline import interpolant_of
from lagfem.base.symbols import Symbol

type Values = Mapping[str, Any]
"""What a function may ask for, by name. "x" is a list of the components of the position."""

type Shape = tuple[int, ...]

BUILT_IN = ("x", "t", "rho")

# Gauss's rule on [0, 1], for the primitive of a function.
_GAUSS = np.polynomial.legendre.leggauss(6)
_POINTS = (_GAUSS[0] + 1) / 2
_WEIGHTS = _GAUSS[1] / 2


@dataclass(frozen=True)
class Function:
    """A scalar function of some named scalars and of the position.

    Attributes:
        expression: Its arguments are those of `names`, and then the components of x.
        names: What it asks for beside the position.
    """

    expression: Expression
    names: tuple[str, ...] = ()

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Function":
        """Rebuild the function from its `to_data`."""
        return cls(Expression(data["tree"], data["numbers"]), tuple(data.get("names", ())))

    @classmethod
    def named(cls, name: str) -> "Function":
        """Return the function that is one named scalar."""
        return cls(Expression(["argument", 0], []), (name,))

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        return self.expression.to_data() | ({"names": list(self.names)} if self.names else {})

    @cached_property
    def needs(self) -> frozenset[str]:
        """The names of what it depends on. With that of a gradient goes its unknown's."""
        names = frozenset(self._name(index) for index in self.expression.arguments)
        return names | {unknown for unknown, _ in self.gradients.values()}

    @cached_property
    def gradients(self) -> dict[str, tuple[str, int]]:
        """By name, the unknown and the axis of each component of a gradient that it uses."""
        names = map(self._name, sorted(self.expression.arguments))
        return {name: parts for name in names if (parts := gradient_parts(name))}

    @property
    def is_zero(self) -> bool:
        """Whether it is the number 0, and not a Constant that may leave it."""
        return self.expression.tree == ZERO.expression.tree

    @cached_property
    def jumps_in_space(self) -> bool:
        """Whether it switches from one formula to another at some place."""
        return any("x" in switch.needs for switch in self.switches(kinks=False))

    def __call__(self, values: Values) -> Value:
        """Evaluate, with derivatives if any of the values has them. Nothing is broadcast."""
        arguments = self.arguments(values)
        plains = [plain(argument) for argument in arguments]
        # A root has no slope at zero, but Newton's method needs a number there.
        parts = (
            (_finite(self._slope(index).value(plains)), arguments[index])
            for index in sorted(self.expression.arguments)
            if isinstance(arguments[index], Dual)
        )
        return chained(self.expression.value(plains), parts)

    def slope(self, name: str | int) -> "Function":
        """Return the derivative by a named scalar, or by that component of the position."""
        if isinstance(name, str) and name not in self.names:
            return ZERO
        index = self.names.index(name) if isinstance(name, str) else len(self.names) + name
        if index not in self._slopes:
            self._slopes[index] = Function(self.expression.derivative(index), self.names)
        return self._slopes[index]

    def is_polynomial_in(self, names: Collection[str]) -> bool:
        """Tell whether some named scalars enter only by sums, products and whole powers."""
        indices = {index for index, name in enumerate(self.names) if name in names}
        return self.expression.is_polynomial_in(indices)

    def switches(self, *, kinks: bool) -> list["Function"]:
        """Return functions that change their sign where this one jumps, or also has `kinks`."""
        return [Function(each, self.names) for each in self.expression.switches(kinks=kinks)]

    @cached_property
    def denominators(self) -> list["Function"]:
        """The parts by which it divides."""
        return [Function(each, self.names) for each in self.expression.denominators()]

    @cached_property
    def exponents(self) -> list["Function"]:
        """The parts of which it takes the exponential."""
        return [Function(each, self.names) for each in self.expression.exponents()]

    @cached_property
    def landmarks(self) -> list[tuple["Function", Floats | None]]:
        """The parts that can place a narrow feature; see `Expression.landmarks`."""
        return [(Function(part, self.names), knots) for part, knots in self.expression.landmarks()]

    @cached_property
    def has_places(self) -> bool:
        """Whether some part of it may put a narrow feature at a fixed place."""
        marks = (part for part, _ in self.landmarks if part.expression.tree[0] != "argument")
        tabulated = (part for part, knots in self.landmarks if knots is not None)
        parts = [
            *marks,
            *tabulated,
            *self.switches(kinks=True),
            *self.exponents,
            *self.denominators,
        ]
        return any(part.needs - {"t"} == {"x"} for part in parts)

    def knots(self, name: str) -> list[Floats]:
        """Return the axes of the tables that it calls with a named scalar itself."""
        return self.expression.axes_for(self.names.index(name)) if name in self.names else []

    def fault(self, label: str, values: Values) -> str | None:
        """Say where the function has no value, if there is such a place among `values`."""
        arguments = self.arguments(values)
        is_bad = ~np.isfinite(self.expression.value(arguments, strict=True))
        if not is_bad.any():
            return None
        place = self.place(values, is_bad)
        if np.isfinite(self.expression.value(arguments)).all():
            if self.expression.has_mesh_data:
                return (
                    f"{label} has data on the first mesh, or in a Table, that does not reach to "
                    f"{place}. Mesh a container that holds all the way of the material"
                )
            ranges = " and ".join(str(interpolant_of(table)) for table in self.expression.tables)
            return f"{label} asks a Table for a value outside its range, {ranges}, at {place}"
        return f"{label} is not finite at {place}"

    def place(self, values: Values, chosen: Any) -> str:
        """Describe the first of the chosen points by what the function depends on."""
        arguments = [np.asarray(plain(each)) for each in self.arguments(values)]
        chosen, *arguments = np.broadcast_arrays(chosen, *arguments)
        first = [each[chosen][0] for each in arguments]
        parts = [f"x = {format_point(first[len(self.names) :])}"] * ("x" in values)
        named = zip(self.names, first, strict=False)
        return ", ".join(parts + [f"{name} = {value:.6g}" for name, value in named])

    def arguments(self, values: Values) -> list[Any]:
        """Return the arguments of `expression`, in its order."""
        return [*(values.get(name, 0.0) for name in self.names), *values.get("x", ())]

    def symbolic(self, values: Values) -> Any:
        """Return it as UFL that can be recorded again, given symbols for what it asks for."""
        return self.expression.symbolic(self.arguments(values))

    def _name(self, index: int) -> str:
        return self.names[index] if index < len(self.names) else "x"

    def _slope(self, index: int) -> Expression:
        count = len(self.names)
        return self.slope(self.names[index] if index < count else index - count).expression

    @cached_property
    def _slopes(self) -> dict[int, "Function"]:
        return {}


ZERO = Function(Expression(["integer", 0], []))


def composed(operation: Callable[..., Any], functions: Sequence[Function], dim: int) -> Function:
    """Return the function that an operation in UFL makes of some others."""
    names = tuple(dict.fromkeys(name for function in functions for name in function.names))
    return _recorded(lambda values: operation(*(f.symbolic(values) for f in functions)), names, dim)


def with_fixed(function: Function, numbers: Mapping[str, float], dim: int) -> Function:
    """Return the function in which some of the named scalars are numbers."""
    fixed = {name: Symbol(None, np.array(number)) for name, number in numbers.items()}
    return _recorded(lambda values: function.symbolic({**values, **fixed}), function.names, dim)


def _recorded(formula: Callable[[Values], Any], names: tuple[str, ...], dim: int) -> Function:
    """Return the function that a formula in UFL makes of some named scalars and the position."""
    symbols = [Symbol(index) for index in range(len(names) + dim)]
    values = dict(zip(names, symbols, strict=False), x=symbols[len(names) :])
    return Function(Expression.from_ufl("", formula(values), symbols), names)


def mean_from_zero(function: Callable[[Values], Any], values: Values, names: Sequence[str]) -> Any:
    """Return a function's mean while the named values, arrays or UFL, rise together from zero."""
    mean = 0.0
    for share, weight in zip(_POINTS.tolist(), _WEIGHTS.tolist(), strict=True):
        scaled = {name: share * values[name] for name in names}
        mean = mean + weight * function({**values, **scaled})
    return mean


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0.0)
