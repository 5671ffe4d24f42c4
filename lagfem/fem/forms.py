"""What a term that is no part of a step's form can use to assemble itself."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from lagfem.base.arrays import Floats, Ints
from lagfem.fem.assembly import Residual, Scalar
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.fem.symbols import Symbols, named_numbers

__all__ = ["Assembler", "Forms", "Symbols", "named_numbers"]


class Assembler:
    """The map's part of a step's Jacobian, which holds this rank's cells only.

    Attributes:
        blocks: A dim × dim block for each pair of nodes in `rows` and `columns`.
        diagonal: The block on the diagonal, for each node.
    """

    def __init__(self, matrix: CellMatrix, jit_options: Mapping[str, Any] | None = None) -> None:
        self.matrix = matrix
        self.layout = layout = matrix.layout
        self.jit_options = jit_options
        self.rows = matrix.rows
        self.columns = matrix.columns
        self.diagonal = matrix.diagonal
        self.blocks = matrix.blocks[:, : layout.dim, : layout.dim]

    def weighted_matrix(
        self, density: Floats | None = None, viscosity: Floats | None = None
    ) -> sparse.csr_array:
        """Return ∫ density φᵢφⱼ + viscosity ∇φᵢ·∇φⱼ, with an entry for each block. Collective."""
        layout = self.layout
        no_density = np.zeros((layout.cells, len(layout.points)))
        weighted = self.matrix.mass_matrix(no_density if density is None else density)
        if viscosity is not None:
            s = Symbols(layout, self.jit_options)
            form = s.per_cell("viscosity") * ufl.inner(ufl.grad(s.x), ufl.grad(s.v)) * s.dx_det
            s.set(viscosity=viscosity)
            matrix = CellMatrix(layout, layout.dim)
            Residual(s, {s.x: form}).add_jacobian(matrix)
            weighted.data += matrix.blocks[:, 0, 0]
        return weighted

    def add_isotropic(self, entries: Floats) -> None:
        """Add the entries of a `weighted_matrix` for each component of the map."""
        for i in range(self.layout.dim):
            self.blocks[:, i, i] += entries


class Forms:
    """A functional or a residual of the map alone, with the derivatives that UFL makes of it."""

    def __init__(
        self,
        assembler: Assembler,
        key: Hashable,
        write: Callable[[Symbols], Any],
        cells: Ints | None = None,
    ) -> None:
        """Take the form that `write` returns, over `cells` or else over all.

        Compiled code is found by the form itself, so any `key` will do.
        """
        self._matrix = assembler.matrix
        self._s = s = Symbols(assembler.layout, assembler.jit_options)
        self._form = write(s) if cells is None else s.only_in(cells, write(s))
        self.set = s.set

    def value(self, x: Floats) -> float:
        """Return this rank's share of the functional."""
        self.set(x=x)
        return self._scalar.value()

    def add_vector(self, x: Floats, vector: Floats) -> None:
        """Add the residual, or the gradient of the functional, to `vector`."""
        self.set(x=x)
        vector += self._residual.vector()

    def add_derivative(self, x: Floats) -> None:
        """Add the Jacobian, or the Hessian of the functional, to the assembler's blocks."""
        self.set(x=x)
        self._residual.add_jacobian(self._matrix)

    @cached_property
    def _scalar(self) -> Scalar:
        return Scalar(self._s, self._form)

    @cached_property
    def _residual(self) -> Residual:
        s, form = self._s, self._form
        return Residual(s, {s.x: form if form.arguments() else ufl.derivative(form, s.x, s.v)})
