"""What a user's function takes from space: data on a mesh, and gradients.

Both are turned into plain symbols, so that the function can be recorded like any other.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.classes import Coefficient, Grad, Index, SpatialCoordinate, VariableDerivative
from ufl.corealg.traversal import unique_pre_traversal

from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.symbols import Symbol

# The symbols of gradients come after those of all arguments.
_FIRST_COUNT = 1000


class MeshData(Protocol):
    """What is given on the user's mesh, as the text of `Cellwise` data. All is collective."""

    def check_mesh(self, label: str, terminal: Any) -> None:
        """Refuse a function or a coordinate of another mesh."""

    def of_function(self, label: str, function: Any) -> Sequence[str]:
        """Return each component of a `fem.Function`."""

    def by_tag(self, label: str, given: Any) -> tuple[str, Sequence[Any]]:
        """Return for each cell which of a dict's values holds there, and those values."""


def gradient_name(unknown: str, axis: int) -> str:
    """Return what a component of an unknown's gradient is called among a function's arguments."""
    return f"grad({unknown})[{axis}]"


def gradient_parts(name: str) -> tuple[str, int] | None:
    """Return the unknown and the axis of such a name, or None for any other."""
    unknown, bracket, axis = name.removeprefix("grad(").partition(")[")
    return (unknown, int(axis[:-1])) if bracket else None


class Space:
    """The symbols of one function.

    Args:
        label: What a message calls it.
        names: What it asks for beside the position.
        dim: The dimension of the mesh.
        data: What is given on that mesh.

    Attributes:
        symbols: By name, those of the named scalars and then of their gradients.
        x: Those of the position.
    """

    def __init__(self, label: str, names: Sequence[str], dim: int, data: MeshData | None) -> None:
        self._label = label
        self._data = data
        self.symbols = {name: Symbol(index, dim=dim) for index, name in enumerate(names)}
        self.x = [Symbol(len(names) + axis, dim=dim) for axis in range(dim)]
        self._names = tuple(names)
        gradients = [gradient_name(name, axis) for name in names for axis in range(dim)]
        for index, name in enumerate(gradients):
            self.symbols[name] = Symbol(_FIRST_COUNT + index, dim=dim)

    def recorded(self, value: Any) -> tuple[Expression, tuple[str, ...]]:
        """Return a scalar of these symbols as data, and the names of its first arguments."""
        value = self._plain(value)
        used = {id(node) for node in _nodes(value)}
        names = tuple(n for n, each in self.symbols.items() if n in self._names or id(each) in used)
        arguments = [*(self.symbols[name] for name in names), *self.x]
        return Expression.from_ufl(self._label, value, arguments), names

    def look_up(self, text: str) -> Symbol:
        """Return the symbol for some data at the position."""
        return Symbol.looked_up(text, [0] * len(self.x), list(self.x))

    def _plain(self, value: Any) -> Any:
        if not isinstance(value, ufl.core.expr.Expr):
            return value
        lowered = apply_algebra_lowering(value)
        kinds = Grad, Coefficient, SpatialCoordinate
        if not any(isinstance(node, kinds) for node in _nodes(lowered)):
            return value
        return self._replaced(lowered, {})

    def _replaced(self, node: Any, known: dict[int, Any]) -> Any:
        if id(node) not in known:
            known[id(node)] = self._replacement(node, known)
        return known[id(node)]

    def _replacement(self, node: Any, known: dict[int, Any]) -> Any:
        if isinstance(node, Coefficient | SpatialCoordinate) and self._data:
            self._data.check_mesh(self._label, node)
            if isinstance(node, SpatialCoordinate):
                return ufl.as_vector(self.x)
            texts = self._data.of_function(self._label, node)
            return _tensor(list(map(self.look_up, texts)), node.ufl_shape)
        if isinstance(node, Symbol) and node.lookup:
            table, orders, operands = node.lookup
            return Symbol.looked_up(table, orders, list(map(self._plain, operands)))
        if isinstance(node, VariableDerivative) and any(isinstance(n, Grad) for n in _nodes(node)):
            raise InputError(f"{self._label} takes ufl.diff of a gradient. Write that out.")
        operands = [self._replaced(operand, known) for operand in node.ufl_operands]
        if not isinstance(node, Grad):
            return node._ufl_expr_reconstruct_(*operands) if operands else node
        (operand,) = operands
        if not operand.ufl_free_indices:
            return self._gradient_of_tensor(operand)
        # A divergence is a sum over such an index.
        free = tuple(Index(count) for count in operand.ufl_free_indices)
        own, along = ufl.indices(len(operand.ufl_shape)), Index()
        whole = ufl.as_tensor(operand[own] if own else operand, (*free, *own))
        return ufl.as_tensor(self._gradient_of_tensor(whole)[*free, *own, along], (*own, along))

    def _gradient_of_tensor(self, tensor: Any) -> Any:
        entries = (tensor[index] if index else tensor for index in np.ndindex(tensor.ufl_shape))
        slopes = [slope for each in entries for slope in self._gradient(each)]
        return _tensor(slopes, (*tensor.ufl_shape, len(self.x)))

    def _gradient(self, scalar: Any) -> list[Any]:
        """Apply the chain rule."""
        names = list(self.symbols)
        arguments = [*self.symbols.values(), *self.x]
        expression = Expression.from_ufl(self._label, scalar, arguments)
        gradient = [ufl.as_ufl(0)] * len(self.x)
        for index in sorted(expression.arguments):
            slope = expression.derivative(index).symbolic(arguments)
            if index >= len(names):
                gradient[index - len(names)] += slope
            elif gradient_parts(names[index]):
                raise InputError(
                    f"{self._label} takes a second derivative of an unknown in space. Make the "
                    "Laplacian of u a field of its own, or state the term as a diffusion."
                )
            elif names[index] != "t":
                for axis in range(len(self.x)):
                    gradient[axis] += slope * self.symbols[gradient_name(names[index], axis)]
        return gradient


def _tensor(entries: list[Any], shape: tuple[int, ...]) -> Any:
    if not shape:
        return entries[0]
    count = len(entries) // shape[0]
    rows = (entries[start : start + count] for start in range(0, len(entries), count))
    return ufl.as_tensor([_tensor(row, shape[1:]) for row in rows])


def _nodes(value: Any) -> Iterator[Any]:
    """Yield all parts of an expression, and of the operands of its tables."""
    if isinstance(value, ufl.core.expr.Expr):
        for node in unique_pre_traversal(value):
            yield node
            if isinstance(node, Symbol) and node.lookup:
                for operand in node.lookup[2]:
                    yield from _nodes(operand)
