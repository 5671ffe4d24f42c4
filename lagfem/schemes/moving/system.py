"""A step on a moving mesh, which makes the gradient of a sum of terms vanish."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of, total
from lagfem.body.body import Body
from lagfem.body.constraints import Constraints
from lagfem.fem.forms import Assembler
from lagfem.schemes.system import System
from lagfem.terms.summand import Summand, gradient
from lagfem.time.state import MAP, Unknowns
from lagfem.time.step import Step


class MovingSystem(System):
    """A scheme lists its terms, and this adds them up.

    Attributes:
        energies: The terms of E.
        terms: The terms of Φ.
    """

    unknown = MAP
    energies: list[Summand]
    terms: list[Summand]

    def __init__(self, body: Body, jit_options: Mapping[str, Any] | None) -> None:
        super().__init__(body)
        self.matrix = self.assembler = Assembler(body.layout, jit_options)
        self.constraints = Constraints(body, self.assembler)

    def finished(self, x: Floats) -> Unknowns:
        return {**self.state.now, MAP: x}

    def begin(self, step: Step) -> None:
        super().begin(step)
        for term in self.terms:
            term.begin(step)

    def refresh(self) -> None:
        for term in dict.fromkeys([*self.energies, *self.terms]):
            term.refresh()

    def objective(self, x: Floats) -> float:
        return sum(term.value(x) for term in self.terms)

    def residual(self, x: Floats) -> Floats:
        return gradient(self.terms, x)

    def add_jacobian(self, x: Floats) -> None:
        for term in self.terms:
            term.add_hessian(x)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        far = [term.far_product(x, direction) for term in self.terms if not term.is_local]
        return sum(far[1:], far[0])

    def energy(self, x: Floats) -> float:
        return sum(term.value(x) for term in self.energies)

    def energy_scale(self, x: Floats) -> float:
        # There is round-off in the sums, and in the positions.
        sensitivity = np.abs(gradient(self.energies, x) * x).sum()
        sizes = [part(x) for term in self.energies for part in (term.value, term.size)]
        return float(np.abs(total(self.layout.comm, [sensitivity, *sizes])).sum())

    def least_growth(self, x: Floats) -> float:
        return float((self.layout.det(x) / self.body.origin_det).min(initial=np.inf))

    def norm(self, change: Floats) -> float:
        layout = self.layout
        squares = (layout.positions(change, layout.points) ** 2).sum(axis=2)
        weighted = layout.cell_means(squares * self.body.origin_det) * layout.volumes
        return float(np.sqrt(sum_of(layout.comm, weighted)))
