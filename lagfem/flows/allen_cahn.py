"""Allen–Cahn flows, ρ_t = −M(ρ)(−ϵ²Δρ + G′(ρ))."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import TINY, Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.parallel import max_of, min_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, Boundaries, Flux, Periodic, Pinned, Value
from lagfem.body.density import CarriedValue, Density, HeldDensity
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial
from lagfem.body.profile import ROUGH, Profile
from lagfem.fem.layout import Layout
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.flows.flow import Equation, Flow
from lagfem.time.state import State

# An interface may be narrower than a cell, so its profile gets a high degree.
_PROFILE_DEGREE = 4
# M and G may vanish or be undefined at the bounds, so they are checked this far inside.
_INSIDE = 1e-6
# A well is looked for at these distances beyond the data, and then by so many halvings.
_DISTANCES = np.append(0, np.logspace(-30, 30, 12_001))
_BISECTIONS = 60


class AllenCahnFlow(Flow):
    """A phase field, which never leaves the range of its initial data and its wells.

    Args:
        mesh: A DOLFINx mesh of simplices.
        initial: The field at t = 0, given as for `WassersteinFlow`.
        epsilon: The interface width ϵ.
        mobility: M, a positive number or a function of ρ. It may vanish at the wells.
        well: G, a function of ρ. The default is (ρ² − 1)²/4.
        boundary: `Pinned()` keeps the initial values on the boundary, and `Sliding()` allows no
            flux through it. `Periodic()` joins opposite sides. A dict of them goes by tag or name.
        facet_tags: The `MeshTags` that `boundary` refers to, if the mesh has none of its own.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        epsilon: float,
        mobility: float | Callable[[Any], Any] | None = None,
        *,
        well: Callable[[Any], Any] | None = None,
        boundary: Boundaries = Pinned(),  # noqa: B008
        facet_tags: Any = None,
    ) -> None:
        if not callable(mobility):
            constant = 1.0 if mobility is None else checks.positive("mobility", mobility)
            mobility = Expression(["number", 0], [constant])
        equation = AllenCahn(
            checks.positive("epsilon", epsilon),
            Expression.record("mobility", mobility),
            Expression.record("well", _quartic if well is None else well),
        )
        if isinstance(boundary, Mapping):
            boundary = {"default": Pinned(), **boundary}
        domain = Domain(mesh, boundary, facet_tags, 1, 2 * _PROFILE_DEGREE)
        if any(isinstance(each, Value | Flux) for each in domain.conditions.values()):
            raise InputError("An Allen–Cahn flow takes Pinned(), Sliding() or Periodic().")
        sides = tuple(tag for tag, each in domain.conditions.items() if isinstance(each, Periodic))
        equation = replace(equation, periodic_tags=sides)
        if max_of(domain.layout.comm, domain.boundary.kind == FREE) > 0:
            raise InputError("An Allen–Cahn flow has no free boundary. Use Pinned() or Sliding().")
        nodes = simplex(domain.layout.dim, _PROFILE_DEGREE).nodes
        samples = domain.sample(initial, nodes)
        body = domain.carrying(_interpolate(domain.layout, samples))[0]
        body.joined(sides)
        equation.check_range(*body.profile.bounds)
        formula = domain.formula(initial, nodes, samples)
        start = domain.start(body, formula, _misfits(body, formula))
        super().__init__(equation, State.at_origin(body), start=start)


@dataclass(frozen=True)
class AllenCahn(Equation):
    """ϵ, M and G."""

    epsilon: float
    mobility: Expression
    well: Expression
    periodic_tags: tuple[int, ...] = ()
    has_mass = False

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "AllenCahn":
        """Rebuild the equation from its `to_data`."""
        functions = Expression(**data["mobility"]), Expression(**data["well"])
        return cls(data["epsilon"], *functions, tuple(data.get("periodic", ())))

    def to_data(self) -> dict[str, Any]:
        functions = {"mobility": self.mobility.to_data(), "well": self.well.to_data()}
        sides = {"periodic": list(self.periodic)} if self.periodic else {}
        return {"kind": "allen-cahn", "epsilon": self.epsilon, **functions, **sides}

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.periodic_tags

    def density(self, state: State, recovered: bool) -> Density:
        if state.is_held:
            return HeldDensity(state.body, state.values, CarriedValue.outside)
        return CarriedValue(state.body, state.x)

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        layout = body.layout
        samples = formula(layout.positions(body.origin, simplex(layout.dim, _PROFILE_DEGREE).nodes))
        body = replace(body, profile=_interpolate(layout, samples))
        return body, _misfits(body, formula)

    @cached_property
    def well_slope(self) -> Expression:
        """G′."""
        return self.well.derivative()

    @cached_property
    def well_bend(self) -> Expression:
        """G″."""
        return self.well_slope.derivative()

    def check_range(self, low: float, high: float) -> None:
        """Refuse a mobility or a well that is unfit for these values."""
        values = _inside(low, high)
        mobility = self.mobility(values)
        allowed = mobility > 0 if high > low else mobility >= 0
        if (bad := ~(np.isfinite(mobility) & allowed)).any():
            raise InputError(
                f"The mobility is {mobility[bad][0]:.3g} at ρ = {values[bad][0]:.6g}. It must be "
                f"positive between the initial data's bounds, {low:.6g} and {high:.6g}."
            )
        if (bad := ~np.isfinite(self.well(values))).any():
            raise InputError(f"The well is not finite at ρ = {values[bad][0]:.6g}.")

    def invariant_range(self, low: float, high: float) -> tuple[float, float]:
        """Return the narrowest range round the given one that the flow cannot leave."""
        return self._stop(low, -1), self._stop(high, 1)

    def stiffness(self, low: float, high: float) -> float:
        """Return G″ at the stiffest well that data in this range can reach."""
        low, high = self.invariant_range(low, high)
        values = _inside(low, high)
        bends = self.well_bend(values)
        turns = np.diff(np.sign(self.well_slope(values))) != 0
        # Data far beyond the wells is stiffer still, but only for a moment.
        at_rest = np.append(turns, False)
        at_rest[[0, -1]] |= np.abs(self.well_slope(values) / bends)[[0, -1]] < ROUGH * (high - low)
        return float(np.abs(bends[at_rest] if at_rest.any() else bends).max()) + TINY

    def decay_length(self, low: float, high: float) -> float:
        """Return ϵ/√G″, over which an interface's tail falls e-fold."""
        return self.epsilon / float(np.sqrt(self.stiffness(low, high)))

    def _stop(self, start: float, direction: int) -> float:
        """Return the first value from `start` on that the reaction does not push further."""

        def is_pushed(values: Floats) -> Floats:
            return (direction * self.well_slope(values) < 0) & (self.mobility(values) > 0)

        values = start + direction * _DISTANCES
        stops = np.flatnonzero(~is_pushed(values))
        if not len(stops):
            raise InputError(
                f"The well falls without bound beyond ρ = {start:.6g}, and so would the field."
            )
        before = values[max(stops[0] - 1, 0)]
        stop = values[stops[0]]
        for _ in range(_BISECTIONS if stops[0] else 0):
            middle = (before + stop) / 2
            before, stop = (middle, stop) if is_pushed(np.array([middle]))[0] else (before, middle)
        return float(stop)


def _inside(low: float, high: float) -> Floats:
    return low + (high - low) * np.linspace(_INSIDE, 1 - _INSIDE, 1001)


def _quartic(value: Any) -> Any:
    return (value**2 - 1) ** 2 / 4


def _misfits(body: Body, formula: Formula | None) -> Floats:
    layout = body.layout
    if not formula:
        return np.zeros(layout.cells)
    points, weights = quadrature(layout.dim, _PROFILE_DEGREE + 1)
    gaps = formula(layout.positions(body.origin, points)) - body.profile.at(points)
    return np.abs(gaps) @ weights * layout.volumes


def _interpolate(layout: Layout, values: Floats) -> Profile:
    dim, comm = layout.dim, layout.comm
    nodes = simplex(dim, _PROFILE_DEGREE).nodes
    low, high = min_of(comm, values), max_of(comm, values)
    # Where the polynomial swings out, at a jump or a kink, a straight line is the better fit.
    inside = values @ simplex(dim, _PROFILE_DEGREE).values(layout.points).T
    overshoot = np.maximum(inside.max(axis=1) - high, low - inside.min(axis=1))
    rough = overshoot > ROUGH * (high - low)
    values[rough] = values[rough, : dim + 1] @ barycentric(nodes).T
    return Profile(dim, _PROFILE_DEGREE, values, 1.0, (low, high))
