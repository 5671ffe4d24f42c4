"""The cost of moving mass, which makes a step of a Wasserstein flow."""

import numpy as np
from scipy import sparse

from lagfem.base.arrays import Floats
from lagfem.fem.forms import Assembler
from lagfem.fem.products import multiply
from lagfem.terms.summand import Summand
from lagfem.time.step import Step


class Inertia(Summand):
    """(c/2) ∫ ρ₀ |x − x̂|², through a mass matrix that is assembled once."""

    def __init__(self, assembler: Assembler, mass_matrix: sparse.csr_array) -> None:
        self._assembler, self._matrix = assembler, mass_matrix

    def begin(self, step: Step) -> None:
        self._step = step

    def value(self, x: Floats) -> float:
        move = x - self._step.target
        return self._step.rate / 2 * float(np.vdot(move, multiply(self._matrix, move)))

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self._step.rate * multiply(self._matrix, x - self._step.target)

    def add_hessian(self, x: Floats) -> None:
        self._assembler.add_isotropic(self._step.rate * self._matrix.data)
