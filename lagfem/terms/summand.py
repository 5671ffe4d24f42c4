"""A term of the functional Φ that a step on a moving mesh minimises."""

from collections.abc import Sequence

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.parallel import Comm, largest
from lagfem.fem.forms import Forms
from lagfem.time.step import Step


class Summand:
    """A function of the map on one body, with its derivatives.

    Methods are collective, but give this rank's share, so that several can be added up at once.

    Attributes:
        is_local: Whether all of its Hessian is assembled. If not, `far_product` has the rest.
    """

    is_local = True

    def begin(self, step: Step) -> None:
        """Set up a step."""

    def refresh(self) -> None:
        """Take up new values of the user's Constants."""

    def reweigh(self, factors: Floats) -> None:
        """Multiply the mass at the quadrature points, or in each cell, by how it has grown."""
        raise InputError("An energy of your own cannot be used with growth on a moving mesh.")

    def value(self, x: Floats) -> float:
        """Return the term."""
        raise NotImplementedError

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        """Add its gradient to `vector`."""
        raise NotImplementedError

    def add_hessian(self, x: Floats) -> None:
        """Add its Hessian to the assembler's matrix, but for what `far_product` applies."""

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        """Return the part of its Hessian that is not assembled, times `direction`."""
        raise NotImplementedError

    def size(self, x: Floats) -> float:
        """Return how large the numbers are that cancel in `value`, beyond the value itself."""
        return 0.0


class Integral(Summand):
    """A summand that is written in UFL."""

    def __init__(self, *forms: Forms) -> None:
        self.forms = forms

    def set(self, **values: object) -> None:
        """Give the forms their data."""
        for forms in self.forms:
            forms.set(**values)

    def value(self, x: Floats) -> float:
        return sum(forms.value(x) for forms in self.forms)

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        for forms in self.forms:
            forms.add_vector(x, vector)

    def add_hessian(self, x: Floats) -> None:
        for forms in self.forms:
            forms.add_derivative(x)


class Linearised(Summand):
    """Terms replaced by the work of their force at the extrapolated map x*."""

    def __init__(self, summands: Sequence[Summand]) -> None:
        self._summands = summands

    def begin(self, step: Step) -> None:
        self._force = gradient(self._summands, step.extrapolated)

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self._force


class Extrapolated(Summand):
    """A term replaced by the work of its force, which is extrapolated from the last two steps."""

    def __init__(self, comm: Comm, summand: Summand) -> None:
        self._comm, self._summand = comm, summand
        self._forces: list[tuple[Floats, Floats]] = []

    def begin(self, step: Step) -> None:
        # Extrapolating the forces, not the map, reuses the sums made for the energy.
        known = {id(x): force for x, force in self._forces}
        self._forces = [
            (
                x,
                gradient([self._summand], x)
                if largest(self._comm, id(x) not in known)
                else known[id(x)],
            )
            for x in (step.before, step.last)
        ]
        (_, before), (self._start, last) = self._forces
        self._force = last + step.ratio * (last - before)

    def refresh(self) -> None:
        self._forces = []

    def value(self, x: Floats) -> float:
        return float(np.vdot(self._force, x - self._start))

    def add_gradient(self, x: Floats, vector: Floats) -> None:
        vector += self._force


def gradient(summands: Sequence[Summand], x: Floats) -> Floats:
    """Return the gradient of a sum."""
    vector = np.zeros(x.shape)
    for summand in summands:
        summand.add_gradient(x, vector)
    return vector
