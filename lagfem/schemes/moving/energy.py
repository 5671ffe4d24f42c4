"""The whole energy of a density and its fields on a moving mesh."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats, read_only
from lagfem.body.body import Body
from lagfem.fem.assembly import Residual, Scalar
from lagfem.fem.forms import Assembler
from lagfem.flows.densities import DensityEquation, seen_time
from lagfem.schemes.moving.growth import growth_factors
from lagfem.schemes.moving.step_symbols import variation
from lagfem.schemes.weak_form import field_energy
from lagfem.terms.functional import Functional, gradient
from lagfem.terms.material import Material
from lagfem.time.state import AMOUNTS, FIELDS, FILM, GAIN, MAP, Unknowns


class MovingEnergy:
    """E at the unknowns that were last placed. Methods are collective, and give a rank's share.

    Attributes:
        form: The terms that UFL states.
        functionals: The others.
    """

    def __init__(self, equation: DensityEquation, s: Material, assembler: Assembler) -> None:
        self._equation = equation
        self.symbols = s
        self.assembler = assembler
        self.form = sum(term.integral(s) for term in equation.rho.terms)
        self._value = Scalar(s, self.form)
        self.functionals: list[Functional] = []
        self._makers: list[Callable[[Body], Any]] = []
        for term in equation.rho.terms:
            make = partial(term.on_moving_mesh, assembler, diffusive=equation.rho.diffusive)
            if (functional := make(s.body)) is not None:
                self.functionals.append(functional)
                self._makers.append(make)
        self._of_fields: dict[str, Scalar] = {}
        self._inner: Floats | None = None
        self._fields: Floats | None = None
        self._film: Floats | None = None

    def place(self, t: float, unknowns: Unknowns) -> None:
        """Give the symbols and the functionals the values of the unknowns at a time."""
        s = self.symbols
        self._x = read_only(unknowns[MAP])
        s.set(x=self._x, t=seen_time(t))
        if s.fields and unknowns[FIELDS] is not self._fields:
            self._fields = read_only(unknowns[FIELDS])
            for symbol, column in zip(s.fields.values(), self._fields.T, strict=True):
                s.data.set(symbol, column)
        if s.film and unknowns[FILM] is not self._film:
            self._film = read_only(unknowns[FILM])
            for symbol, column in zip(s.film, self._film.T, strict=True):
                s.data.set(symbol, column)
        name = AMOUNTS if s.amounts else GAIN
        if name in unknowns and s.grows:
            s.set(inner=read_only(unknowns[name]))
            if self.functionals and unknowns[name] is not self._inner:
                self._inner = unknowns[name]
                # A step that is too long leaves no θ, and is about to be given up.
                self._reweigh({name: np.nan_to_num(self._inner, nan=float(name == AMOUNTS))})

    def refresh(self) -> None:
        """Take up new values of the user's Constants."""
        for functional in self.functionals:
            functional.refresh()

    def value(self) -> float:
        """Return E, with the fields' own energies where they make a gradient flow of the whole."""
        energy = self._value.value() + sum(each.value(self._x) for each in self.functionals)
        for name, field in self._equation.fields.items():
            if weight := self._equation.energy_weight(name):
                if name not in self._of_fields:
                    form = field_energy(self.symbols, field, [*self._equation.species])
                    self._of_fields[name] = Scalar(self.symbols, form)
                energy += weight * self._of_fields[name].value()
        return energy

    def gradient(self) -> Floats:
        """Return the derivative by the map."""
        of_the_form = self._gradient.vector()[:, : self.symbols.dim]
        return of_the_form + gradient(self.functionals, self._x)

    def sizes(self) -> list[float]:
        """Return the sizes of the numbers that are added up, or cancel, in `value`."""
        mass = float(self.symbols.body.masses.sum())
        sizes = [self._value.value(), *(t.cancellation(mass) for t in self._equation.rho.terms)]
        for each in self.functionals:
            sizes += [each.value(self._x), each.size(self._x)]
        return sizes

    @cached_property
    def _gradient(self) -> Residual:
        s = self.symbols
        return Residual(s, {s.x: variation(self.form, s.x, s.v)})

    def _reweigh(self, unknowns: Unknowns) -> None:
        body, layout = self.symbols.body, self.symbols.layout
        factors_at = partial(growth_factors, layout, unknowns)
        factors = np.broadcast_to(factors_at(layout.points), body.weight.shape).copy()
        for index, functional in enumerate(self.functionals):
            if functional.can_reweigh:
                functional.reweigh(factors)
            else:
                self.functionals[index] = self._makers[index](body.scaled(factors_at))
