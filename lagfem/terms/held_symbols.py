"""The symbols of a mesh that stands still, on which all unknowns are continuous functions."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import ufl

from lagfem.base.function import Function, Values
from lagfem.base.parallel import max_of
from lagfem.body.body import Body
from lagfem.fem.reference import barycentric
from lagfem.terms.functions import NEGLIGIBLE_DENSITY, FunctionSymbols

# A node within this share of the mesh's extent of its straight place is there.
_STRAIGHT = 1e-13


class HeldSymbols(FunctionSymbols):
    """The map x is fixed. It only bends the cells at a curved wall, and is else the identity.

    Attributes:
        densities: By name, each species.
        far: The nodal potential of each term that acts at a distance, with the term and the name
            of the species that exerts it.
    """

    def __init__(
        self,
        body: Body,
        species: Sequence[str],
        fields: Sequence[str],
        jit_options: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(body, jit_options)
        self.unknowns.remove(self.x)
        self.set(x=body.origin)
        self._is_straight = _is_straight(body)
        if self._is_straight:
            self.x = ufl.SpatialCoordinate(self.mesh)
            self.det = 1
        self.densities = {name: self.unknown(self.scoped().nodal(name)) for name in species}
        self.fields = {name: self.unknown(self.scoped().nodal(name)) for name in fields}
        self.far: dict[Any, tuple[Any, str]] = {}
        self.least_density = self.number("least_density")
        self.set(least_density=NEGLIGIBLE_DENSITY * body.typical_density)
        self._own: str | None = None

    def seen_by(self, species: str) -> Self:
        """Return the symbols for the terms of one species, to which `rho` is its own density."""
        seen = copy.copy(self)
        seen._own = species
        return seen

    @property
    def rho(self) -> Any:
        """The density of the species that these symbols are `seen_by`."""
        assert self._own is not None
        return self.densities[self._own]

    @property
    def capillary_pressure(self) -> Any:
        """The pressure of that species, if it has a gradient energy."""
        assert self._own is not None
        return self.fields[pressure_name(self._own)]

    @property
    def values(self) -> Values:
        """A polynomial may dip below 0 where a density does not, and no function sees that."""
        positive = {
            name: ufl.max_value(density, self.least_density)
            for name, density in self.densities.items()
        }
        own = {"rho": positive[self._own]} if self._own else {}
        return {"x": list(self.x), "t": self.t, **positive, **own, **self.fields}

    def continuous(self, name: str) -> Any:
        unknowns = {**self.densities, **self.fields}
        return unknowns[self._own if name == "rho" and self._own else name]

    def evaluate(self, function: Function, values: Values | None = None) -> Any:
        """A polynomial has a value for any density, and may then be linear, and so cheap."""
        densities = {**self.densities, **({"rho": self.rho} if self._own else {})}
        if values is None and function.is_polynomial_in(densities):
            values = {**self.values, **densities}
        return super().evaluate(function, values)

    def gradient(self, function: Any) -> Any:
        return ufl.grad(function) if self._is_straight else super().gradient(function)

    def gradient_of(self, function: Function) -> Any:
        """Return the gradient in space of a user's function, by the chain rule. Collective."""
        by_position = [function.slope(axis) for axis in range(self.dim) if "x" in function.needs]
        gradient = self.vector(by_position)
        for name in sorted(function.needs - {"x", "t"}):
            gradient += self.evaluate(function.slope(name)) * self.gradient(self.continuous(name))
        return gradient

    def far_potential(self, term: Any, exerted_by: str | None) -> Any:
        """Return the symbol for a term's potential, which the scheme sums at the nodes."""
        assert self._own is not None
        source = exerted_by or self._own
        symbol = self.nodal(f"potential {id(term)} of {source}")
        self.far[symbol] = term, source
        return symbol

    @property
    def area(self) -> Any:
        return 1 if self._is_straight else super().area


def pressure_name(species: str) -> str:
    """Return the name of a film's capillary pressure, which no field of the user's can have."""
    return f"pressure of {species}"


def _is_straight(body: Body) -> bool:
    layout = body.layout
    straight = barycentric(layout.basis.nodes) @ layout.corners()
    bulge = max_of(layout.comm, np.abs(body.origin[layout.cell_nodes] - straight))
    return bulge <= _STRAIGHT * max(body.extent, max_of(layout.comm, np.abs(body.origin)))
