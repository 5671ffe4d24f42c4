"""Implicit BDF2 on a moving mesh, for a density that does more than descend a fixed energy."""

import weakref
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.dual import plain
from lagfem.base.function import Values
from lagfem.base.parallel import largest, max_of, sum_of, total
from lagfem.body.body import Body
from lagfem.fem.weak import WeakForm
from lagfem.flows.densities import DensityEquation, just_after
from lagfem.flows.species import STIFF
from lagfem.schemes import columns
from lagfem.schemes.moving.driven_measures import DrivenMeasures
from lagfem.schemes.moving.fields import add_field
from lagfem.schemes.moving.forces import SliverPressure
from lagfem.schemes.system import ZERO_STABLE
from lagfem.terms.regularisers import LogDeterminant, Viscosity, regulariser
from lagfem.terms.summand import gradient
from lagfem.time.history import OF_ENTERED
from lagfem.time.state import ENTERED, FIELDS, GAIN, MAP, State, Unknowns
from lagfem.time.step import Step

# One iteration may raise the greatest of a stiff pressure e-fold so many times.
_PRESSURE_FOLDS = 1.0


class DrivenSystem(DrivenMeasures):
    """∫ ρ K⁻¹ (ẋ − b)·v + δE(v) + the regularisers = 0, with the equations of θ and the fields.

    The unknown has the columns of the map, and then one for each field.
    """

    law = ZERO_STABLE
    symmetric = False
    keeps_jacobian = False

    def __init__(
        self,
        equation: DensityEquation,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
        log_det: float | None,
    ) -> None:
        super().__init__(equation, body, jit_options)
        dim, this = body.layout.dim, weakref.proxy(self)
        self._slivers = [SliverPressure(self.assembler, body.slivers)] if body.slivers else []
        self.terms = [*self.energies, *self._slivers]
        for kind, given in ((Viscosity, viscosity), (LogDeterminant, log_det)):
            self.terms += regulariser(
                kind, self.assembler, given, self.missing_friction, lambda: this._friction
            )
        self.local = all(term.is_local for term in self.terms)
        self._steepness = equation.rho.steepness(body.typical_density)
        if self._steepness <= STIFF and not max_of(self.layout.comm, self.missing_friction) > 0:
            self.splits = (tuple(range(dim)), *((i,) for i in range(dim, self.matrix.width)))
        self._solved: list[tuple[Floats, Floats]] = []

    def completed(self, state: State) -> State:
        if self.equation.fields and not state.steps:
            # The mass matrix would pass a jump on the boundary inwards, however short the step.
            self.constraints.t = just_after(state.t)
            x = self.constraints.with_values(self.packed(state.now))
            fields = x[:, self.layout.dim :].copy()
            state = replace(state, unknowns={**state.unknowns, FIELDS: (fields,)})
        if not self._gain:
            return state
        gain = np.zeros((self.layout.cells, self._gain.table.shape[1]))
        return state.including({GAIN: gain, ENTERED: np.zeros((1, len(OF_ENTERED)))})

    def start_from(self, state: State, *, resting: bool = False) -> None:
        super().start_from(state)
        self.constraints.resting = resting

    def begin(self, step: Step) -> None:
        self.step, self._solved, last = step, [], self._map(step.last)
        self._look_at(step.t, self.state.now.get(GAIN))
        values, mass = self._values(self._points(step.last), self.body.weight)
        mobility = self._forces.begin(values, mass * self._rule.weights)
        self._friction = sum_of(self.layout.comm, mass * self._rule.weights) / self.mass / mobility
        self._targets = [self._rule.at_points(column)[0] for column in step.target.T]
        for term in self.terms:
            term.begin(replace(step, last=last, before=self._map(step.before)))
        if self._gain:
            now, before = (self.state.level(index)[GAIN] for index in (0, 1))
            self._gain.begin(replace(step, last=now, before=before), self.layout.det(last))

    def residual(self, x: Floats) -> Floats:
        residual = np.zeros(x.shape)
        with np.errstate(all="ignore"):
            for form, _ in self._forms(x, slopes=False):
                form.add_to_vector(residual)
        residual[:, : self.layout.dim] += gradient(self.terms, self._map(x))
        for column in self.constraints.floating:
            weights = self.constraints.integrals(x)
            excess, volume = total(self.layout.comm, [residual[:, column].sum(), weights.sum()])
            residual[:, column] -= excess / volume * weights
        return residual

    def add_jacobian(self, x: Floats) -> None:
        with np.errstate(all="ignore"):
            for form, values in self._forms(x, slopes=True):
                matrices = form.cell_matrices()
                if self._gain and form.rule is self._rule and not self.constraints.resting:
                    matrices += self._gain.eliminated(form, values, x.shape[1])
                self.matrix.add(matrices, form.rule.cells)
        self.assembler.blocks[:] = 0
        super().add_jacobian(self._map(x))
        self.matrix.blocks[:, : self.layout.dim, : self.layout.dim] += self.assembler.blocks
        columns.anchor(self.matrix, self.constraints.floating)

    def overshoots(self, old: Floats, new: Floats) -> bool:
        if self._steepness <= STIFF or self.constraints.resting:
            return False
        peaks = []
        for x in (old, new):
            self._look_at(self.step.t, self._gain_for(x))
            peaks.append(np.nan_to_num(self.peak(x), nan=np.inf))
        before, after = largest(self.layout.comm, peaks)
        return bool(after > before * (1 + _PRESSURE_FOLDS / self._steepness))

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        product, dim = np.zeros(x.shape), self.layout.dim
        product[:, :dim] = super().far_product(self._map(x), direction[:, :dim])
        return product

    def units(self, x: Floats) -> Floats | None:
        if not self.equation.fields:
            return None
        comm, dim = self.layout.comm, self.layout.dim
        volume = sum_of(comm, self.layout.deformed_volumes(self._map(x)))
        of_fields = columns.units(comm, x[:, dim:], self.state.sizes, volume)
        return np.append(np.full(dim, volume ** (1 / dim)), of_fields)

    def finished(self, x: Floats) -> Unknowns:
        found, now = {MAP: self._map(x)}, self.state.now
        if self.equation.fields:
            found[FIELDS] = x[:, self.layout.dim :].copy()
        if (gain := self._gain_for(x)) is not None:
            grown = sum_of(self.layout.comm, self._masses(gain) - self._masses(now[GAIN]))
            found |= {GAIN: gain, ENTERED: now[ENTERED] + [grown, 0, 0]}
        return found

    def _gain_for(self, x: Floats) -> Floats | None:
        if not self._gain or self.constraints.resting:
            return self.state.now.get(GAIN)
        if not any(known is x for known, _ in self._solved):
            points = self._points(x)
            values = points.values(self.body.weight, None, self._least)[0]
            with np.errstate(all="ignore"):
                self._solved = [
                    (x, self._gain.solve(values, points.det, self._least)),
                    *self._solved[:7],
                ]
        return next(gain for known, gain in self._solved if known is x)

    def _forms(self, x: Floats, *, slopes: bool) -> Iterator[tuple[WeakForm, Values]]:
        self._look_at(self.step.t, self._gain_for(x))
        form, points = WeakForm(self._rule, x.shape[1]), self._points(x, slopes=slopes)
        values, mass = self._values(points, self.body.weight)
        present = [*points.position, *(values[name] for name in self.equation.fields)]
        rates = [
            (now - then) * self.step.rate for now, then in zip(present, self._targets, strict=True)
        ]
        pressure = self._forces.add(form, points, values, mass, rates[: self.layout.dim])
        for term in self._slivers:
            term.set(pressure=self.layout.cell_means(plain(pressure)))
        for row, field in enumerate(self.equation.fields.values(), start=self.layout.dim):
            add_field(form, row, field, points, values, rates)
        yield form, values
        for inlet, points, values in self._at_inlets(x, slopes=slopes):
            form = WeakForm(inlet.rule, x.shape[1])
            form.add(inlet.row, -(inlet.area(points) * inlet.flux(values)))
            yield form, values
