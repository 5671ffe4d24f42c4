"""The energies of a Wasserstein flow. Add them with `+`.

A local energy is written once, as a UFL functional of the map x. In it q = ρ₀J₀ is the mass
per volume of the straight reference cell, so that the density is q/J.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.fem.forms import Forms, Symbols
from lagfem.fem.layout import Layout
from lagfem.terms import kernels


class Energy:
    """An energy, or a sum of them."""

    @property
    def terms(self) -> tuple["Term", ...]:
        """The summands."""
        raise NotImplementedError

    def __add__(self, other: "Energy") -> "Energy":
        if not isinstance(other, Energy):
            raise InputError(f"An energy can only be added to an energy, not to {other!r}.")
        return _Sum(self.terms + other.terms)

    def __radd__(self, other: Any) -> "Energy":
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other


@dataclass(frozen=True)
class _Sum(Energy):
    summands: tuple["Term", ...]

    @property
    def terms(self) -> tuple["Term", ...]:
        return self.summands


class Term(Energy):
    """One summand."""

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    def in_dimension(self, dim: int) -> "Term":
        """Return the term, checked and with the user's function recorded."""
        return self

    def to_data(self) -> dict[str, Any]:
        """Return plain data, from which `term_from_data` rebuilds a recorded term."""
        arguments = {
            name: value.to_data() if hasattr(value, "to_data") else float(value)
            for name, value in vars(self).items()
        }
        return {"kind": type(self).__name__, **arguments}


class LocalTerm(Term):
    """An integral over the cells."""

    @property
    def key(self) -> Hashable:
        """What determines the form. Numbers do not."""
        return type(self).__name__

    def functional(self, s: Symbols, det: Any) -> Any:
        """Return the energy as a UFL form, with `det` for J."""
        raise NotImplementedError

    def plain(self, s: Symbols) -> Any:
        """Return it with the true J."""
        return self.functional(s, s.det)

    def load(self, forms: Forms, layout: Layout, q: Floats) -> None:
        """Give the form the material, with q at the quadrature points."""
        raise NotImplementedError

    def set_numbers(self, forms: Forms) -> None:
        """Give the form the present values of the user's numbers."""


@dataclass(frozen=True)
class PorousMedium(LocalTerm):
    """∫ ρᵐ/(m−1), which gives ρ_t = Δρᵐ."""

    m: float

    def __post_init__(self) -> None:
        if checks.finite("m", self.m) <= 1:
            raise InputError(
                f"m must be greater than 1, not {self.m!r}. Use Entropy() for m = 1, and "
                "InternalEnergy for fast diffusion."
            )

    def functional(self, s: Symbols, det: Any) -> Any:
        m = s.number("m")
        return s.det_weight("q_to_m") * det ** (1 - m) / (m - 1) * s.dx_det

    def load(self, forms: Forms, layout: Layout, q: Floats) -> None:
        forms.set(m=self.m, q_to_m=layout.det_weight(q**self.m))


@dataclass(frozen=True)
class Entropy(LocalTerm):
    """strength · ∫ ρ ln ρ, which gives ρ_t = strength · Δρ."""

    strength: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("strength", self.strength)

    def functional(self, s: Symbols, det: Any) -> Any:
        return (s.det_weight("q_ln_q") - s.det_weight("q") * ufl.ln(det)) * s.dx_det

    def load(self, forms: Forms, layout: Layout, q: Floats) -> None:
        q_ln_q = q * np.log(np.where(q > 0, q, 1))
        forms.set(
            q=self.strength * layout.det_weight(q), q_ln_q=self.strength * layout.det_weight(q_ln_q)
        )


class _UserTerm(LocalTerm):
    """A term with a function of the user's."""

    @property
    def function(self) -> Expression:
        (function,) = vars(self).values()
        return function

    @property
    def key(self) -> Hashable:
        return type(self).__name__, repr(self.function.tree)

    def set_numbers(self, forms: Forms) -> None:
        forms.set_numbers(self.function.numbers)


@dataclass(frozen=True)
class InternalEnergy(_UserTerm):
    """∫ U(ρ) − U(0), for a convex U written with UFL or NumPy.

    Without U(0) taken off, a constant in U would press on a free boundary.
    """

    U: Callable[[Any], Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "U", Expression.record("U", self.U))

    def functional(self, s: Symbols, det: Any) -> Any:
        value = self.function.in_ufl([s.per_point("q") / det], s.numbers(self.function))
        return s.per_point("occupied") * (value - s.number("at_zero")) * det * s.dx

    def load(self, forms: Forms, layout: Layout, q: Floats) -> None:
        # U need not be finite at 0, and its derivatives overflow near it.
        occupied = q > 1e-100 * q.max(initial=0)
        forms.set(q=np.where(occupied, q, q.max(initial=0) or 1.0), occupied=occupied)

    def set_numbers(self, forms: Forms) -> None:
        super().set_numbers(forms)
        exact, tiny, small = self.function(np.array([0, 1e-300, 1e-200]))
        limit = tiny if abs(tiny - small) < 1e-30 else 0.0
        forms.set(at_zero=exact if np.isfinite(exact) else limit)


@dataclass(frozen=True)
class Potential(_UserTerm):
    """∫ ρV, for a V(x) written with UFL or NumPy. It adds the drift ∇·(ρ∇V)."""

    V: Callable[[Any], Any]

    def __post_init__(self) -> None:
        Expression.check_callable("V", self.V)

    def in_dimension(self, dim: int) -> "Potential":
        return Potential(Expression.record("V", self.V, dim))

    def functional(self, s: Symbols, det: Any) -> Any:
        return s.per_point("q") * self.function.in_ufl(list(s.x), s.numbers(self.function)) * s.dx

    def load(self, forms: Forms, layout: Layout, q: Floats) -> None:
        forms.set(q=q)


@dataclass(frozen=True)
class Interaction(Term):
    """½ ∬ W(|x − y|) ρ(x) ρ(y), for a kernel from `lagfem.kernels` or a function of r."""

    kernel: kernels.Kernel

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, kernels.Kernel):
            Expression.check_callable("A kernel that is not from lagfem.kernels", self.kernel)
            object.__setattr__(self, "kernel", kernels.Radial(self.kernel))

    def in_dimension(self, dim: int) -> "Interaction":
        self.kernel.check(dim)
        return self


def term_from_data(data: dict[str, Any]) -> Term:
    """Rebuild a term from its `to_data`."""
    match data:
        case {"kind": "PorousMedium", "m": m}:
            return PorousMedium(m)
        case {"kind": "Entropy", "strength": strength}:
            return Entropy(strength)
        case {"kind": "InternalEnergy", "U": function}:
            return InternalEnergy(Expression(**function))
        case {"kind": "Potential", "V": function}:
            return Potential(Expression(**function))
        case {"kind": "Interaction", "kernel": kernel}:
            return Interaction(kernels.from_data(kernel))
    raise InputError(f"{data} is no energy.")
