"""UFL forms as numbers, vectors and matrices, for the present values of their symbols.

Making one compiles it, which is collective. What it then gives is this rank's share.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl.classes import Zero

from lagfem.base.arrays import Floats, Ints
from lagfem.base.compiled import compiled
from lagfem.base.errors import InputError
from lagfem.fem.cell_loop import Reads, Writes, sweep
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.fem.kernels import Kernel, kernels_of
from lagfem.fem.symbols import Data, Symbols, Where

# The columns of `Region.indices` that hold the cell and the number of the cell or facet.
_CELL = -2
_OWN_NUMBER = -1


class _Sum:
    """Kernels that run over one region and have the same local tensor, in a single loop."""

    def __init__(self, s: Symbols, subdomain: Any, kernels: Sequence[Kernel]) -> None:
        self.region = s.regions[subdomain]
        self.is_everywhere = subdomain == "everywhere"
        self._data = s.data
        self._corners = s.corners
        nodes = s.layout.cell_nodes.shape[1]
        reads: list[tuple[int, int, int, int]] = []
        constants: list[int] = []
        table = []
        for kernel in kernels:
            table.append((kernel.address, len(reads), len(constants)))
            constants += map(Data.index, kernel.constants)
            for symbol in kernel.coefficients:
                reads += _reads(s.data, symbol, nodes)
        self._kernels = np.array(table, dtype=np.int64)
        self._constants = np.array(constants, dtype=np.int64)
        self._reads = Reads(*np.array(reads, dtype=np.int64).reshape(-1, 4).T.copy())
        used = (symbol for each in kernels for symbol in (*each.coefficients, *each.constants))
        self._symbols = list(dict.fromkeys(used))
        self._updates = [s.computed[symbol] for symbol in self._symbols if symbol in s.computed]

    def version(self) -> int:
        """Return a number that rises whenever one of the symbols changes."""
        for update in self._updates:
            update()
        return sum(map(self._data.version, self._symbols))

    def add_to(
        self, out: Floats, writes: Writes, targets: Ints | None = None, chosen: Ints | None = None
    ) -> None:
        """Add the tensors of all of the region, or of its `chosen` rows, to a contiguous array."""
        for update in self._updates:
            update()
        region = self.region
        sweep(
            self._kernels,
            self._data.addresses,
            self._constants,
            self._reads,
            region.indices,
            self._corners,
            region.sides,
            region.all if chosen is None else chosen,
            writes,
            region.indices if targets is None else targets,
            out.ravel(),
        )

    def per_entity(self, size: int) -> Floats:
        """Return the tensor, of so many entries, of each cell or facet of the region."""
        out = np.zeros((len(self.region.cells), size))
        self.add_to(out, _own_row(self.region.indices.shape[1], size))
        return out


@cache
def _own_row(columns: int, size: int) -> Writes:
    """Return the rule that gives each cell or facet a row of its own."""
    return Writes(np.full(size, columns + _OWN_NUMBER), size, np.arange(size))


class Scalar:
    """A functional."""

    def __init__(self, s: Symbols, form: Any) -> None:
        self._sums = list(_sums(s, {None: form}, ()).values())

    def value(self) -> float:
        """Return its value."""
        return float(sum(each.per_entity(1).sum() for each in self._sums))


class PointValues:
    """Scalar expressions at the quadrature points of `s.dx`."""

    def __init__(self, s: Symbols, expressions: Sequence[Any]) -> None:
        # Testing at each point gives the values times its weight, and the last entry that weight.
        self._count = len(expressions) + 1
        space = s.scoped().per_point("", (self._count,))
        form = ufl.dot(ufl.as_vector([*expressions, 1]), s.test(space)) * s.dx
        (self._sum,) = _sums(s, {None: form}, ()).values()
        self._size = s.data.array(space).shape[1]
        self._version = -1

    def values(self) -> Floats:
        """Return a row for each point. It is the same array until one of the symbols changes."""
        if (version := self._sum.version()) != self._version:
            self._version = version
            self._values = _unweighted(self._sum.per_entity(self._size).reshape(-1, self._count))
        return self._values


@compiled(error_model="numpy")
def _unweighted(weighted: Floats) -> Floats:
    """Divide the columns by the last."""
    values = np.empty((len(weighted), weighted.shape[1] - 1))
    for point in range(len(values)):
        for column in range(values.shape[1]):
            values[point, column] = weighted[point, column] / weighted[point, values.shape[1]]
    return values


class Residual:
    """The weak equation of each unknown, with the Jacobian that UFL derives from it.

    The unknowns on the nodes are the columns of a vector, in the order of `s.unknowns`. There may
    be one more unknown, which lives within the cells, and whose blocks are kept cell by cell.
    """

    def __init__(self, s: Symbols, equations: Mapping[Any, Any]) -> None:
        self._nodes = s.layout.cell_nodes.shape[1]
        self._all_nodes = s.layout.nodes
        self._cells = s.layout.cells
        self._columns: dict[Any, Ints] = {}
        self._width = self._inner_size = 0
        for unknown in s.unknowns:
            size = s.data.array(unknown).shape[1]
            if s.data.where(unknown) is Where.NODES:
                self._columns[unknown] = self._width + np.arange(size)
                self._width += size
            else:
                self._inner_size = size
        # By whether the row and the column are on the nodes. A vector's column is None.
        self._parts: dict[Hashable, list[tuple[_Sum, Writes]]] = defaultdict(list)
        for (row, column, _), each in _sums(s, equations, s.unknowns).items():
            kind = row in self._columns, None if column is None else column in self._columns
            self._parts[kind].append((each, self._writes(row, column)))

    def vector(self) -> Floats:
        """Return the residual at the nodes."""
        vector = np.zeros((self._all_nodes, self._width))
        for each, writes in self._parts[True, None]:
            each.add_to(vector, writes)
        return vector

    def add_jacobian(self, matrix: CellMatrix) -> None:
        """Add its derivative by the unknowns at the nodes to the first columns of each block."""
        for each, writes in self._parts[True, True]:
            row, column = np.divmod(writes.offset, self._width)
            wide = Writes(writes.column, matrix.width**2, row * matrix.width + column)
            places = matrix.places if each.is_everywhere else matrix.places[each.region.cells]
            each.add_to(matrix.blocks, wide, places)

    def inner_system(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return in some cells the inner unknown's residual, and its derivative by that unknown."""
        size = self._inner_size
        residuals = self._per_cell((False, None), (size,), cells)
        return residuals[cells], self._per_cell((False, False), (size, size), cells)[cells]

    def couplings(self) -> tuple[Floats, Floats] | None:
        """Return in each cell the blocks between the nodes and the inner unknown, if both exist.

        The first is the derivative of the nodes' residual, and the second that of the inner one.
        """
        if not (self._parts[True, False] and self._parts[False, True]):
            return None
        shape = self._nodes * self._width, self._inner_size
        return self._per_cell((True, False), shape), self._per_cell((False, True), shape[::-1])

    def _per_cell(
        self, kind: Hashable, shape: tuple[int, ...], cells: Ints | None = None
    ) -> Floats:
        out = np.zeros((self._cells, *shape))
        for each, writes in self._parts[kind]:
            each.add_to(out, writes, chosen=cells)
        return out

    def _writes(self, row: Any, column: Any) -> Writes:
        """Return where the entries of a local tensor belong."""
        width = self._width
        rows, row_count = self._local_indices(row)
        if column is None and row in self._columns:
            return Writes(rows // width, width, rows % width)
        columns, column_count = (
            (np.zeros(1, int), 1) if column is None else self._local_indices(column)
        )
        i, j = (each.ravel() for each in np.meshgrid(rows, columns, indexing="ij"))
        if row in self._columns and column in self._columns:
            pairs = i // width * self._nodes + j // width
            return Writes(pairs, width**2, i % width * width + j % width)
        cell = np.full(len(i), self._nodes + 2 + _CELL)
        return Writes(cell, row_count * column_count, i * column_count + j)

    def _local_indices(self, unknown: Any) -> tuple[Ints, int]:
        """Return the places of an unknown's entries among all of its kind in a cell, of so many."""
        if unknown not in self._columns:
            return np.arange(self._inner_size), self._inner_size
        starts = self._width * np.arange(self._nodes)
        return np.add.outer(starts, self._columns[unknown]).ravel(), self._width * self._nodes


def integrals_of(forms: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """Return each integral that is not zero, with the key of its form."""
    # A sum of no terms is the number 0.
    pairs = [(key, each) for key, form in forms.items() if form != 0 for each in form.integrals()]
    return [(key, each) for key, each in pairs if not isinstance(each.integrand(), Zero)]


def _sums(
    s: Symbols, forms: Mapping[Any, Any], unknowns: Sequence[Any]
) -> dict[tuple[Any, Any, Any], _Sum]:
    """Compile forms, and group their kernels by the form's key, the derivative and the region."""
    pairs = integrals_of(forms)
    integrals = [integral for _, integral in pairs]
    groups = defaultdict(list)
    found = kernels_of(s.layout.comm, integrals, unknowns, s.jit_options)
    for (key, integral), kernels in zip(pairs, found, strict=True):
        for kernel in kernels:
            groups[key, kernel.by, _subdomain(s, integral)].append(kernel)
    return {key: _Sum(s, key[2], kernels) for key, kernels in groups.items()}


def _subdomain(s: Symbols, integral: Any) -> Any:
    """Return the key of an integral's region. One that `s` has not made must not be guessed."""
    subdomain = integral.subdomain_id()
    if subdomain not in s.regions or s.regions[subdomain].kind != integral.integral_type():
        raise InputError("A term must be integrated with s.dx or s.dx_det.")
    return subdomain


def _reads(data: Data, symbol: Any, nodes: int) -> list[tuple[int, int, int, int]]:
    """Return the rows of `Reads` for one coefficient."""
    source = Data.index(symbol)
    size = data.array(symbol).shape[1]
    columns = {
        Where.NODES: range(nodes),
        Where.CELLS: [nodes + 2 + _CELL],
        Where.FACETS: [nodes + 2 + _OWN_NUMBER],
    }[data.where(symbol)]
    return [(source, column, size, offset) for column in columns for offset in range(size)]
