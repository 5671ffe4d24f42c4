"""A user's pointwise function, recorded as plain data.

Recording lets one function serve in UFL and in NumPy, go into a checkpoint, and keep its
numbers apart from its structure, so that other numbers need no new compilation.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from lagfem.base.arrays import Floats
from lagfem.base.cellwise import Cellwise
from lagfem.base.derivatives import expanded
from lagfem.base.errors import InputError
from lagfem.base.spline import interpolant_of
from lagfem.base.symbols import OPERATIONS, Symbol, traced

type Tree = list[Any]
"""["argument", i], ["number", i], ["integer", n], ["Table", [data, orders], *operands], or an
operation's name and its operands."""

type LookUp = Callable[[str, list[int], list[Any]], Any]

_LEAVES = ("argument", "number", "integer")
_COMPARISONS = ("LT", "LE", "GT", "GE", "MinValue", "MaxValue")
# From here on, tanh is 1 to the last digit.
_TANH_IS_ONE = 20
# The square of the first is still finite, and no unit makes the second count.
_HUGE = 1e150
_NOTHING = 1e-100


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
        symbols = [Symbol(i) for i in range(dim or 1)]
        argument = ufl.variable(symbols[0] if dim is None else ufl.as_vector(symbols))
        value = traced(name, function, [argument], lambda shape: shape in ((), (1,)))
        if value.size != 1:
            raise InputError(f"{name} must return a scalar, not the shape {value.shape}.")
        return cls.from_ufl(name, value.item(), symbols)

    @staticmethod
    def from_ufl(name: str, value: Any, symbols: Sequence[Symbol]) -> "Expression":
        """Record a UFL scalar, or a number, as a function of some symbols."""
        reader = _Reader(name, symbols)
        return Expression(reader.tree(value), reader.numbers)

    @staticmethod
    def check_callable(name: str, function: Any) -> None:
        """Refuse what is not a function. A UFL expression is callable, but is not one."""
        if not callable(function) or isinstance(function, ufl.core.expr.Expr):
            raise InputError(f"{name} must be a function, such as a lambda, not {function!r}.")

    def __call__(self, *arguments: Floats) -> Floats:
        """Evaluate on arrays of equal shape."""
        return np.broadcast_to(self.value(arguments), np.shape(arguments[0])).astype(float)

    def value(self, arguments: Sequence[Any], *, strict: bool = False) -> Any:
        """Evaluate without broadcasting. If `strict`, a table is NaN outside its grid."""

        def look_up(table: str, orders: list[int], operands: list[Any]) -> Floats:
            spline = interpolant_of(table)
            values = spline(orders, *operands)
            return np.where(spline.covers(*operands), values, np.nan) if strict else values

        with np.errstate(all="ignore"):
            return _fold(self.tree, arguments, np.asarray(self.numbers, dtype=float), 1, look_up)

    def in_ufl(
        self, arguments: Sequence[Any], numbers: Sequence[Any], look_up: LookUp = Symbol.looked_up
    ) -> Any:
        """Return the UFL expression, with `numbers` in the place of the recorded ones."""
        return ufl.as_ufl(_fold(self.tree, arguments, numbers, 0, look_up))

    def symbolic(self, arguments: Sequence[Any]) -> Any:
        """Return it as UFL that can be recorded again, and then follows the same Constants."""
        numbers = [Symbol(None, n) if isinstance(n, np.ndarray) else float(n) for n in self.numbers]
        return self.in_ufl(arguments, numbers)

    def with_finite_slopes(self) -> "Expression":
        """Return the same function with the slope 0 at a root, and where its parts overflow.

        Newton's method needs a number there.
        """
        tree = self.tree
        for rule in (_as_flat_root, _as_flat_tail):
            tree = _rewritten(tree, rule)
        return Expression(tree, self.numbers)

    def with_exponentials(self) -> "Expression":
        """Return a function of x > 0 as one of x and ln x, with each power xʸ as exp(y ln x).

        UFL's derivatives then share that one exponential, where each would take a new power.
        """
        return Expression(_rewritten(self.tree, _as_exponential), self.numbers)

    def to_data(self) -> dict[str, Any]:
        """Return the arguments of the constructor, fit for JSON."""
        return {"tree": self.tree, "numbers": [float(number) for number in self.numbers]}

    @cached_property
    def arguments(self) -> frozenset[int]:
        """The indices of the arguments that it uses."""
        return frozenset(node[1] for node in _nodes(self.tree) if node[0] == "argument")

    @cached_property
    def tables(self) -> tuple[str, ...]:
        """The encoded tables that it uses."""
        return tuple(dict.fromkeys(n[1][0] for n in _nodes(self.tree) if n[0] == "Table"))

    @cached_property
    def has_mesh_data(self) -> bool:
        """Whether it uses data that is given on a mesh."""
        return any(isinstance(interpolant_of(table), Cellwise) for table in self.tables)

    @cached_property
    def jumps_between_cells(self) -> bool:
        """Whether such data, or a derivative of it, may jump from one of its cells to the next."""
        uses = ((interpolant_of(n[1][0]), n[1][1]) for n in _nodes(self.tree) if n[0] == "Table")
        return any(isinstance(d, Cellwise) and (d.jumps or any(orders)) for d, orders in uses)

    def is_polynomial_in(self, indices: Collection[int]) -> bool:
        """Tell whether some arguments enter only by sums, products and whole powers."""
        for node in _nodes(self.tree):
            kind, *operands = node
            is_whole_power = kind == "Power" and operands[1][0] == "integer" and operands[1][1] >= 0
            if kind in ("Sum", "Product", *_LEAVES) or is_whole_power:
                continue
            within = _nodes(operands[1] if kind == "Division" else node)
            if any(each[0] == "argument" and each[1] in indices for each in within):
                return False
        return True

    def knots(self) -> list[tuple["Expression", Floats]]:
        """Return each operand of its tables, with the axis along which that is looked up."""
        tables = (node for node in _nodes(self.tree) if node[0] == "Table")
        pairs = (
            pair for n in tables for pair in zip(interpolant_of(n[1][0]).axes, n[2:], strict=True)
        )
        return [(Expression(operand, self.numbers), axis) for axis, operand in pairs]

    def axes_for(self, index: int) -> list[Floats]:
        """Return the axes of its tables along which an argument is passed as it is."""
        return [axis for operand, axis in self.knots() if operand.tree == ["argument", index]]

    def switches(self, *, kinks: bool) -> list["Expression"]:
        """Return functions that change their sign where this one jumps, or also has `kinks`."""
        trees = []
        for kind, *operands in _nodes(self.tree):
            if kind in _COMPARISONS[: None if kinks else 4]:
                trees.append(_difference(*operands))
            elif kind == "Atan2" or (kinks and kind == "Abs"):
                trees.append(operands[0])
        return [Expression(tree, self.numbers) for tree in trees]

    def denominators(self) -> list["Expression"]:
        """Return the parts by which it divides."""
        trees = []
        for kind, *operands in _nodes(self.tree):
            if kind == "Division":
                trees.append(operands[1])
            elif kind == "Power" and operands[1][0] == "integer" and operands[1][1] < 0:
                trees.append(operands[0])
        return [Expression(tree, self.numbers) for tree in trees]

    def exponents(self) -> list["Expression"]:
        """Return the parts of which it takes the exponential."""
        return [Expression(node[1], self.numbers) for node in _nodes(self.tree) if node[0] == "Exp"]

    def landmarks(self) -> list[tuple["Expression", Floats | None]]:
        """Return the parts that can place a narrow feature, the innermost first.

        A feature lies where such a part changes its sign, or else passes one of the given knots.
        """
        found: dict[str, tuple[Tree, Floats | None]] = {}
        for node in reversed(list(_nodes(self.tree))):
            kind, *operands = node
            if kind == "Table":
                for operand, axis in zip(
                    operands[1:], interpolant_of(operands[0][0]).axes, strict=True
                ):
                    found[repr([operand, hash(axis.tobytes())])] = operand, axis
            elif kind in _COMPARISONS:
                found[repr(operands)] = _difference(*operands), None
            elif kind in ("argument", "Sum", "Ln") and node is not self.tree:
                found[repr(node)] = node, None
        return [(Expression(tree, self.numbers), knots) for tree, knots in found.values()]

    def derivative(self, index: int = 0) -> "Expression":
        """Differentiate by one argument. The result follows the same Constants."""
        count = max([index, *self.arguments]) + 1
        symbols = [Symbol(i) for i in range(count)]
        arguments = [ufl.variable(s) if i == index else s for i, s in enumerate(symbols)]
        numbers = [
            Symbol(count + i, number) if isinstance(number, np.ndarray) else float(number)
            for i, number in enumerate(self.numbers)
        ]
        # UFL does not know tables, so each is a variable, and the chain rule is applied here.
        slopes = [(arguments[index], 1)]

        def slope(value: Any) -> Any:
            return sum(ufl.diff(ufl.as_ufl(value), each) * factor for each, factor in slopes)

        def look_up(table: str, orders: list[int], operands: list[Any]) -> Any:
            raised = (np.array(orders) + np.eye(len(orders), dtype=int)).tolist()
            factor = sum(
                Symbol.looked_up(table, higher, operands) * slope(operand)
                for higher, operand in zip(raised, operands, strict=True)
            )
            slopes.append((ufl.variable(Symbol.looked_up(table, orders, operands)), factor))
            return slopes[-1][0]

        return self.from_ufl("", slope(_fold(self.tree, arguments, numbers, 0, look_up)), symbols)


class _Reader:
    """Turns UFL into a tree, and collects its numbers."""

    def __init__(self, name: str, symbols: Sequence[Symbol]) -> None:
        self._name = name
        self._symbols = symbols
        self.numbers: list[Any] = []

    def tree(self, value: Any) -> Tree:
        try:
            lowered = apply_algebra_lowering(ufl.as_ufl(value))
        except (ValueError, TypeError):
            raise InputError(f"{self._name} must give numbers, not {value!r}.") from None
        # expand_indices would give every component of a vector variable the value of the first.
        return self._visit(expand_indices(strip_variables(expanded(lowered))))

    def _number(self, value: Any) -> Tree:
        if not np.isrealobj(value) or not np.isfinite(value):
            raise InputError(f"{self._name} holds the number {value}; it must be real and finite.")
        self.numbers.append(value)
        return ["number", len(self.numbers) - 1]

    def _visit(self, node: Any) -> Tree:
        """Return the tree of a scalar that has no indices or derivatives left."""
        kind = node._ufl_class_.__name__
        operands = node.ufl_operands
        if kind in ("Conj", "Real"):
            return self._visit(operands[0])
        if kind == "Zero":
            return ["integer", 0]
        if isinstance(node, ufl.constantvalue.ScalarValue):
            return self._number(node.value() * 1.0)
        if isinstance(node, Symbol) and node.lookup:
            table, orders, operands = node.lookup
            return ["Table", [table, orders], *map(self.tree, operands)]
        if kind == "Constant":
            index = next((i for i, symbol in enumerate(self._symbols) if symbol is node), None)
            return self._number(node.value) if index is None else ["argument", index]
        if kind == "Indexed" and hasattr(operands[0], "value"):
            return self._number(operands[0].value[(*map(int, operands[1]), ...)])
        if kind not in OPERATIONS:
            raise InputError(
                f"{self._name} holds a UFL {kind}, which it cannot use. A function of the position "
                "may hold a fem.Function and the SpatialCoordinate, and any other only its "
                "argument, numbers, Constants and Tables."
            )
        # Whole powers and orders stay literal: x**2 must differentiate at x = 0 and at x < 0.
        literal = {"Power": 1}.get(kind, 0 if kind.startswith("Bessel") else None)
        return [kind] + [
            ["integer", int(float(operand))]
            if i == literal and _is_whole(operand)
            else self._visit(operand)
            for i, operand in enumerate(operands)
        ]


def _is_whole(node: Any) -> bool:
    return isinstance(node, ufl.constantvalue.RealValue) and float(node).is_integer()


def _difference(first: Tree, second: Tree) -> Tree:
    return ["Sum", first, ["Product", ["integer", -1], second]]


def _nodes(tree: Tree) -> Iterator[Tree]:
    yield tree
    if tree[0] not in _LEAVES:
        for operand in tree[2 if tree[0] == "Table" else 1 :]:
            yield from _nodes(operand)


def _rewritten(tree: Tree, rule: Callable[[Tree], Tree]) -> Tree:
    """Apply a rule to each operation, from the leaves up."""
    if tree[0] in _LEAVES:
        return tree
    first = 2 if tree[0] == "Table" else 1
    return rule([*tree[:first], *(_rewritten(operand, rule) for operand in tree[first:])])


def _as_exponential(tree: Tree) -> Tree:
    if tree[0] != "Power" or tree[1][0] != "argument" or tree[2][0] == "integer":
        return tree
    return ["Exp", ["Product", tree[2], ["argument", 1]]]


def _as_flat_root(tree: Tree) -> Tree:
    kind = tree[0]
    if kind != "Sqrt" and (kind != "Power" or tree[2][0] == "integer"):
        return tree
    zero = ["integer", 0]
    vanishes = ["EQ", tree[1], zero]
    if kind == "Power":
        vanishes = ["AndCondition", vanishes, ["GT", tree[2], zero]]
    return ["Conditional", vanishes, zero, tree]


def _as_flat_tail(tree: Tree) -> Tree:
    """Far from a steep step, the quotients in its slope would be ∞/∞."""
    kind = tree[0]
    if kind == "Tanh":
        limit = ["integer", _TANH_IS_ONE]
        return [kind, ["MinValue", ["MaxValue", tree[1], ["integer", -_TANH_IS_ONE]], limit]]
    if kind not in ("Division", "Power"):
        return tree
    huge = tree[2 if kind == "Division" else 1]
    if not any(node[0] in ("Exp", "Cosh", "Sinh") for node in _nodes(huge)):
        return tree
    is_huge = ["GT", ["Abs", huge], ["integer", _HUGE]]
    is_nothing = ["LT", ["Abs", tree], ["integer", _NOTHING]]
    return ["Conditional", ["AndCondition", is_huge, is_nothing], ["integer", 0], tree]


def _fold(tree: Tree, arguments: Any, numbers: Any, column: int, look_up: LookUp) -> Any:
    kind, *operands = tree
    if kind == "argument":
        return arguments[operands[0]]
    if kind == "number":
        return numbers[operands[0]]
    if kind == "integer":
        return operands[0]
    data = operands.pop(0) if kind == "Table" else None
    values = [_fold(operand, arguments, numbers, column, look_up) for operand in operands]
    return look_up(data[0], data[1], values) if data else OPERATIONS[kind][column](*values)
