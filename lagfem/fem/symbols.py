"""The UFL symbols that forms are written with, and the arrays that they stand for."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache, partial
from typing import Any, Self

import basix.ufl
import numpy as np
import ufl

from lagfem.base.arrays import Floats, Ints
from lagfem.base.expression import Expression
from lagfem.fem.layout import Layout, map_element
from lagfem.fem.reference import VARIANT, exact_degree
from lagfem.meshes.simplices import CELL_NAMES

# UFL orders the operands of a sum by these counts, partly as text. Counts of our own, of equal
# length, make every process write the same form, and so find the cached code.
_FIRST_COUNT = 10_000
_MARK_COUNT = 99_999


class Where(Enum):
    """What the rows of a symbol's array belong to."""

    NODES = auto()
    CELLS = auto()
    FACETS = auto()
    NOWHERE = auto()


class Region:
    """The cells, or the facets, over which a measure runs.

    Attributes:
        kind: UFL's name for such an integral.
        indices: For each: the nodes of its cell, the cell, and its own number.
        sides: Which side of its cell each facet is.
    """

    def __init__(self, layout: Layout, cells: Ints, sides: Ints | None = None) -> None:
        self.cells = cells
        self.kind = "cell" if sides is None else "exterior_facet"
        self.all = np.arange(len(cells), dtype=np.int32)
        self.indices = np.column_stack([layout.cell_nodes[cells], cells, self.all]).astype(np.int32)
        self.sides = np.zeros(len(cells), np.int32) if sides is None else sides.astype(np.int32)


@dataclass(frozen=True)
class Weighted:
    """A measure that multiplies each integrand by a weight."""

    weight: Any
    measure: Any

    def __rmul__(self, integrand: Any) -> Any:
        return integrand * self.weight * self.measure


@dataclass(eq=False)
class _Slot:
    where: Where
    array: Floats
    given: Any = None
    version: int = 0


class Data:
    """The array of each symbol. Kernels read them by their addresses, so none is copied."""

    def __init__(self) -> None:
        self._slots: list[_Slot] = []
        self.addresses = np.zeros(0, dtype=np.int64)

    def add(self, where: Where, shape: tuple[int, int]) -> int:
        """Make an array of zeros, and return the count for its symbol."""
        array = np.zeros(shape)
        self._slots.append(_Slot(where, array))
        self.addresses = np.append(self.addresses, array.ctypes.data)
        return _FIRST_COUNT + len(self._slots) - 1

    def set(self, symbol: Any, value: Any) -> None:
        """Give a symbol a number, or an array that is not changed afterwards."""
        index = self.index(symbol)
        slot = self._slots[index]
        if slot.where is Where.NOWHERE:
            if slot.array[0, 0] != value:
                slot.array[0, 0] = value
                slot.version += 1
        elif value is not slot.given or value.flags.writeable:
            slot.array = np.ascontiguousarray(value, dtype=float).reshape(slot.array.shape)
            slot.given = value
            slot.version += 1
            self.addresses[index] = slot.array.ctypes.data

    @staticmethod
    def index(symbol: Any) -> int:
        """Return the place of a symbol's address in `addresses`."""
        return int(symbol.count()) - _FIRST_COUNT

    def where(self, symbol: Any) -> Where:
        """Return what the rows of a symbol's array belong to."""
        return self._slots[self.index(symbol)].where

    def array(self, symbol: Any) -> Floats:
        """Return a symbol's array, which has a row for each node, cell or facet."""
        return self._slots[self.index(symbol)].array

    def version(self, symbol: Any) -> int:
        """Return how often a symbol has been given another value."""
        return self._slots[self.index(symbol)].version


class Symbols:
    """The named ingredients of the forms on one mesh. A name always gives the same symbol.

    Attributes:
        x: The flow map.
        v: Its test function.
        det: J, the ratio of the moved volume to the straight one.
        dx: The measure of the straight cells, with the layout's quadrature. With a symmetry, it
            is that of the whole body.
        dx_det: The cheapest measure for what depends on x only through its gradient.
        names: The symbols that have been asked for.
        unknowns: The symbols by which residuals are differentiated.
        computed: For each symbol that follows from others, what brings it up to date.
        regions: What each measure runs over, by its UFL subdomain.
        corners: The corners of each straight cell, with three coordinates.
    """

    def __init__(self, layout: Layout, jit_options: Mapping[str, Any] | None = None) -> None:
        self.layout = layout
        self.jit_options = dict(jit_options or {})
        self.dim = layout.dim
        self.degree = layout.degree
        self.data = Data()
        self.unknowns: list[Any] = []
        self.computed: dict[Any, Callable[[], None]] = {}
        self.regions: dict[Any, Region] = {"everywhere": Region(layout, np.arange(layout.cells))}
        corners = np.zeros((layout.cells, self.dim + 1, 3))
        corners[:, :, : self.dim] = layout.corners()
        self.corners = corners.reshape(layout.cells, 3 * (self.dim + 1))
        self._followed: list[tuple[dict[str, Any], Callable[[], Mapping[str, Any]]]] = []
        self.names: dict[str, Any] = {}
        self._facets: Region | None = None
        self.mesh = _mesh(self.dim, self.dim)

        self.x = self.unknown(self.map("x"))
        self.v = self.test(self.x)
        self._quadrature_degree = layout.quadrature_degree
        dx = ufl.dx(domain=self.mesh, degree=self._rule_degree)
        self.dx = self._revolved(dx)
        self.dx_det = dx(degree=0) if self.degree == 1 else self.dx
        if layout.symmetry and self.degree == 1:
            self._moments = self._moments_of_the_radius()
            self.dx_det = Weighted(layout.symmetry.mean_weight(*self._moments), self.dx_det)
        self.det = self.volume_ratio(self.x)

    def volume_ratio(self, x: Any) -> Any:
        """Return J of any map, as `Layout.det` has it."""
        det = ufl.det(ufl.grad(x))
        if not (symmetry := self.layout.symmetry):
            return det
        if self.degree > 1:
            return det * self.widening(x)
        centre, variance = self._moments
        to_centre = self._centres - ufl.SpatialCoordinate(self.mesh)
        moved = x[0] + ufl.dot(ufl.grad(x[0]), to_centre), x[0].dx(0) ** 2 * variance
        return det * symmetry.mean_weight(*moved) / symmetry.mean_weight(centre, variance)

    def widening(self, x: Any) -> Any:
        """Return the factor by which a map has widened the ring or the shell through each point."""
        if not (symmetry := self.layout.symmetry):
            return 1
        return (x[0] / ufl.SpatialCoordinate(self.mesh)[0]) ** symmetry.power

    def scoped(self) -> Self:
        """Return the same symbols, to which a term can add names of its own."""
        scoped = copy.copy(self)
        scoped.names = {}
        return scoped

    def on_facets(self, cells: Ints, sides: Ints) -> Self:
        """Return scoped symbols whose `dx` and `per_point` are for these straight facets."""
        scoped = self.scoped()
        scoped._facets = self.regions[len(self.regions)] = Region(self.layout, cells, sides)
        ds = ufl.ds(len(self.regions) - 1, domain=self.mesh, degree=scoped._rule_degree)
        scoped.dx = self._revolved(ds)
        return scoped

    def with_rule(self, degree: int) -> Self:
        """Return scoped symbols whose `dx` and `per_point` have a rule of another degree."""
        scoped = self.scoped()
        scoped._quadrature_degree = degree
        scoped.dx = self._revolved(ufl.dx(domain=self.mesh, degree=scoped._rule_degree))
        return scoped

    def only_in(self, cells: Ints, form: Any) -> Any:
        """Return a form with its integrals taken over some cells only."""
        subdomain = len(self.regions)
        self.regions[subdomain] = Region(self.layout, cells)
        return ufl.Form([each.reconstruct(subdomain_id=subdomain) for each in form.integrals()])

    def unknown(self, symbol: Any) -> Any:
        """Declare that residuals are to be differentiated by a symbol, and return it."""
        self.unknowns.append(symbol)
        return symbol

    @staticmethod
    def test(unknown: Any) -> Any:
        """Return the test function in the space of a symbol."""
        return ufl.TestFunction(unknown.ufl_function_space())

    def map(self, name: str) -> Any:
        """Return a function in the space of the flow map."""
        return self._coefficient(name, _nodal_space(self.dim, self.degree, True), Where.NODES)

    def nodal(self, name: str) -> Any:
        """Return a scalar function on the nodes of the flow map."""
        return self._coefficient(name, _nodal_space(self.dim, self.degree, False), Where.NODES)

    def per_cell(self, name: str, shape: tuple[int, ...] | None = None, degree: int = 0) -> Any:
        """Return a function that is a polynomial of its own in each cell, or else a constant."""
        return self._coefficient(name, _broken_space(self.dim, degree, shape), Where.CELLS)

    def per_point(self, name: str, shape: tuple[int, ...] = ()) -> Any:
        """Return a function given at the quadrature points."""
        if self._facets is None:
            space = _point_space(self.dim, self.dim, self._rule_degree, shape)
            return self._coefficient(name, space, Where.CELLS)
        if self.dim == 1:
            return self._coefficient(name, _broken_space(1, 0, shape or None), Where.FACETS)
        space = _point_space(self.dim - 1, self.dim, self._rule_degree, shape)
        return self._coefficient(name, space, Where.FACETS)

    def det_weight(self, name: str) -> Any:
        """Return a factor for `dx_det`, with values from `Layout.det_weight`."""
        return self.per_cell(name) if self.degree == 1 else self.per_point(name)

    def number(self, name: str) -> Any:
        """Return a scalar constant."""
        if name not in self.names:
            count = self.data.add(Where.NOWHERE, (1, 1))
            self.names[name] = _constant(self.dim, count)
        return self.names[name]

    def numbers(self, function: Expression) -> list[Any]:
        """Return constants for a function's numbers, which `named_numbers` fills."""
        return [self.number(name) for name in named_numbers(function)]

    def following(self, function: Expression) -> list[Any]:
        """Return constants that hold a function's numbers, and that `refresh` keeps so."""
        scoped = self.scoped()
        constants = scoped.numbers(function)
        scoped.follow(partial(named_numbers, function))
        return constants

    def follow(self, values: Callable[[], Mapping[str, Any]]) -> None:
        """Give names the values that a function returns, now and at each `refresh`."""
        self._followed.append((self.names, values))
        self.set(**values())

    def refresh(self) -> None:
        """Take up new values of the user's Constants."""
        for names, values in self._followed:
            for name, value in values().items():
                self.data.set(names[name], value)

    def like(self, name: str, symbol: Any) -> Any:
        """Return a function in the space of another."""
        return self._coefficient(name, symbol.ufl_function_space(), self.data.where(symbol))

    def set(self, **values: Any) -> None:
        """Give values to numbers, to maps, and to functions per cell or per point."""
        for name, value in values.items():
            self.data.set(self.names[name], value)

    def _revolved(self, measure: Any) -> Any:
        if not (symmetry := self.layout.symmetry):
            return measure
        return Weighted(symmetry.weight(ufl.SpatialCoordinate(self.mesh)[0]), measure)

    def _moments_of_the_radius(self) -> tuple[Any, Any]:
        """Return its mean in each straight cell, and its variance if the cell is an interval."""
        corners = self.layout.corners()
        scoped = self.scoped()
        self._centres = scoped.per_cell("centres", (self.dim,))
        variances = scoped.per_cell("variances")
        scoped.set(centres=corners.mean(axis=1), variances=corners[:, :, 0].var(axis=1) / 3)
        return self._centres[0], variances

    @property
    def _rule_degree(self) -> int:
        dim = self.dim if self._facets is None else max(self.dim - 1, 1)
        return exact_degree(dim, self._quadrature_degree)

    def _coefficient(self, name: str, space: Any, where: Where) -> Any:
        if name not in self.names:
            size = space.ufl_element().dim
            if where is Where.NODES:
                shape = self.layout.nodes, math.prod(space.value_shape)
            elif where is Where.FACETS and self._facets:
                shape = len(self._facets.cells), size
            else:
                shape = self.layout.cells, size
            self.names[name] = _function(space, self.data.add(where, shape))
        return self.names[name]


def named_numbers(function: Expression) -> dict[str, Any]:
    """Return the present numbers of a function, by the names of their constants."""
    return {f"number {i}": number for i, number in enumerate(function.numbers)}


def increment_mark(dim: int) -> Any:
    """Return a constant that has no data, and by which an increment is known."""
    return _constant(dim, _MARK_COUNT)


@cache
def _constant(dim: int, count: int) -> Any:
    return ufl.Constant(_mesh(dim, dim), count=count)


@cache
def _function(space: Any, count: int) -> Any:
    return ufl.Coefficient(space, count)


@cache
def _mesh(cell_dim: int, dim: int) -> Any:
    """Return the UFL mesh of the cells, or of their facets."""
    geometry = basix.ufl.element("Lagrange", CELL_NAMES[cell_dim], 1, shape=(dim,))
    return ufl.Mesh(geometry, ufl_id=dim - cell_dim)


@cache
def _nodal_space(dim: int, degree: int, is_vector: bool) -> Any:
    element = map_element(dim, degree)
    return ufl.FunctionSpace(_mesh(dim, dim), element if is_vector else element.sub_elements[0])


@cache
def _broken_space(dim: int, degree: int, shape: tuple[int, ...] | None) -> Any:
    variant = VARIANT if degree else basix.LagrangeVariant.unset
    element = basix.ufl.element("DG", CELL_NAMES[dim], degree, variant, shape=shape)
    return ufl.FunctionSpace(_mesh(dim, dim), element)


@cache
def _point_space(cell_dim: int, dim: int, degree: int, shape: tuple[int, ...]) -> Any:
    element = basix.ufl.quadrature_element(CELL_NAMES[cell_dim], shape, "default", degree)
    return ufl.FunctionSpace(_mesh(cell_dim, dim), element)
