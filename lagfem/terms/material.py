"""A density and its fields on a moving mesh, in the UFL symbols that terms are written with."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import ufl

from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import InputError
from lagfem.base.function import Function, Values
from lagfem.body.body import Body, gain_table
from lagfem.body.conditions import tagged
from lagfem.body.liquid import pressure_degree, pressure_rule
from lagfem.fem.increments import increment
from lagfem.fem.reference import facet_quadrature
from lagfem.fem.symbols import Where
from lagfem.terms.functions import NEGLIGIBLE_DENSITY, FunctionSymbols

# A term's data is differentiated by θ over twice this step.
_GAIN_STEP = 1e-5
# For θ, each point of a cell counts for at least this share of the mean.
_LEAST_GAIN_WEIGHT = 1e-6

type MaterialData = Callable[[Floats], Mapping[str, Any]]


class Material(FunctionSymbols):
    """The symbols of a density ρ = q/J, where q = q₀e^θ is the mass per straight volume.

    Attributes:
        film: The height h and the pressure π, if there is a gradient energy.
        gain: θ, or 0 without growth. It has one degree less than the map, as J has.
        amounts: If populations share the mass, each one's part of e^θ.
        inner: The symbol for θ, or for all the amounts.
        points: Those of `dx`, on the reference cell.
        mass: q, at those points.
        least_density: What counts as vacuum.
    """

    def __init__(
        self,
        body: Body,
        field_names: Sequence[str],
        jit_options: Mapping[str, Any] | None,
        *,
        grows: bool,
        is_film: bool = False,
        is_liquid: bool = False,
        populations: Sequence[str] = (),
    ) -> None:
        super().__init__(body, jit_options)
        self.grows = grows
        names = ("height", "pressure") if is_film else ()
        self.film = [self.unknown(self.scoped().nodal(name)) for name in names]
        self.fields = {name: self.unknown(self.scoped().nodal(name)) for name in field_names}
        shape = (len(populations),) if populations else None
        self.inner = self.per_cell("inner", shape, degree=self.degree - 1)
        self.amounts = {name: self.inner[index] for index, name in enumerate(populations)}
        if populations:
            self.set(inner=body.shares)
        self.gain = 0
        if grows:
            self.unknown(self.inner)
            self.gain = ufl.ln(sum(self.amounts.values())) if populations else self.inner
        self._own: str | None = None
        self.points = self.layout.points
        self.first_mass = self.per_point("first_mass")
        self.mass = self.first_mass * ufl.exp(self.gain)
        self.least_density = self.number("least_density")
        self.set(first_mass=body.weight, least_density=NEGLIGIBLE_DENSITY * body.typical_density)
        self._liquid: Any = self._as_a_liquid() if is_liquid else None

    @property
    def pressed(self) -> Self:
        """The same symbols, at the points at which a pressure acts."""
        return self._liquid or self

    def _as_a_liquid(self) -> Self:
        body, layout = self.body, self.layout
        points = pressure_rule(layout)[0]
        there = self.with_rule(pressure_degree(layout))
        there.points = points
        there.first_mass = there.per_point("first_mass")
        there.mass = there.first_mass * ufl.exp(self.gain)
        there.set(first_mass=body.profile.at(points) * layout.det_at(body.origin, points))
        return there

    @property
    def values(self) -> Values:
        """What a user's function may ask for. No density is quite 0, so a logarithm is finite."""
        return self._values_with(self.least_density)

    def seen_by(self, species: str) -> Self:
        """Return the symbols for the functions of one species, to which `rho` is its density."""
        seen = copy.copy(self)
        seen._own = species
        return seen

    def share(self, species: str) -> Any:
        """Return a population's share of the mass. A polynomial may dip below 0, and it may not."""
        return ufl.max_value(self.amounts[species], 0) / sum(self.amounts.values())

    def growth(self, rate: Function | None) -> Any:
        """Return how fast a growth raises the amount of the species that sees it."""
        assert self._own is not None
        return ufl.max_value(self.amounts[self._own], 0) * self.evaluate(rate) if rate else 0

    def source(self, rate: Function | None) -> Any:
        """Return the same for a source, which sees exact zeros and so keeps cells pure."""
        if not rate:
            return 0
        per_volume = self.evaluate(rate, self._values_with(0))
        return per_volume * self.det / (self.first_mass + self.least_density)

    def _values_with(self, least: Any) -> Values:
        whole = self.mass / self.det
        densities = {name: whole * self.share(name) + least for name in self.amounts}
        density = densities.get(self._own or "", whole + least)
        return {"x": list(self.x), "t": self.t, "rho": density, **densities, **self.fields}

    def on_boundary(self, tags: Sequence[int]) -> Self:
        """Return the material on the facets with some tags, over which its `dx` then runs."""
        body, layout = self.body, self.layout
        facets = tagged(body, tags)
        cells, sides = body.boundary.cell[facets], body.boundary.side[facets]
        all_points = facet_quadrature(self.dim, layout.quadrature_degree)
        masses = np.zeros((len(cells), all_points.shape[1]))
        for side in np.unique(sides):
            points = all_points[side]
            in_all_cells = body.profile.at(points) * layout.det_at(body.origin, points)
            masses[sides == side] = in_all_cells[cells[sides == side]]
        there = super().on_boundary(tags)
        there.mass = there.per_point("mass") * ufl.exp(self.gain)
        there.set(mass=masses)
        return there

    @property
    def gain_weight(self) -> Any:
        """The first mass over its mean in each cell, raised so that empty cells have a θ too."""
        weight = self.data.array(self.first_mass)
        means = self.layout.cell_means(self.body.weight)[:, None]
        symbol = self.per_point("gain weight")
        self.data.set(symbol, weight / (means + TINY) + _LEAST_GAIN_WEIGHT)
        return symbol

    def with_data(self, form: Any, material_data: MaterialData) -> Any:
        """Give a form the data that a function makes of q at the points, and return it.

        With growth, each array is made anew when θ changes, and enters with its slope by θ.
        """
        data = material_data(self.body.weight)
        self.set(**data)
        if not (self.grows and data):
            return form
        if self.amounts:
            raise InputError("Populations that grow cannot share a term with material_data.")
        symbols = {name: self.names[name] for name in data}
        slopes = {
            name: self.scoped().like("slope", symbol)
            for name, symbol in symbols.items()
            if self.data.where(symbol) is not Where.NOWHERE
        }
        renewal = _DataRenewal(self, material_data, symbols, slopes)
        self.computed |= dict.fromkeys([*symbols.values(), *slopes.values()], renewal)
        change = increment(self, self.gain)
        linearised = {symbols[name]: symbols[name] + slopes[name] * change for name in slopes}
        return ufl.replace(form, linearised)


class _DataRenewal:
    """Makes a term's data anew, with its slopes by θ, if θ has changed."""

    def __init__(
        self,
        material: Material,
        material_data: MaterialData,
        symbols: Mapping[str, Any],
        slopes: Mapping[str, Any],
    ) -> None:
        self._data = material.data
        self._gain = material.gain
        self._first_mass = material.body.weight
        self._basis = gain_table(material.layout, material.layout.points)
        self._material_data = material_data
        self._symbols = symbols
        self._slopes = slopes
        self._version = -1

    def __call__(self) -> None:
        data = self._data
        if data.version(self._gain) == self._version:
            return
        self._version = data.version(self._gain)
        gain = data.array(self._gain)
        with np.errstate(all="ignore"):
            mass = self._first_mass * np.exp(gain @ self._basis.T)
            here = self._material_data(mass)
            above = self._material_data(mass * np.exp(_GAIN_STEP))
            below = self._material_data(mass * np.exp(-_GAIN_STEP))
            for name, symbol in self._symbols.items():
                data.set(symbol, here[name])
            for name, slope in self._slopes.items():
                rise = np.subtract(above[name], below[name], dtype=float)
                data.set(slope, rise / (2 * _GAIN_STEP))
