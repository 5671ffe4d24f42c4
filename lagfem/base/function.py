"""A user's function that asks for what it needs by the names of its parameters."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats
from lagfem.base.dual import Dual, Value, chained, plain
from lagfem.base.errors import InputError, format_point
from lagfem.base.expression import Expression
from lagfem.base.names import meant, read_alike
from lagfem.base.spline import spline_of
from lagfem.base.symbols import Symbol, traced
from lagfem.base.table import Table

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

    def to_data(self) -> dict[str, Any]:
        """Return plain data for a checkpoint."""
        return self.expression.to_data() | ({"names": list(self.names)} if self.names else {})

    @cached_property
    def needs(self) -> frozenset[str]:
        """The names of what it depends on."""
        return frozenset(self._name(index) for index in self.expression.arguments)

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
            ranges = " and ".join(str(spline_of(table)) for table in self.expression.tables)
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

    def _name(self, index: int) -> str:
        return self.names[index] if index < len(self.names) else "x"

    def _slope(self, index: int) -> Expression:
        count = len(self.names)
        return self.slope(self.names[index] if index < count else index - count).expression

    @cached_property
    def _slopes(self) -> dict[int, "Function"]:
        return {}


ZERO = Function(Expression(["integer", 0], []))


@dataclass(frozen=True)
class Scope:
    """What the functions of one flow may ask for.

    Attributes:
        dim: The dimension of the mesh.
        unknowns: The names of the fields and the species.
        has_density: Whether `rho` has a meaning.
        is_mixture: Whether the functions belong to species.
        warn: Tells the user of a function that may not mean what they think.
    """

    dim: int
    unknowns: Collection[str] = ()
    has_density: bool = True
    is_mixture: bool = False
    warn: Callable[[str], None] = lambda _: None

    def scalar(self, label: str, given: Any) -> Function:
        """Record a constant or a function."""
        return self.components(label, given, {(): "a scalar"})[0]

    def of_position(self, label: str, given: Any) -> Function:
        """Record a function whose only parameter is the position, unless it names an unknown."""
        if isinstance(given, Function):
            return given
        first, *others = _parameters(given) or ["x"]
        is_unknown = bool(read_alike(first, self.unknowns))
        if others or is_unknown or (first == "rho" and self.is_mixture):
            return self.scalar(label, given)
        function = Function(Expression.record(label, given, self.dim))
        names = {name.lower() for name in ("t", "rho", *self.unknowns)}
        if first.lower() in names and _takes_a_scalar(given):
            self.warn(
                f"The only parameter of {label} is the position, though it is called {first}. "
                "To ask for anything else, ask for x too, as in lambda x, t: ..."
            )
        if fixed := set(_parameters(given, self._known) or ()) - {first, "x"}:
            self.warn(f"{label} keeps its default for {min(fixed)}. Remove that to let it vary.")
        return function

    @property
    def _known(self) -> list[str]:
        return [*BUILT_IN[: None if self.has_density else -1], *self.unknowns]

    def components(
        self, label: str, given: Any, shapes: Mapping[Shape, str]
    ) -> tuple[Function, ...]:
        """Record a constant or a function of one of the described shapes, entry by entry."""
        if isinstance(given, Function):
            return (given,)
        asked, call = self._signature(label, given)
        names = tuple(name for name in asked if name != "x")
        symbols = [Symbol(index) for index in range(len(names) + self.dim)]
        known = dict(zip(names, symbols, strict=False), x=ufl.as_vector(symbols[len(names) :]))

        def fits(shape: Shape) -> bool:
            return shape in shapes or (math.prod(shape) == 1 and 1 in map(math.prod, shapes))

        value = traced(label, call, [ufl.variable(known[name]) for name in asked], fits)
        if not fits(value.shape):
            wanted = " or ".join(shapes.values())
            raise InputError(f"{label} must be {wanted}, but has the shape {value.shape}.")
        return tuple(Function(Expression.from_ufl(label, v, symbols), names) for v in value.flat)

    def _signature(self, label: str, given: Any) -> tuple[Sequence[str], Callable[..., Any]]:
        """Return what a function asks for, and a function that takes those values in order."""
        if isinstance(given, Table):
            return ["x"], given
        if isinstance(given, bool | str):
            raise InputError(f"{label} must be a number or a function, not {given!r}.")
        if not callable(given) or isinstance(given, ufl.core.expr.Expr):
            return [], lambda: given
        known = self._known
        asked = _parameters(given, known)
        names = [meant(parameter, known) for parameter in asked or ()]
        unknown = set(names) - set(known)
        if asked is None or unknown:
            fault = "has no named parameters" if asked is None else f"asks for {min(unknown)!r}"
            raise InputError(
                f"{label} {fault}, but can only ask for {', '.join(known)}. A function says what "
                "it needs by the names of its parameters, as in lambda x, t: ..."
            )
        # A signature that was set by hand, as for a formula, has not been normalised.
        for name in () if hasattr(given, "__signature__") else names:
            if twins := set(read_alike(name, known)) - {name}:
                self.warn(
                    f"{label} gets {name!a}, since Python cannot tell that from {min(twins)!a} "
                    "in the name of a parameter. Rename one of them."
                )
        parameters = inspect.signature(given).parameters
        count = sum(
            a == b and parameters[a].kind is not inspect.Parameter.KEYWORD_ONLY
            for a, b in zip(asked, parameters, strict=False)
        )
        return names, lambda *values: given(
            *values[:count], **dict(zip(asked[count:], values[count:], strict=True))
        )


def mean_from_zero(function: Callable[[Values], Any], values: Values, names: Sequence[str]) -> Any:
    """Return a function's mean while the named values, arrays or UFL, rise together from zero."""
    mean = 0.0
    for share, weight in zip(_POINTS.tolist(), _WEIGHTS.tolist(), strict=True):
        scaled = {name: share * values[name] for name in names}
        mean = mean + weight * function({**values, **scaled})
    return mean


def _takes_a_scalar(function: Callable[..., Any]) -> bool:
    try:
        Expression.record("", function)
    except InputError:
        return False
    return True


def _parameters(function: Any, known: Collection[str] = ()) -> list[str] | None:
    """Return the parameters that are `known` or have no default, or None if they cannot be told."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if isinstance(function, np.ufunc) or any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return None
    bound = function.keywords if isinstance(function, partial) else ()
    named = (p for p in parameters if p.kind is not p.VAR_KEYWORD)
    return [
        p.name
        for p in named
        if p.default is p.empty or (meant(p.name, known) in known and p.name not in bound)
    ]


def _finite(values: Any) -> Any:
    return np.where(np.isfinite(values), values, 0.0)
