"""The user's functions, and gradients in space, as UFL on a moving or a held mesh."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import ufl

from lagfem.base.arrays import Mask
from lagfem.base.function import Function, Values
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE
from lagfem.body.conditions import tagged
from lagfem.fem.symbols import Symbols
from lagfem.fem.tables import looked_up

NEGLIGIBLE_DENSITY = 1e-100
"""U need not be finite at 0, and its derivatives overflow below this share of a density."""


class FunctionSymbols(Symbols):
    """What the forms on all kinds of mesh are written with.

    Attributes:
        t: The time.
        fields: By name, each field.
    """

    fields: dict[str, Any]

    def __init__(self, body: Body, jit_options: Mapping[str, Any] | None) -> None:
        super().__init__(body.layout, jit_options)
        self.body = body
        self.t = self.number("t")

    @property
    def values(self) -> Values:
        """What a user's function may ask for."""
        raise NotImplementedError

    def continuous(self, name: str) -> Any:
        """Return an unknown that has a gradient."""
        return self.fields[name]

    def evaluate(self, function: Function, values: Values | None = None) -> Any:
        """Return a user's function of `self.values`, or of others. Collective."""
        expression = function.expression.with_finite_slopes()
        gradients = {
            name: self.gradient(self.continuous(unknown))[axis]
            for name, (unknown, axis) in function.gradients.items()
        }
        arguments = function.arguments({**(self.values if values is None else values), **gradients})
        return expression.in_ufl(arguments, self.following(expression), partial(looked_up, self))

    def tensor(self, entries: Sequence[Function]) -> Any:
        """Return a scalar, or the matrix that has these entries row by row. Collective."""
        found = [self.evaluate(entry) for entry in entries]
        if len(found) <= 1:
            return found[0] if found else 1
        return ufl.as_matrix([found[i : i + self.dim] for i in range(0, len(found), self.dim)])

    def vector(self, components: Sequence[Function]) -> Any:
        """Return a vector, which is zero if no components are given. Collective."""
        return ufl.as_vector([self.evaluate(each) for each in components] or [0] * self.dim)

    def gradient(self, function: Any) -> Any:
        """Return the gradient of a scalar on the moved mesh, F⁻ᵀ∇f."""
        return ufl.dot(ufl.grad(function), ufl.inv(ufl.grad(self.x)))

    def on_boundary(self, tags: Sequence[int]) -> Self:
        """Return the symbols on the facets with some tags, over which their `dx` then runs."""
        return self._on(tagged(self.body, tags))

    def on_the_front(self) -> Self:
        """Return the same for the free boundary."""
        return self._on(self.body.boundary.kind == FREE)

    def _on(self, chosen: Mask) -> Self:
        facets = self.body.boundary.where(chosen)
        return self.on_facets(facets.cell, facets.side)

    @property
    def area(self) -> Any:
        """On the boundary, the ratio of a facet's moved area to its straight one."""
        if self.dim == 1:
            return self.widening(self.x)
        normal = ufl.cofac(ufl.grad(self.x)) * ufl.FacetNormal(self.mesh)
        return ufl.sqrt(ufl.dot(normal, normal)) * self.widening(self.x)
