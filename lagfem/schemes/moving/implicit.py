"""Implicit BDF2 for a density on a moving mesh, with any terms, growth and fields."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats, read_only
from lagfem.base.function import Values
from lagfem.base.parallel import largest, max_of, sum_of
from lagfem.body.body import Body
from lagfem.body.friction import missing_friction
from lagfem.fem.assembly import Residual, Scalar
from lagfem.fem.forms import Assembler
from lagfem.flows.densities import DensityEquation, just_after
from lagfem.flows.species import STIFF
from lagfem.schemes import columns, energy_law
from lagfem.schemes.branches import Branches
from lagfem.schemes.energy_law import EnergyLaw
from lagfem.schemes.equations import Structure
from lagfem.schemes.moving.energy import MovingEnergy
from lagfem.schemes.moving.fields import FieldConstraints
from lagfem.schemes.moving.form import step_form
from lagfem.schemes.moving.friction import FixedFriction, Friction, MixedFriction
from lagfem.schemes.moving.growth import Gain, eliminate_gain
from lagfem.schemes.moving.measures import DensityMeasures
from lagfem.schemes.moving.populations import Amounts, PopulationMeasures
from lagfem.schemes.moving.step_symbols import StepSymbols
from lagfem.schemes.moving.storage import MovingStorage
from lagfem.schemes.moving.system import MovingSystem
from lagfem.schemes.overshoot import overshoots
from lagfem.schemes.storage import corrected, foretold
from lagfem.terms.functional import Extrapolated
from lagfem.terms.material import Material
from lagfem.terms.transport import needs_of
from lagfem.time.history import OF_ENTERED
from lagfem.time.state import ENTERED, FIELDS, FILM, MAP, State, Unknowns
from lagfem.time.step import Step

# Convexity is tested up to this many lengths of the mesh from its centre, at so many points.
_CONVEX_REACH = 5
_CONVEX_POINTS = 4001
# Newton's method goes back and forth among so many iterates.
_REMEMBERED = 8


class ImplicitSystem(MovingSystem):
    """Solves `step_form`. The unknown x has the columns of the map, of a film and of each field.

    θ is solved for cell by cell, whenever x is given.
    """

    symbols: Material
    measures: DensityMeasures

    def __init__(
        self,
        equation: DensityEquation,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
        log_det: float | None,
        extrapolate_interaction: bool,
    ) -> None:
        species = equation.rho
        transport = equation.rho.transport
        s = Material(
            body,
            equation.field_names,
            jit_options,
            grows=equation.grows,
            is_film=equation.is_moving_film,
            is_liquid=species.is_liquid(body.typical_density),
            populations=equation.species_names,
        )
        self._growth = (Amounts if s.amounts else Gain)(s, equation) if s.grows else None
        self._first_field = s.dim + len(s.film)
        super().__init__(body, s, self._first_field + len(equation.fields))
        self._equation = equation
        self._mobilities = {n: each.transport.mobility for n, each in equation.species.items()}
        self._fields: FieldConstraints | None = None
        counted = None
        if self.matrix.width > s.dim:
            self.constraints = self._fields = FieldConstraints(equation, body, self.matrix)
        if self._fields and equation.fields:
            may_jump = np.array([field.may_jump for field in equation.fields.values()])
            counted = ~(self._fields.given | may_jump)

        self.energy = MovingEnergy(equation, s, Assembler(self.matrix, jit_options))
        # With growth this stays the energy's own list, in which it may replace a functional.
        self.functionals = self.energy.functionals
        self._extrapolates = extrapolate_interaction and not self._is_local()
        if self._extrapolates:
            self.functionals = [
                each if each.is_local else Extrapolated(self.layout.comm, each)
                for each in self.functionals
            ]
        lack = missing_friction(body, species.has_fronts(body.typical_density))
        self._has_vacuum = max_of(self.layout.comm, lack) > 0
        self._steepness = species.steepness(body.typical_density)
        self.structure = self._structure()
        self.measures = (PopulationMeasures if s.amounts else DensityMeasures)(
            body,
            self.energy,
            equation.fields,
            counted,
            is_gradient_flow=self.structure.symmetric,
        )
        self.law = self._law()

        self._step = step = StepSymbols(s, lack, viscosity, log_det)
        self._friction: Friction | MixedFriction = Friction(s, transport.mobility)
        if s.amounts and not transport.mobility and any(self._mobilities.values()):
            self._friction = MixedFriction(s, self._mobilities)
        self._fixed_friction: FixedFriction | None = None
        if self._friction.is_uniform and not (transport.drift or s.grows):
            # The form's first term is then a product with the mass matrix, which is cheaper.
            self._friction.tensor = 0
            self._fixed_friction = FixedFriction(self.energy.assembler, self.measures.mass_matrix)
            self.functionals = [*self.functionals, self._fixed_friction]
        self._storages = {
            name: MovingStorage(field, column, body)
            for column, (name, field) in enumerate(equation.fields.items(), start=self._first_field)
            if field.has_own_capacity
        }
        self._capacities = {
            name: s.scoped().number("base") if name in self._storages else s.evaluate(f.capacity)
            for name, f in equation.fields.items()
        }
        energy, friction = self.energy.form, self._friction.tensor
        equations = step_form(s, step, equation, energy, friction, self._capacities)
        self.form = Residual(s, equations)
        self._mass_trace = sum_of(self.layout.comm, self.measures.mass_matrix.diagonal())
        self._resting = False

    def completed(self, state: State) -> State:
        if self._fields and self._equation.fields and not state.steps:
            # The mass matrix would pass a jump on the boundary inwards, however short the step.
            self._fields.t = just_after(state.t)
            fields = self._at_nodes(self._fields.with_values(self.packed(state.now)))[FIELDS]
            state = replace(state, unknowns={**state.unknowns, FIELDS: (fields,)})
        if not self._growth:
            return state
        entered = np.zeros((len(self._equation.species), len(OF_ENTERED)))
        return state.including({self._growth.name: self._growth.first(), ENTERED: entered})

    def start_from(self, state: State, *, resting: bool = False) -> None:
        super().start_from(state)
        self._resting = resting
        if self._fields:
            self._fields.resting = resting

    def packed(self, unknowns: Unknowns) -> Floats:
        if not self._fields:
            return unknowns[MAP]
        return np.hstack([unknowns[name] for name in (MAP, FILM, FIELDS) if name in unknowns])

    def refresh(self) -> None:
        super().refresh()
        for functional in dict.fromkeys([*self.energy.functionals, *self.functionals]):
            functional.refresh()
        self.law = self._law()

    def begin(self, step: Step) -> None:
        super().begin(step)
        s = self.symbols
        self._unpacked: list[tuple[Floats, Unknowns]] = []
        last = self._at_nodes(step.last)
        of_the_map = step
        if self._fields:
            self._fields.t = step.t
            of_the_map = replace(step, last=last[MAP], before=self._fields.map_of(step.before))
            for index, field in enumerate(s.fields.values(), start=self._first_field):
                self._step.aim(field, step.target[:, index])
            for storage in self._storages.values():
                storage.begin(step, foretold(self._equation, self.state, step))
        mass = self.measures.mass
        if self._growth:
            name = self._growth.name
            last[name] = self.state.now[name]
            within = replace(step, last=last[name], before=self.state.level(1)[name])
            self._step.aim(s.inner, self._growth.target(within))
            mass = sum_of(self.layout.comm, self.measures.masses(last))
        self._last = last
        self.energy.place(step.t, last)
        self._mean_friction = mass / self.measures.mass * self._friction.begin(step.t, mass)
        if self._fixed_friction:
            self._fixed_friction.factor = self._mean_friction
        self._step.begin(of_the_map, self._mean_friction)
        for functional in self.functionals:
            functional.begin(of_the_map)

    def place(self, x: Floats) -> Floats:
        unknowns = self._unknowns(x)
        self.energy.place(self.step.t, unknowns)
        return unknowns[MAP]

    def objective_form(self) -> Any:
        s, step = self.symbols, self._step
        form = self.energy.form + step.regularisers
        if self._fixed_friction:
            return form
        slip = step.rate(s.x) - s.vector(self._equation.rho.transport.drift)
        return self._drag(slip) / (2 * step.c) * s.dx + form

    def residual(self, x: Floats) -> Floats:
        self._lower_bases(x)
        residual = super().residual(x)
        for storage in self._storages.values():
            residual[:, storage.column] += storage.change(x)
        if self._fields:
            self._fields.spread_sources(x, residual)
            self._fields.reservoirs.gather_residual(x, self.step, residual)
        return residual

    def _lower_bases(self, x: Floats) -> None:
        for name, storage in self._storages.items():
            storage.lower_base(x)
            self.symbols.data.set(self._capacities[name], storage.base)

    def add_jacobian(self, x: Floats) -> None:
        self._lower_bases(x)
        super().add_jacobian(x)
        if self.symbols.grows and not self._resting:
            eliminate_gain(self.form, self.matrix)
        if self._fields:
            columns.anchor(self.matrix, self._fields.floating)
            self._fields.reservoirs.gather_jacobian(x, self.step, self.matrix)
        for storage in self._storages.values():
            storage.add_jacobian(x, self.matrix)

    def far_product(self, x: Floats, direction: Floats) -> Floats:
        product = super().far_product(x, direction)
        return product + self._fields.reservoirs.far_product(direction) if self._fields else product

    def overshoots(self, old: Floats, new: Floats) -> bool:
        # A symmetric step has its objective to judge a move by.
        if self.structure.symmetric or self._steepness <= STIFF or self._resting:
            return False
        # Mass that decays leaves the old nodes far less dense than they were, or will be.
        peaks = [self.measures.peak(u) for u in (self._last, *map(self._unknowns, (old, new)))]
        last, before, after = largest(self.layout.comm, np.nan_to_num(peaks, nan=np.inf))
        return overshoots(self._equation.rho, max(last, before), after)

    def corrected(self, old: Floats, new: Floats) -> Floats:
        return corrected({each.column: each.storage for each in self._storages.values()}, old, new)

    def on_branch(self, old: Floats, new: Floats) -> Floats:
        equation = self._equation
        if not equation.has_nonlinear_fields:
            return new
        known = equation.at_nodes(self.state, self.step.t)[0]

        def named(x: Floats) -> Values:
            return {**known, **dict(zip(equation.fields, x.T[self._first_field :], strict=True))}

        branches = Branches(self.layout.comm, equation, equation.field_names, named)
        return branches.kept(old, new, self.step.rate)

    def turnovers(self, x: Floats) -> Mapping[int, float]:
        return {each.column: each.turnover(x) for each in self._storages.values()}

    def units(self, x: Floats) -> Floats | None:
        if not self._fields:
            return None
        comm, dim = self.layout.comm, self.layout.dim
        volume = sum_of(comm, self.layout.deformed_volumes(self._fields.map_of(x)))
        length = volume ** (1 / self.layout.body_dim if self.symbols.film else 1 / dim)
        units = [length] * dim
        if self.symbols.film:
            # The pressure is linear in the equations, and need only be as right as its effect.
            height, pressure = largest(comm, np.abs(x[:, dim : dim + 2]).max(axis=0, initial=0))
            spacing = max_of(comm, self.layout.mean_edges) / self.layout.degree
            units += [height, max(pressure, self._equation.rho.capillarity * height / spacing**2)]
        if self._equation.fields:
            units.extend(columns.units(comm, x[:, self._first_field :], self.state.sizes, volume))
        return np.array(units)

    def stiffness(self, trace: float) -> float:
        if self._has_vacuum or self._equation.rho.has_tension or not self.structure.symmetric:
            return np.inf
        friction = self.step.rate * self._mean_friction * self._mass_trace
        return sum_of(self.layout.comm, trace) / friction

    def dissipation(self, x: Floats) -> float:
        return self._drag_of(x - self.step.last, x) / self.step.dt

    def last_dissipation(self, x: Floats) -> float:
        step = self.step
        return self._drag_of(step.last - step.before, x) * step.ratio / step.dt

    def finished(self, x: Floats) -> Unknowns:
        found = {**self.state.now, **self._unknowns(x)}
        if self._growth:
            self.place(x)
            found[ENTERED] = self._growth.entered(self.state, self.step, found)
        return found

    def _drag_of(self, move: Floats, x: Floats) -> float:
        """Return ∫ q d·K⁻¹d for a move d of the nodes, with the friction at x."""
        move = np.ascontiguousarray(move[:, : self.layout.dim])
        if self._fixed_friction:
            return self._mean_friction * self.measures.square(move)
        drag = self._drag_of_a_move
        self.place(x)
        self.symbols.set(move=move)
        return drag.value()

    @cached_property
    def _drag_of_a_move(self) -> Scalar:
        s = self.symbols
        return Scalar(s, self._drag(s.map("move")) * s.dx)

    def _drag(self, velocity: Any) -> Any:
        return self.symbols.mass * ufl.dot(self._friction.tensor * velocity, velocity)

    def _at_nodes(self, x: Floats) -> dict[str, Floats]:
        if not self._fields:
            return {MAP: x}
        others = {
            FILM: x[:, self.layout.dim : self._first_field],
            FIELDS: x[:, self._first_field :],
        }
        found = {name: each.copy() for name, each in others.items() if each.shape[1]}
        return {MAP: self._fields.map_of(x), **found}

    def _unknowns(self, x: Floats) -> Unknowns:
        """Return the map, the fields and the θ that go with x, as the same arrays each time."""
        for known, unknowns in self._unpacked:
            if known is x:
                return unknowns
        found = self._at_nodes(read_only(x))
        if growth := self._growth:
            last = self._last[growth.name]
            found[growth.name] = last if self._resting else self._grown(growth, found)
        self._unpacked = [(x, found), *self._unpacked[: _REMEMBERED - 1]]
        return found

    def _grown(self, growth: Gain, at_nodes: Unknowns) -> Floats:
        layout = self.layout
        self.energy.place(self.step.t, at_nodes)
        with np.errstate(all="ignore"):
            swelling = layout.cell_means(layout.det(at_nodes[MAP]) / layout.det(self._last[MAP]))
            return growth.solved(self.form, self._last[growth.name], swelling)

    def _is_local(self) -> bool:
        return all(each.is_local for each in self.functionals)

    def _structure(self) -> Structure:
        """The step minimises a functional if its friction and drift do not follow the unknowns."""
        transport = self._equation.rho.transport
        dim = self.layout.dim
        follows = needs_of([*chain(*self._mobilities.values()), *transport.drift]) - {"t"}
        symmetric = not (follows or self.symbols.grows or self._fields)
        splits: tuple[tuple[int, ...], ...] = ()
        is_stiff = self._steepness > STIFF or self._equation.rho.has_tension
        if not (symmetric or self._has_vacuum or is_stiff):
            splits = (tuple(range(dim)), *((i,) for i in range(dim, self.matrix.width)))
        return Structure(
            moves_the_mesh=True,
            symmetric=symmetric,
            local=self._is_local() and not self._equation.reservoirs,
            keeps_jacobian=symmetric and not self._jacobian_follows_time(),
            needs_pivoting=bool(self.symbols.film),
            may_buckle=self._equation.rho.has_tension and not symmetric,
            splits=splits,
        )

    def _jacobian_follows_time(self) -> bool:
        """Tell whether it does. Stiff modes would hide from Newton's method that it is stale."""
        species = self._equation.rho
        axes = range(self.layout.dim)
        changing = [each for each in species.potentials if "t" in each.needs]
        curvatures = [each.slope(i).slope(j) for each in changing for i in axes for j in axes]
        return "t" in needs_of([*chain(*self._mobilities.values()), *curvatures])

    def _law(self) -> EnergyLaw:
        """The law holds with any mobility, as long as nothing does work on the density."""
        species = self._equation.rho
        is_driven = species.transport.drift or "t" in needs_of(species.potentials)
        if is_driven or self.symbols.grows or self._equation.fields:
            return energy_law.ZERO_STABLE
        if self._extrapolates:
            return energy_law.EXPLICIT
        if self.layout.body_dim > 1:
            return energy_law.GENERAL
        offsets = np.linspace(-_CONVEX_REACH, _CONVEX_REACH, _CONVEX_POINTS)
        line = self.measures.centre[0] + self.body.extent * offsets
        curvature = sum(term.convexity(line) for term in species.terms)
        return energy_law.CONVEX if np.all(curvature >= 0) else energy_law.GENERAL
