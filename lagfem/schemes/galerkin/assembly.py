"""A residual whose linear part is assembled only once."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.fem.assembly import Residual, integrals_of
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.fem.kernels import kernels_of
from lagfem.schemes.galerkin.elements import Elements
from lagfem.terms.held_symbols import HeldSymbols


class SplitResidual:
    """A x + b, for the integrals that are linear and never change, plus all the others.

    A product with A costs a small part of a loop over the cells. Methods give this rank's share,
    at the unknowns that the symbols have. Making one is collective.
    """

    def __init__(
        self,
        elements: Elements,
        equations: Mapping[Any, Any],
        matrix: CellMatrix,
        changing: Collection[Any],
    ) -> None:
        """Take the forms by unknown, a matrix of their shape, and the symbols that change."""
        s = elements.symbols
        self._elements = elements
        self._matrix = matrix
        fixed, varying = _split(s, equations, {*changing, *s.computed})
        self._fixed = Residual(s, fixed) if fixed else None
        self._varying = Residual(s, varying) if varying else None
        self.refresh()

    def refresh(self) -> None:
        """Take up new values of the user's Constants. That overwrites the matrix."""
        if not self._fixed:
            return
        matrix = self._matrix
        self._elements.place(np.zeros((matrix.layout.nodes, matrix.width)))
        self._constant = self._fixed.vector()
        matrix.blocks[:] = 0
        self._fixed.add_jacobian(matrix)
        self._blocks = matrix.blocks.copy()
        size = matrix.layout.nodes * matrix.width
        blocked = sparse.bsr_array((self._blocks, matrix.columns, matrix.pointers), (size, size))
        self._linear = blocked.tocsr(copy=True)
        self._linear.eliminate_zeros()

    def vector(self, x: Floats) -> Floats:
        """Return the residual at the nodes."""
        vector = self._varying.vector() if self._varying else np.zeros(x.shape)
        if self._fixed:
            vector += self._constant
            vector += (self._linear @ x.ravel()).reshape(x.shape)
        return vector

    def add_jacobian(self, factor: float = 1.0) -> None:
        """Add the derivative to the matrix, with that of the linear part times a factor."""
        if self._fixed:
            self._matrix.blocks += factor * self._blocks
        if self._varying:
            self._varying.add_jacobian(self._matrix)


def _split(
    s: HeldSymbols, equations: Mapping[Any, Any], changing: set[Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Return by unknown the integrals that are linear and never change, and the others."""
    pairs = integrals_of(equations)
    integrals = [integral for _, integral in pairs]
    found = kernels_of(s.layout.comm, integrals, s.unknowns, s.jit_options)
    fixed: dict[Any, list[Any]] = {}
    varying: dict[Any, list[Any]] = {}
    for (unknown, integral), kernels in zip(pairs, found, strict=True):
        used = {symbol for each in kernels for symbol in (*each.coefficients, *each.constants)}
        of_slopes = {each for k in kernels if k.by is not None for each in k.coefficients}
        # An unknown that only picks a branch leaves no derivative, but is not linear.
        differentiated = {each.by for each in kernels}
        is_linear = not (of_slopes | (used - differentiated)) & set(s.unknowns)
        group = fixed if is_linear and not used & changing else varying
        group.setdefault(unknown, []).append(integral)
    return (
        {unknown: ufl.Form(each) for unknown, each in fixed.items()},
        {unknown: ufl.Form(each) for unknown, each in varying.items()},
    )
