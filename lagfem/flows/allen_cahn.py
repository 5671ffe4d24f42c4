"""Allen–Cahn flows, ρ_t = −M(ρ)(−ϵ²Δρ + G′(ρ))."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.errors import InputError
from lagfem.base.parallel import max_of, min_of, range_of
from lagfem.body.body import Body
from lagfem.body.boundaries import FREE, Boundaries, Flux, Pinned, Value
from lagfem.body.density import CarriedValue, Density, HeldDensity
from lagfem.body.domain import Domain
from lagfem.body.initial import Formula, Initial, InitialData
from lagfem.body.nodal_field import BoundedField
from lagfem.body.profile import ROUGH, Profile
from lagfem.fem.layout import Layout, quadrature_degree
from lagfem.fem.reference import barycentric, quadrature, simplex
from lagfem.flows.flow import Flow
from lagfem.flows.phases import PhaseEquation, Pointwise, first_without, holding, inside
from lagfem.time.state import VALUES, State

# An interface may be narrower than a cell, so its profile gets a high degree.
_PROFILE_DEGREE = 4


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
        degree: The degree of the elements, from 1 to 4. Above 1, the mesh is held.
        cell_tags: The `MeshTags` that dicts by cell tag refer to, if the mesh has none of its own.
        symmetry: "cylindrical" or "spherical", if `x[0]` is the radius of such a body.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        epsilon: float,
        mobility: Pointwise = None,
        *,
        well: Pointwise = None,
        boundary: Boundaries = Pinned(),  # noqa: B008
        facet_tags: Any = None,
        degree: int = 1,
        cell_tags: Any = None,
        symmetry: str | None = None,
    ) -> None:
        degree = checks.whole("degree", degree, 1, 4)
        equation = AllenCahn.of(epsilon, mobility, well)
        if isinstance(boundary, Mapping):
            boundary = {"default": Pinned(), **boundary}
        rule = quadrature_degree(degree) if degree > 1 else 2 * _PROFILE_DEGREE
        domain = Domain(
            mesh, boundary, facet_tags, degree, rule=rule, cell_tags=cell_tags, symmetry=symmetry
        )
        if any(isinstance(each, Value | Flux) for each in domain.conditions.values()):
            raise InputError("An Allen–Cahn flow takes Pinned(), Sliding() or Periodic().")
        equation = equation.on(domain)
        layout = domain.layout
        if max_of(layout.comm, domain.boundary.kind == FREE) > 0:
            raise InputError("An Allen–Cahn flow has no free boundary. Use Pinned() or Sliding().")
        nodes = simplex(layout.dim, _PROFILE_DEGREE).nodes
        samples = domain.sample(initial, nodes)
        at_nodes = []
        if degree > 1:
            at_nodes.append(_means_at_nodes(layout, domain.sample(initial, layout.basis.nodes)))
        body, carried = domain.carrying(_interpolate(layout, samples), *at_nodes)
        body.joined(equation.periodic)
        equation.check_range(*body.profile.bounds)
        formula = domain.formula(initial, nodes, samples)
        start = domain.start(body, formula, _misfits(body, formula))
        state = replace(State.at_origin(body), labels=domain.labels)
        super().__init__(equation, _held(state, carried[0]) if carried else state, start=start)


@dataclass(frozen=True)
class AllenCahn(PhaseEquation):
    """Its maximum principle keeps the field between its data and its wells."""

    kind = "allen-cahn"
    has_mass = False

    def density(self, state: State, recovered: bool) -> Density:
        body = state.body
        if state.is_smooth:
            return BoundedField(body, state.values[:, 0], self.bounds_on(body), keeps_mass=False)
        if state.is_held:
            return HeldDensity(body, state.values, CarriedValue.outside)
        return CarriedValue(body, state.x)

    def fitted(self, body: Body, formula: Formula) -> tuple[Body, Floats]:
        layout = body.layout
        samples = formula(layout.positions(body.origin, simplex(layout.dim, _PROFILE_DEGREE).nodes))
        body = replace(body, profile=_interpolate(layout, samples))
        return body, _misfits(body, formula)

    def refitted(self, state: State, start: InitialData) -> tuple[State, InitialData]:
        """Above degree 1, the mesh is held."""
        body = state.body
        if state.is_held or body.layout.degree > 1:
            if start.formula and start.formula.is_unchanged():
                state = _held(state, start.formula(body.origin)[:, None])
            elif not state.is_held:
                state = _held(
                    state, _means_at_nodes(body.layout, body.profile.at(body.layout.basis.nodes))
                )
        return state, start

    def with_new_numbers(self, state: State) -> State:
        """A held field may have gone beyond its new wells, which must then not cut it off."""
        if not state.is_held:
            return state
        low, high = self.bounds_on(state.body)
        least, greatest = range_of(state.body.layout.comm, state.values)
        margin = ROUGH * (high - low) if state.is_smooth else 0.0
        if low - margin <= least and greatest <= high + margin:
            return state
        body = holding(state.body, state.values, (min(low, least), max(high, greatest)))
        return replace(state, body=body)

    def bounds_on(self, body: Body) -> tuple[float, float]:
        return self.reached_from(*body.profile.bounds)

    def reached_from(self, low: float, high: float) -> tuple[float, float]:
        """Return the narrowest range round the given one that the flow cannot leave."""
        return self._stop(low, -1), self._stop(high, 1)

    def stiffness(self, low: float, high: float) -> float:
        """Return G″ at the stiffest well that data in this range can reach."""
        low, high = self.reached_from(low, high)
        values = inside(low, high)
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

        def is_pushed(values: Floats) -> Mask:
            return (direction * self.well_slope(values) < 0) & (self.mobility(values) > 0)

        stop = first_without(is_pushed, start, direction)
        if np.isinf(stop):
            raise InputError(
                f"The well falls without bound beyond ρ = {start:.6g}, and so would the field."
            )
        return stop


def _held(state: State, values: Floats) -> State:
    """Return an initial state on its own mesh, held, with a column of values at the nodes."""
    low, high = state.body.profile.bounds
    values = np.clip(values, low, high)
    return state.on(holding(state.body, values, (low, high)), {VALUES: values})


def _means_at_nodes(layout: Layout, samples: Floats) -> Floats:
    """Return one column, given each cell's values at its nodes. Data may jump between cells."""
    return layout.means_at_nodes(samples)[:, None]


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
