"""A step on a moving mesh: a UFL form, and the functionals that UFL cannot state."""

from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, read_only
from lagfem.body.body import Body
from lagfem.body.constraints import Constraints
from lagfem.fem.assembly import Residual, Scalar
from lagfem.fem.cell_matrix import CellMatrix
from lagfem.fem.symbols import Symbols
from lagfem.schemes.system import System
from lagfem.terms.functional import Functional, gradient
from lagfem.time.state import MAP, Unknowns


class MovingSystem(System):
    """A scheme states its form, and this assembles it.

    Attributes:
        form: The weak equation of each unknown.
        functionals: The terms of the map's equation that are not in the form.
    """

    matrix: CellMatrix
    form: Residual
    functionals: list[Functional]

    def __init__(self, body: Body, s: Symbols, width: int) -> None:
        """Make room for `width` unknowns at each node, of which the first are the map."""
        self.body = body
        self.layout = body.layout
        self.symbols = s
        self.functionals = []
        self.matrix = CellMatrix(body.layout, width)
        self.constraints = Constraints(body, self.matrix)

    def objective_form(self) -> Any:
        """Return the functional whose gradient the form is, if the step is symmetric."""
        raise NotImplementedError

    def place(self, x: Floats) -> Floats:
        """Give the symbols the values of an unknown, and return its map."""
        self.symbols.set(x=read_only(x))
        return x

    def packed(self, unknowns: Unknowns) -> Floats:
        return unknowns[MAP]

    def finished(self, x: Floats) -> Unknowns:
        return {**self.state.now, MAP: x}

    def refresh(self) -> None:
        self.symbols.refresh()

    def objective(self, x: Floats) -> float:
        x = self.place(x)
        return self._objective.value() + sum(each.value(x) for each in self.functionals)

    def residual(self, x: Floats) -> Floats:
        x = self.place(x)
        residual = self.form.vector()
        if self.functionals:
            residual[:, : self.layout.dim] += gradient(self.functionals, x)
        return residual

    def add_jacobian(self, x: Floats) -> None:
        x = self.place(x)
        self.form.add_jacobian(self.matrix)
        for each in self.functionals:
            each.add_hessian(x)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        dim = self.layout.dim
        x = self.place(x)
        along = np.ascontiguousarray(direction[:, :dim])
        product = np.zeros(direction.shape)
        for each in self.functionals:
            if not each.is_local:
                product[:, :dim] += each.far_product(x, along)
        return product

    @cached_property
    def _objective(self) -> Scalar:
        return Scalar(self.symbols, self.objective_form())
