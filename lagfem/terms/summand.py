"""Names by which users' own terms, written for earlier releases, know a `Functional`."""

from lagfem.base.arrays import Floats
from lagfem.fem.forms import Forms
from lagfem.terms.functional import Functional as Summand
from lagfem.terms.functional import gradient

__all__ = ["Integral", "Summand", "gradient"]


class Integral(Summand):
    """A functional that is written in UFL, with symbols of its own."""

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
