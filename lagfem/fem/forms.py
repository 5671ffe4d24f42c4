"""UFL forms that are written and compiled once, then bound to any mesh and any numbers."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from lagfem.base.arrays import Floats, Ints, read_only
from lagfem.base.expression import Expression
from lagfem.fem.jit import compile_form
from lagfem.fem.layout import Layout, map_element
from lagfem.fem.reference import exact_degree
from lagfem.meshes.simplices import CELL_NAMES


class Symbols:
    """The named ingredients of a form, on no mesh in particular.

    Attributes:
        x: The flow map.
        v: The test function.
        det: J, the determinant of the gradient of x.
        dx: The measure with the layout's quadrature.
        dx_det: The cheapest measure for what depends on x only through its gradient.
    """

    def __init__(self, dim: int, degree: int, quadrature_degree: int, partial: bool) -> None:
        self.dim, self.degree = dim, degree
        self._rule = exact_degree(dim, quadrature_degree)
        geometry = basix.ufl.element("Lagrange", CELL_NAMES[dim], 1, shape=(dim,))
        # UFL orders terms by these counts. Fixing them makes every process find the cached code.
        self._domain = ufl.Mesh(geometry, ufl_id=0)
        self.coefficients: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self.x = self.map("x")
        self.v = ufl.TestFunction(self.x.ufl_function_space())
        self.det = ufl.det(ufl.grad(self.x))
        self.dx = ufl.dx(1 if partial else "everywhere", domain=self._domain, degree=self._rule)
        self.dx_det = self.dx(degree=0) if degree == 1 else self.dx

    def map(self, name: str) -> Any:
        """Return a function in the space of the flow map."""
        return self._coefficient(name, map_element(self.dim, self.degree))

    def per_cell(self, name: str, shape: tuple[int, ...] | None = None) -> Any:
        """Return a function that is constant in each cell."""
        return self._coefficient(
            name, basix.ufl.element("DG", CELL_NAMES[self.dim], 0, shape=shape)
        )

    def per_point(self, name: str, shape: tuple[int, ...] = ()) -> Any:
        """Return a function given at the quadrature points."""
        element = basix.ufl.quadrature_element(CELL_NAMES[self.dim], shape, "default", self._rule)
        return self._coefficient(name, element)

    def det_weight(self, name: str) -> Any:
        """Return a factor for `dx_det`, with values from `Layout.det_weight`."""
        return self.per_cell(name) if self.degree == 1 else self.per_point(name)

    def number(self, name: str) -> Any:
        """Return a scalar constant."""
        constant = ufl.Constant(self._domain, count=len(self.constants))
        return self.constants.setdefault(name, constant)

    def numbers(self, function: Expression) -> list[Any]:
        """Return constants for a function's numbers, which `named_numbers` fills."""
        return [self.number(name) for name in named_numbers(function)]

    def _coefficient(self, name: str, element: Any) -> Any:
        space = ufl.FunctionSpace(self._domain, element)
        return self.coefficients.setdefault(name, ufl.Coefficient(space, len(self.coefficients)))


def named_numbers(function: Expression) -> dict[str, Any]:
    """Return the present numbers of a function, by the names of their constants."""
    return {f"number {i}": number for i, number in enumerate(function.numbers)}


class Assembler:
    """What all forms on one layout share. Vectors and matrices hold this rank's cells only.

    A matrix is an array of dim × dim blocks, one for each pair of nodes in `rows` and `columns`.
    """

    def __init__(self, layout: Layout, jit_options: Mapping[str, Any] | None = None) -> None:
        self.layout, self.jit_options = layout, dict(jit_options or {})
        self._spaces = {layout.space.ufl_element(): layout.space}
        self.x = fem.Function(layout.space)
        self._placed: Floats | None = None

    def space(self, element: Any) -> Any:
        """Return the function space of an element."""
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.layout.mesh, element)
        return self._spaces[element]

    def place(self, x: Floats) -> None:
        """Make `x` the map at which forms are assembled."""
        if x is not self._placed:
            self.x.x.array[: x.size] = x.ravel()
            self._placed = read_only(x)

    @cached_property
    def matrix(self) -> Any:
        """The DOLFINx matrix into which all bilinear forms are assembled."""
        pattern = fem.create_sparsity_pattern(Forms(self, "weighted", _weighted).bound(2))
        # The nodes of ghost cells are in none of this rank's, but need a diagonal too.
        pattern.insert_diagonal(np.arange(self.layout.nodes, dtype=np.int32))
        pattern.finalize()
        return la.matrix_csr(pattern)

    @property
    def width(self) -> int:
        """The unknowns at each node."""
        return self.layout.dim

    @property
    def blocks(self) -> Floats:
        """The entries of `matrix`, to which `Forms.add_derivative` adds."""
        return self.matrix.data.reshape(-1, self.layout.dim, self.layout.dim)

    @cached_property
    def rows(self) -> Ints:
        """The row of each block."""
        return np.repeat(np.arange(self.layout.nodes, dtype=np.int32), np.diff(self.matrix.indptr))

    @cached_property
    def columns(self) -> Ints:
        """The column of each block."""
        # Blocks that only other ranks fill stay zero here, so any known column will do.
        indices = self.matrix.indices
        return np.where(indices < self.layout.nodes, indices, self.rows)

    @cached_property
    def diagonal(self) -> Ints:
        """The block on the diagonal, for each node."""
        return np.flatnonzero(self.matrix.indices == self.rows)

    def weighted_matrix(
        self, density: Floats | None = None, viscosity: Floats | None = None
    ) -> sparse.csr_array:
        """Return ∫ density φᵢφⱼ + viscosity ∇φᵢ·∇φⱼ, with an entry for each block."""
        forms = Forms(self, "weighted", _weighted)
        given = {"density": density, "viscosity": viscosity}
        forms.set(**{name: values for name, values in given.items() if values is not None})
        self.blocks[:] = 0
        fem.assemble_matrix(self.matrix, forms.bound(2))
        entries = (self.blocks[:, 0, 0].copy(), self.columns, self.matrix.indptr.astype(np.int32))
        return sparse.csr_array(entries, (self.layout.nodes,) * 2)

    def add_isotropic(self, entries: Floats) -> None:
        """Add a multiple of the identity to each block."""
        blocks = self.blocks
        for i in range(self.layout.dim):
            blocks[:, i, i] += entries


class Forms:
    """A functional or a residual of the map, with the derivatives that UFL makes of it."""

    def __init__(
        self,
        assembler: Assembler,
        key: Hashable,
        write: Callable[[Symbols], Any],
        cells: Ints | None = None,
    ) -> None:
        """Bind the form that `write` returns, which must be the same for equal keys.

        It is integrated over `cells`, or else over all.
        """
        self._subdomains = {} if cells is None else {fem.IntegralType.cell: [(1, cells)]}
        self._assembler, layout = assembler, assembler.layout
        shape = (layout.dim, layout.degree, layout.quadrature_degree, cells is not None)
        full_key = (key, shape, repr(assembler.jit_options))
        if full_key not in _WRITTEN:
            symbols = Symbols(*shape)
            _WRITTEN[full_key] = _Written(symbols, write(symbols))
        self._written = _WRITTEN[full_key]
        symbols = self._written.symbols
        self._functions = {
            name: assembler.x if name == "x" else fem.Function(assembler.space(c.ufl_element()))
            for name, c in symbols.coefficients.items()
        }
        self._constants = {name: fem.Constant(layout.mesh, 0.0) for name in symbols.constants}
        self._bound: dict[int, Any] = {}

    def set(self, **values: Any) -> None:
        """Give values to numbers, to maps, and to functions per cell or per point."""
        for name, value in values.items():
            if name in self._constants:
                self._constants[name].value = value
                continue
            function = self._functions[name]
            space = function.function_space
            if space is self._assembler.layout.space:
                function.x.array[: value.size] = value.ravel()
            elif len(value):
                entries = function.x.array.reshape(-1, space.dofmap.bs)
                dofs = space.dofmap.list[: len(value)].ravel()
                entries[dofs] = value.reshape(len(dofs), -1)

    def value(self, x: Floats) -> float:
        """Return this rank's share of the functional."""
        return float(fem.assemble_scalar(self._at(x, 0)))

    def add_vector(self, x: Floats, vector: Floats) -> None:
        """Add the residual, or the gradient of the functional, to `vector`."""
        fem.assemble_vector(vector.reshape(-1), self._at(x, 1))

    def add_derivative(self, x: Floats) -> None:
        """Add the Jacobian, or the Hessian of the functional, to the assembler's blocks."""
        fem.assemble_matrix(self._assembler.matrix, self._at(x, 2))

    def _at(self, x: Floats, rank: int) -> Any:
        self._assembler.place(x)
        return self.bound(rank)

    def bound(self, rank: int) -> Any:
        """Return the DOLFINx form with `rank` arguments."""
        assembler, symbols = self._assembler, self._written.symbols
        if rank not in self._bound:
            layout = assembler.layout
            self._bound[rank] = fem.create_form(
                self._written.compiled(rank, assembler),
                [layout.space] * rank,
                layout.mesh,
                self._subdomains,
                {symbols.coefficients[name]: f for name, f in self._functions.items()},
                {symbols.constants[name]: c for name, c in self._constants.items()},
            )
        return self._bound[rank]


def _weighted(s: Symbols) -> Any:
    mass = s.per_point("density") * ufl.inner(s.x, s.v) * s.dx
    return mass + s.per_cell("viscosity") * ufl.inner(ufl.grad(s.x), ufl.grad(s.v)) * s.dx_det


class _Written:
    """One form, and those of its derivatives that this process has loaded."""

    def __init__(self, symbols: Symbols, form: Any) -> None:
        self.symbols, self._form = symbols, form
        self._compiled: dict[int, Any] = {}

    def compiled(self, rank: int, assembler: Assembler) -> Any:
        comm = assembler.layout.comm
        # A rank may know the form from a run on another communicator.
        if not all(comm.allgather(rank in self._compiled)):
            form = self._form
            while len(form.arguments()) < rank:
                form = ufl.derivative(form, self.symbols.x)
            self._compiled[rank] = compile_form(comm, form, assembler.jit_options)
        return self._compiled[rank]


_WRITTEN: dict[Hashable, _Written] = {}
