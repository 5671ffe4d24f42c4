"""BDF2 for Allen–Cahn flows, where the map carries the value: ρ(x(X)) = ρ₀(X)."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from lagfem.base.arrays import Floats, read_only
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import min_of, sum_of, total
from lagfem.body.body import Body
from lagfem.fem.assembly import Residual, Scalar
from lagfem.fem.symbols import Symbols
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.geometry.quality import squared_edges
from lagfem.schemes.energy_law import EnergyLaw
from lagfem.schemes.equations import Structure
from lagfem.schemes.moving.measures import MapMeasures
from lagfem.schemes.moving.step_symbols import StepSymbols, variation
from lagfem.schemes.moving.system import MovingSystem
from lagfem.time.history import Row
from lagfem.time.sizes import Sizes
from lagfem.time.state import MAP, Unknowns
from lagfem.time.step import Step

_RATIO_BOUND = 1.5
# In 1D, cells whose friction is below this share of the typical one are flat, and get the rest.
_FLAT = 1e-7
# Beyond 1D nothing resists motion along level sets. This share of an interface's friction
# keeps the cells regular, and slows a circle by under 1 %.
_TANGENTIAL_FRICTION = 1e-3
# M and G may vanish or be undefined on a well, so values stay this share of the range inside.
_INSIDE = 1e-12
# Where the mobility vanishes, the friction is that of this share of its greatest value.
_LEAST_MOBILITY = 1e-9


class CarriedSystem(MovingSystem):
    """δE + friction + the regularisers = 0. A subclass chooses the friction.

    E = ∫ (ϵ²/2 |F⁻ᵀ∇ρ₀|² + G(ρ₀)) J, and the paper's w is the square of the `resistance`.
    """

    def __init__(
        self,
        equation: AllenCahn,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
        log_det: float | None,
    ) -> None:
        s = Symbols(body.layout, jit_options)
        super().__init__(body, s, s.dim)
        slope = _moved_gradient(s.per_point("slope", (s.dim,)), s.x)
        density = s.number("epsilon") ** 2 / 2 * ufl.dot(slope, slope) + s.per_point("well")
        energy = density * s.det * s.dx
        self._resistance = s.per_point("resistance", (s.dim,))
        s.set(epsilon=equation.epsilon, slope=body.slopes)
        s.follow(partial(_coefficients, equation, body))
        self.measures = CarriedMeasures(body, s, energy)
        self._step = StepSymbols(s, _missing_friction(equation, body), viscosity, log_det)
        self._state_friction(energy + self._step.regularisers)

    def begin(self, step: Step) -> None:
        super().begin(step)
        self._step.begin(step)

    def _state_friction(self, others: Any) -> None:
        """State the form of a step, given the functional of all else in it."""
        raise NotImplementedError


class StandardSystem(CarriedSystem):
    """The paper's standard scheme, which has no energy theorem.

    Its friction is (c/2) ∫ (g·(x − x̂))² J/M, with g = F⁻ᵀ∇ρ₀ and J extrapolated.
    """

    law = EnergyLaw(_RATIO_BOUND, 0.0, proven=False)
    structure = Structure(moves_the_mesh=True, symmetric=True)

    def _state_friction(self, others: Any) -> None:
        s = self.symbols
        velocity = self._step.rate(s.x)
        if s.layout.body_dim == 1:
            work = ufl.dot(self._resistance, velocity) ** 2 * s.per_cell("inverse_det")
        else:
            extrapolated = s.map("extrapolated")
            normal_speed = ufl.dot(_moved_gradient(self._resistance, extrapolated), velocity)
            work = normal_speed**2 * s.volume_ratio(extrapolated)
        self._functional = work / (2 * self._step.c) * s.dx + others
        self.form = Residual(s, {s.x: variation(self._functional, s.x, s.v)})

    def objective_form(self) -> Any:
        return self._functional

    def begin(self, step: Step) -> None:
        super().begin(step)
        layout = self.layout
        if layout.body_dim == 1:
            r = step.ratio
            last, before = layout.det(step.last), layout.det(step.before)
            # Whichever of J and 1/J is growing is extrapolated, so that J* stays positive.
            with np.errstate(divide="ignore"):
                swelling = 1 / ((1 + r) * last - r * before)
            shrinking = (1 + r) / last - r / before
            self.symbols.set(inverse_det=np.where(last >= before, swelling, shrinking))
        elif min_of(layout.comm, layout.det(step.extrapolated)) > 0:
            self.symbols.set(extrapolated=step.extrapolated)
        else:
            raise StepFailure("a cell inverted")


class ModifiedSystem(CarriedSystem):
    """The paper's modified scheme in 1D, whose square roots of J make the energy law hold.

    Its friction is the gradient of no functional.
    """

    law = EnergyLaw(_RATIO_BOUND, _RATIO_BOUND / (2 * (1 + _RATIO_BOUND)))
    structure = Structure(moves_the_mesh=True)

    def _state_friction(self, others: Any) -> None:
        s = self.symbols
        dt, r = s.number("dt"), s.number("r")
        w = self._resistance[0] ** 2
        x = s.x[0]
        last = self._step.last[0]
        before = s.map("before")[0]
        new_root, last_root, before_root = (1 / ufl.sqrt(y.dx(0)) for y in (x, last, before))
        present = (2 * r + 1) / 2 * (new_root**2 + last_root**2) * (x - last)
        memory = ((r + 0.5) * last_root - 0.5 * new_root) * (before_root + last_root) / 2
        friction = w / (dt * (r + 1)) * (present - r * memory * (last - before)) * s.v[0] * s.dx
        self.form = Residual(s, {s.x: friction + variation(others, s.x, s.v)})
        dissipation = w * (1 / x.dx(0) + 1 / last.dx(0)) * (x - last) ** 2 / dt * s.dx
        self._dissipation = Scalar(s, dissipation)

    def begin(self, step: Step) -> None:
        super().begin(step)
        self.symbols.set(dt=step.dt, r=step.ratio, before=step.before)

    def dissipation(self, x: Floats) -> float:
        self.place(x)
        return self._dissipation.value()


class CarriedMeasures(MapMeasures):
    """The measures of values that a map carries."""

    def __init__(self, body: Body, s: Symbols, energy: Any) -> None:
        super().__init__(body)
        self._s = s
        self._form = energy
        self._energy = Scalar(s, energy)
        self._values = body.profile.at(body.layout.points)

    def row(self, t: float, unknowns: Unknowns) -> Row:
        layout = self.body.layout
        x = read_only(unknowns[MAP])
        self._s.set(x=x)
        masses = self._values * layout.point_shares * layout.deformed_volumes(x)[:, None]
        squares = (layout.positions(x, layout.points) ** 2).sum(axis=2)
        return self._row(
            t,
            unknowns,
            energy=self._energy.value(),
            mass=masses.sum(),
            second_moment=float(np.vdot(masses, squares)),
            peak=self.body.profile.bounds[1],
            least_det=self._least_det(x),
        )

    def energy_scale(self, t: float, unknowns: Unknowns) -> float:
        self._s.set(x=unknowns[MAP])
        return self._round_off_scale(unknowns[MAP], self._gradient.vector(), [self._energy.value()])

    def distance(self, new: Unknowns, old: Unknowns, sizes: Sizes) -> float:
        """Return the RMS change of ρ over its range, weighted to the interfaces."""
        body = self.body
        layout = self.body.layout
        x = new[MAP]
        edges = [np.diff(y[layout.cell_nodes], axis=1) for y in (x, body.origin)]
        slopes = body.slopes @ np.linalg.solve(*edges).transpose(0, 2, 1)
        change = (slopes * layout.positions(x - old[MAP], layout.points)).sum(axis=2)
        volumes = layout.point_shares * layout.deformed_volumes(x)[:, None]
        weights = np.linalg.norm(slopes, axis=2) * volumes
        square, norm = total(layout.comm, [np.vdot(weights, change**2), weights.sum()])
        return float(np.sqrt(square / norm) / np.ptp(body.profile.bounds))

    @cached_property
    def _gradient(self) -> Residual:
        s = self._s
        return Residual(s, {s.x: variation(self._form, s.x, s.v)})


def _coefficients(equation: AllenCahn, body: Body) -> dict[str, Floats]:
    """Return what the user's functions give at the quadrature points."""
    return {"well": equation.well(_values_inside(body)), "resistance": _resistance(equation, body)}


def _greatest_mobility(equation: AllenCahn, body: Body) -> float:
    """Return the greatest value of M strictly within the range of the data."""
    low, high = body.profile.bounds
    return float(equation.mobility(np.linspace(low, high, 103)[1:-1]).max())


def _resistance(equation: AllenCahn, body: Body) -> Floats:
    """Return ∇ρ₀/√M(ρ₀) at the quadrature points."""
    least = _LEAST_MOBILITY * _greatest_mobility(equation, body)
    mobility = np.maximum(equation.mobility(_values_inside(body)), least)
    return body.slopes / np.sqrt(mobility)[:, :, None]


def _values_inside(body: Body) -> Floats:
    low, high = body.profile.bounds
    margin = _INSIDE * (high - low)
    return np.clip(body.profile.at(body.layout.points), low + margin, high - margin)


def _moved_gradient(reference_gradient: Any, x: Any) -> Any:
    """Return F⁻ᵀ times a gradient on the reference mesh."""
    return ufl.inv(ufl.grad(x)).T * reference_gradient


def _missing_friction(equation: AllenCahn, body: Body) -> Floats:
    layout = body.layout
    if layout.dim > 1:
        height = np.ptp(body.profile.bounds) / 2
        interface = height**2 / _greatest_mobility(equation, body)
        return np.full(layout.cells, _TANGENTIAL_FRICTION * interface)
    friction = layout.cell_means((_resistance(equation, body) ** 2).sum(axis=2))
    typical = sum_of(layout.comm, np.sqrt(friction) * layout.flat.volumes) / body.extent
    sizes = squared_edges(body.origin, layout.cell_nodes)
    return sizes * np.maximum(_FLAT * typical**2 - friction, 0)
