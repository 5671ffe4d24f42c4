"""Recording the user's constants, functions and data for one flow."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.function import BUILT_IN, ZERO, Function, Shape, composed
from lagfem.base.names import meant, read_alike
from lagfem.base.spatial import MeshData, Space
from lagfem.base.symbols import WITHOUT_A_GRADIENT, traced
from lagfem.base.table import Table


@dataclass(frozen=True)
class Scope:
    """What the functions of one flow may ask for.

    Attributes:
        dim: The dimension of the mesh.
        unknowns: The names of the fields and the species.
        has_density: Whether `rho` has a meaning.
        is_mixture: Whether the functions belong to species.
        warn: Tells the user of a function that may not mean what they think.
        data: What is given on the mesh.
        body_dim: The dimension of the body, if a symmetry makes that another.
    """

    dim: int
    unknowns: Collection[str] = ()
    has_density: bool = True
    is_mixture: bool = False
    warn: Callable[[str], None] = lambda _: None
    data: MeshData | None = None
    body_dim: int | None = None

    def scalar(self, label: str, given: Any) -> Function:
        """Record a constant or a function."""
        return self.components(label, given, {(): "a scalar"})[0]

    def pointwise(self, label: str, given: Any) -> Function:
        """Record a scalar that may not hold the gradient of an unknown."""
        return _without_gradients(label, self.scalar(label, given))

    def of_position(self, label: str, given: Any) -> Function:
        """Record a function whose only parameter is the position, unless it names an unknown."""
        if isinstance(given, Function):
            return given
        if isinstance(given, Mapping):
            record = partial(self.of_position, label)
            return self._by_cell_tag(label, given, lambda value: (record(value),))[0]
        if not _is_function(given):
            return self.scalar(label, given)
        first, *others = _parameters(given) or ["x"]
        is_unknown = bool(read_alike(first, self.unknowns))
        if others or is_unknown or (first == "rho" and self.is_mixture):
            return self.pointwise(label, given)
        (function,) = self._traced(label, ["x"], given, {(): "a scalar"})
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
        if isinstance(given, Mapping):
            return self._by_cell_tag(label, given, partial(self.components, label, shapes=shapes))
        return self._traced(label, *self._signature(label, given), shapes)

    def _traced(
        self, label: str, asked: Sequence[str], call: Any, shapes: Mapping[Shape, str]
    ) -> tuple[Function, ...]:
        space = Space(label, [name for name in asked if name != "x"], self.dim, self.data)
        known = {**space.symbols, "x": ufl.as_vector(space.x)}

        def fits(shape: Shape) -> bool:
            return shape in shapes or (math.prod(shape) == 1 and 1 in map(math.prod, shapes))

        value = traced(label, call, [ufl.variable(known[name]) for name in asked], fits)
        if not fits(value.shape):
            wanted = " or ".join(shapes.values())
            raise InputError(f"{label} must be {wanted}, but has the shape {value.shape}.")
        return tuple(Function(*space.recorded(entry)) for entry in value.flat)

    def _by_cell_tag(
        self, label: str, given: Mapping[Any, Any], record: Callable[[Any], Sequence[Function]]
    ) -> tuple[Function, ...]:
        """Return the entries that are, in each cell, those of the value for its tag."""
        if self.data is None:
            raise InputError(f"{label} is a dict by cell tag, but a stored run has no cell tags.")
        text, values = self.data.by_tag(label, given)
        choices = list(map(record, values))
        if len(choices) == 1:
            return tuple(choices[0])
        if len({len(choice) for choice in choices}) > 1:
            # Beside a matrix, a scalar stands for that multiple of the identity.
            diagonal = np.eye(self.dim).flatten()
            choices = [c if c[1:] else [c[0] if on else ZERO for on in diagonal] for c in choices]
        space = Space(label, [], self.dim, None)
        number = Function(*space.recorded(space.look_up(text)))
        return tuple(
            composed(_chosen, [number, *each], self.dim) for each in zip(*choices, strict=True)
        )

    def _signature(self, label: str, given: Any) -> tuple[Sequence[str], Callable[..., Any]]:
        """Return what a function asks for, and a function that takes those values in order."""
        if isinstance(given, Table):
            return ["x"], given
        if isinstance(given, bool | str):
            raise InputError(f"{label} must be a number or a function, not {given!r}.")
        if not _is_function(given):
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


def _is_function(given: Any) -> bool:
    """A UFL expression is callable, but is no function."""
    return callable(given) and not isinstance(given, ufl.core.expr.Expr)


def _chosen(number: Any, *choices: Any) -> Any:
    chosen = choices[-1]
    for index, choice in enumerate(choices[:-1]):
        chosen = ufl.conditional(ufl.eq(number, index), choice, chosen)
    return chosen


def _without_gradients(label: str, function: Function) -> Function:
    if function.gradients:
        unknown, _ = next(iter(function.gradients.values()))
        raise InputError(f"{label} cannot hold the gradient of {unknown}. {WITHOUT_A_GRADIENT}")
    return function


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
