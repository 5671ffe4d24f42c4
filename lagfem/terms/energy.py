"""The energy of a Wasserstein flow as a sum of terms, and what each term must say of itself."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.function import Function
from lagfem.base.scope import Scope
from lagfem.base.storable import Storable, library_class, own_methods
from lagfem.body.body import Body
from lagfem.body.slivers import free_det
from lagfem.fem.forms import Assembler
from lagfem.fem.graph import Graph
from lagfem.fem.layout import Layout
from lagfem.terms.functional import Functional
from lagfem.terms.held_symbols import HeldSymbols
from lagfem.terms.material import Material
from lagfem.terms.nodal import NodalEnergy

_USE_INSTEAD = "State it with InternalEnergy(U), Potential(V) or Interaction(kernel)."


class Energy:
    """An energy, or a sum of them."""

    @property
    def terms(self) -> tuple["Term", ...]:
        """The summands."""
        raise InputError(f"{type(self).__name__} has no terms. {_USE_INSTEAD}")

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


class Term(Energy, Storable):
    """One term of an energy. Nothing outside it asks for its type."""

    @property
    def terms(self) -> tuple["Term", ...]:
        return (self,)

    def checked(self, dim: int) -> "Term":
        """Return the term for a mesh of this dimension, with the user's function recorded."""
        name = type(self).__name__
        kind = library_class(self)
        if is_dataclass(kind) and (replaced := own_methods(self)):
            raise InputError(
                f"{name} replaces {', '.join(replaced)} of {kind.__name__}, whose other methods "
                f"would still state the old energy. {_USE_INSTEAD}"
            )
        if missing := [m for m in self.required if getattr(type(self), m) is _inherited(m)]:
            raise InputError(f"The energy {name} lacks {', '.join(missing)}. {_USE_INSTEAD}")
        return self

    def recorded(self, scope: Scope) -> "Term":
        """Return the checked term for a flow, whose fields and species it may name."""
        return self.checked(scope.body_dim or scope.dim)

    @property
    def functions(self) -> dict[str, Function]:
        """The user's functions in it, by what a message calls them."""
        return {}

    @property
    def potentials(self) -> tuple[Function, ...]:
        """The user's functions that it adds to δE/δρ as they are."""
        return ()

    @property
    def exerted_by(self) -> str | None:
        """The species whose density makes its potential, if that is another."""
        return None

    @property
    def has_table(self) -> bool:
        """Whether it is known only within the range of a table."""
        return any(function.expression.tables for function in self.functions.values())

    def fault(self, reach: Callable[[], tuple[float, float]]) -> str | None:
        """Say what keeps it from acting between the least and the greatest distance of nodes."""
        return None

    @property
    def required(self) -> tuple[str, ...]:
        """The methods that a new term must have."""
        return ("on_moving_mesh",)

    @property
    def family(self) -> Hashable:
        """What terms share that are cheaper when `joined`, or None."""
        return None

    def joined(self, other: Self) -> Self:
        """Return the sum of this term and another of its `family`, as one term."""
        raise NotImplementedError

    def shared(self, total: Function, others: Sequence[str], dim: int) -> tuple["Term", ...]:
        """Return what one species feels on a held mesh, if this is a term of the total density.

        Args:
            total: The sum of the species.
            others: The names of all the other species.
            dim: The dimension of the mesh.
        """
        return (self,)

    def integral(self, material: Material) -> Any:
        """Return what the term adds to the UFL form of the energy on a moving mesh. Collective."""
        return 0

    def on_moving_mesh(
        self, assembler: Assembler, body: Body, *, diffusive: bool
    ) -> Functional | None:
        """Return what UFL cannot state of the term. `diffusive` is true of the whole energy."""
        return None

    def on_held_mesh(self, graph: Graph) -> NodalEnergy:
        """Return the term as a function of the nodal density. Without this, no mesh is held."""
        raise InputError(f"The energy {type(self).__name__} has no form for a held mesh.")

    @property
    def can_be_held(self) -> bool:
        """Whether the term has a form for a held mesh."""
        return type(self).on_held_mesh is not Term.on_held_mesh

    def force(self, s: HeldSymbols) -> Any:
        """Return −ρ∇(δE/δρ) in UFL, for elements of a higher degree on a held mesh."""
        raise NotImplementedError

    @property
    def local_potential(self) -> Function | None:
        """δE/δρ, if it depends on nothing at any other point."""
        return None

    def per_volume(self, s: HeldSymbols) -> Any:
        """Return the energy per volume in UFL, for such elements."""
        raise NotImplementedError

    def roughness(self, edge: float, degree: int) -> str | None:
        """Say why such elements, with edges of some length, cannot carry the term."""
        if type(self).force is Term.force:
            return f"The energy {type(self).__name__} has a form for degree 1 alone."
        return None

    def cancellation(self, mass: float) -> float:
        """Return the size of the numbers that cancel in the term's `integral`."""
        return 0.0

    def diffusivity(self, density: Floats) -> Floats:
        """Return ρU″(ρ), the coefficient of the diffusion that the term gives."""
        return np.zeros_like(density)

    def convexity(self, positions: Floats) -> Floats | float:
        """Return a lower bound of the term's curvature in a 1D map, at these positions."""
        return -np.inf

    @property
    def has_pressure(self) -> bool:
        """Whether the term resists compression."""
        return False

    @property
    def is_tension(self) -> bool:
        """Whether the term depends on the shape of the material, or on its slope."""
        return False

    @property
    def capillarity(self) -> float:
        """The κ of κ/2 ∫ |∇ρ|², if the term is that."""
        return 0.0

    @property
    def acts_on_itself(self) -> bool:
        """Whether the density makes its own potential, so that a peak can feed on itself."""
        return False

    @property
    def collapses(self) -> bool:
        """Whether the term has no lower bound as mass gathers in a point."""
        return False

    @property
    def smooth_powers(self) -> tuple[float, ...]:
        """The powers of the density that the term keeps smoother than the density itself."""
        return ()


class LocalTerm(Term):
    """An integral over the cells, written once as a UFL functional of the map.

    In it q is the mass per volume of the straight reference cell, so the density is q/J.

    Attributes:
        acts_on_the_volume: Whether it depends on q and J alone, and so is part of the pressure.
    """

    acts_on_the_volume = False

    @property
    def required(self) -> tuple[str, ...]:
        return ("functional",)

    def functional(self, s: Material, det: Any) -> Any:
        """Return the energy as a UFL form, with `det` for J and `s.mass` for q."""
        raise NotImplementedError

    def material_data(self, layout: Layout, q: Floats) -> dict[str, Any]:
        """Return by name the data that the form asks for, given q at the quadrature points."""
        return {}

    def numbers(self) -> dict[str, Any]:
        """Return those of the form's data that follow the user's Constants."""
        return {}

    def integral(self, material: Material) -> Any:
        """Return the `functional` with its data. A pressure does not see the body's slivers."""
        s = (material.pressed if self.acts_on_the_volume else material).scoped()
        form = self.functional(s, s.det)
        if self.has_pressure and s.body.slivers:
            cells, values = s.body.slivers
            form += s.only_in(cells, self.functional(s, free_det(s)) - form)
            s.set(**values)
        s.follow(self.numbers)
        return s.with_data(form, partial(self.material_data, s.layout))


def _inherited(method: str) -> Any:
    return getattr(Term, method, None) or getattr(LocalTerm, method)
