"""Allen–Cahn flows, ρ_t = −M(ρ)(−ϵ²Δρ + G′(ρ)), where the map carries the value ρ₀."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagfem.base import checks
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.parallel import max_of, min_of
from lagfem.body.boundaries import Pinned
from lagfem.body.density import CarriedValue, Density
from lagfem.body.domain import Domain, Initial
from lagfem.body.profile import ROUGH, Profile
from lagfem.fem.reference import barycentric, simplex
from lagfem.flows.flow import Equation, Flow
from lagfem.flows.phases import Phases
from lagfem.time.state import State

# An interface may be narrower than a cell, so its profile gets a high degree.
_PROFILE_DEGREE = 4
# Data that varies by less than this share of its size is constant but for round-off.
_ROUND_OFF = 1e-12
# M and G may vanish or be undefined at the bounds, so they are checked this far inside.
_INSIDE = 1e-6


class AllenCahnFlow(Flow):
    """A phase field whose values move with the mesh, so that they never leave their range.

    The boundary is pinned, which keeps the initial values there.

    Args:
        mesh: A DOLFINx mesh of intervals or triangles.
        initial: The field at t = 0, given as for `WassersteinFlow`.
        epsilon: The interface width ϵ.
        mobility: M, a positive number or a function of ρ. It may vanish at the wells.
        well: G, a function of ρ. The default is (ρ² − 1)²/4.
    """

    def __init__(
        self,
        mesh: Any,
        initial: Initial,
        epsilon: float,
        mobility: float | Callable[[Any], Any] | None = None,
        *,
        well: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(mobility):
            constant = 1.0 if mobility is None else checks.positive("mobility", mobility)
            mobility = Expression(["number", 0], [constant])
        equation = AllenCahn(
            checks.positive("epsilon", epsilon),
            Expression.record("mobility", mobility),
            Expression.record("well", _quartic if well is None else well),
        )
        domain = Domain(mesh, Pinned(), None, 1, 8)
        if domain.layout.dim > 2:
            raise InputError("AllenCahnFlow needs a mesh of intervals or triangles.")
        body = domain.carrying(_interpolate(domain, initial))
        equation.check_range(*body.profile.bounds)
        Phases(body, equation.epsilon, equation.mobility, equation.well).warn_of_initial_data()
        super().__init__(equation, State.at_origin(body))


@dataclass(frozen=True)
class AllenCahn(Equation):
    """ϵ, M and G."""

    epsilon: float
    mobility: Expression
    well: Expression

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "AllenCahn":
        """Rebuild the equation from its `to_data`."""
        return cls(data["epsilon"], Expression(**data["mobility"]), Expression(**data["well"]))

    def density(self, state: State, recovered: bool) -> Density:
        return CarriedValue(state.body, state.x)

    def to_data(self) -> dict[str, Any]:
        functions = {"mobility": self.mobility.to_data(), "well": self.well.to_data()}
        return {"kind": "allen-cahn", "epsilon": self.epsilon, **functions}

    def check_range(self, low: float, high: float) -> None:
        """Refuse a mobility or a well that is unfit for these values."""
        if high - low <= _ROUND_OFF * max(abs(low), abs(high)):
            raise InputError("The initial data is constant, so there is no interface to move.")
        values = low + (high - low) * np.linspace(_INSIDE, 1 - _INSIDE, 1001)
        mobility = self.mobility(values)
        if (bad := ~(np.isfinite(mobility) & (mobility > 0))).any():
            raise InputError(
                f"The mobility is {mobility[bad][0]:.3g} at ρ = {values[bad][0]:.6g}. It must be "
                f"positive between the initial data's bounds, {low:.6g} and {high:.6g}."
            )
        if (bad := ~np.isfinite(self.well(values))).any():
            raise InputError(f"The well is not finite at ρ = {values[bad][0]:.6g}.")


def _quartic(value: Any) -> Any:
    return (value**2 - 1) ** 2 / 4


def _interpolate(domain: Domain, initial: Initial) -> Profile:
    dim, comm = domain.layout.dim, domain.layout.comm
    nodes = simplex(dim, _PROFILE_DEGREE).nodes
    values = domain.sample(initial, nodes)
    low, high = min_of(comm, values), max_of(comm, values)
    # Where the polynomial swings out, at a jump or a kink, a straight line is the better fit.
    inside = values @ simplex(dim, _PROFILE_DEGREE).values(domain.layout.points).T
    overshoot = np.maximum(inside.max(axis=1) - high, low - inside.min(axis=1))
    rough = overshoot > ROUGH * (high - low)
    values[rough] = values[rough, : dim + 1] @ barycentric(nodes).T
    return Profile(dim, _PROFILE_DEGREE, values, 1.0, (low, high))
