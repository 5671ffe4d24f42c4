"""Allen–Cahn flows, ρ_t = −M(ρ)(−ϵ²Δρ + G′(ρ)), where the map carries the value ρ₀."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from lagfem.base import checks
from lagfem.base.arrays import Floats
from lagfem.base.errors import InputError
from lagfem.base.expression import Expression
from lagfem.base.parallel import max_of, min_of, sum_of, total
from lagfem.body.body import Body
from lagfem.body.boundaries import Pinned
from lagfem.body.density import CarriedValue, Density
from lagfem.body.domain import Domain, Initial
from lagfem.body.profile import Profile
from lagfem.fem.forms import Forms, Symbols
from lagfem.fem.reference import barycentric, simplex
from lagfem.flows.base import Equation, Flow, Model
from lagfem.flows.phases import Phases
from lagfem.geometry.quality import squared_edges

_PROFILE_DEGREE = 4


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
        self.equation = equation = AllenCahn(
            checks.positive("epsilon", epsilon),
            Expression.record("mobility", mobility),
            Expression.record("well", _quartic if well is None else well),
        )
        domain = Domain(mesh, Pinned(), None, 1, 8)
        if domain.layout.dim > 2:
            raise InputError("AllenCahnFlow needs a mesh of intervals or triangles.")
        self.body = domain.carrying(_interpolate(domain, initial))
        equation.check_range(*self.body.profile.bounds)
        Phases(self.body, equation.epsilon, equation.mobility, equation.well).warn_of_initial_data()


@dataclass(frozen=True)
class AllenCahn(Equation):
    """ϵ, M and G."""

    epsilon: float
    mobility: Expression
    well: Expression

    def on(self, body: Body, jit_options: Mapping[str, Any] | None) -> "AllenCahnModel":
        return AllenCahnModel(self, body, jit_options)

    def density(self, body: Body, x: Floats, recovered: bool) -> Density:
        return CarriedValue(body, x)

    def to_data(self) -> dict[str, Any]:
        functions = {"mobility": self.mobility.to_data(), "well": self.well.to_data()}
        return {"kind": "allen-cahn", "epsilon": self.epsilon, **functions}

    def check_range(self, low: float, high: float) -> None:
        """Refuse a mobility or a well that is unfit for these values."""
        if high - low <= 1e-12 * max(abs(low), abs(high)):
            raise InputError("The initial data is constant, so there is no interface to move.")
        values = low + (high - low) * np.linspace(1e-6, 1 - 1e-6, 1001)
        mobility = self.mobility(values)
        if (bad := ~(np.isfinite(mobility) & (mobility > 0))).any():
            raise InputError(
                f"The mobility is {mobility[bad][0]:.3g} at ρ = {values[bad][0]:.6g}. It must be "
                f"positive between the initial data's bounds, {low:.6g} and {high:.6g}."
            )
        if (bad := ~np.isfinite(self.well(values))).any():
            raise InputError(f"The well is not finite at ρ = {values[bad][0]:.6g}.")


class AllenCahnModel(Model):
    """E = ∫ (ϵ²/2 |F⁻ᵀ∇ρ₀|² + G(ρ₀)) J on one body.

    Attributes:
        resistance: ∇ρ₀/√M(ρ₀) at the quadrature points. The paper's w is its square.
    """

    def __init__(
        self, equation: AllenCahn, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        super().__init__(body, jit_options)
        layout, profile = body.layout, body.profile
        low, high = profile.bounds
        self._values = profile.at(layout.points)
        corners = layout.corners()
        table = simplex(layout.dim, profile.degree).gradients(layout.points)
        differences = profile.coefficients - profile.coefficients[:, :1]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        self._slopes = np.einsum("cij,cn,qnj->cqi", inverse, differences, table, optimize=True)

        # Values on a well, where M and G may vanish or be undefined, are taken just inside.
        inside = np.clip(self._values, low + 1e-12 * (high - low), high - 1e-12 * (high - low))
        greatest = equation.mobility(np.linspace(low, high, 103)[1:-1]).max()
        mobility = np.maximum(equation.mobility(inside), 1e-9 * greatest)
        self.resistance = self._slopes / np.sqrt(mobility)[:, :, None]
        self.forms = Forms(self.assembler, "allen-cahn", _energy)
        self.forms.set(epsilon=equation.epsilon, slope=self._slopes, well=equation.well(inside))

        friction = layout.cell_means((self.resistance**2).sum(axis=2))
        if layout.dim == 1:
            typical = sum_of(layout.comm, np.sqrt(friction) * layout.volumes) / body.extent
            sizes = squared_edges(body.origin, layout.cell_nodes)
            self.missing_friction = sizes * np.maximum(1e-7 * typical**2 - friction, 0)
        else:
            # Nothing resists motion along level sets, so every cell needs some.
            self.missing_friction = np.full(layout.cells, 1e-3 * ((high - low) / 2) ** 2 / greatest)
        self._phases = Phases(body, equation.epsilon, equation.mobility, equation.well)

    def energy(self, x: Floats) -> float:
        return self.forms.value(x)

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros_like(x)
        self.forms.add_vector(x, gradient)
        return gradient

    def moments(self, x: Floats) -> tuple[float, float]:
        layout = self.layout
        masses = self._values * layout.weights * layout.deformed_volumes(x)[:, None]
        squares = (layout.positions(x, layout.points) ** 2).sum(axis=2)
        return float(masses.sum()), float(np.vdot(masses, squares))

    def peak(self, x: Floats) -> float:
        return self.body.profile.bounds[1]

    def distance(self, x: Floats, other: Floats) -> float:
        """Return the RMS change of ρ over its range, weighted to the interfaces."""
        layout = self.layout
        edges = [np.diff(y[layout.cell_nodes], axis=1) for y in (x, self.body.origin)]
        slopes = self._slopes @ np.linalg.solve(*edges).transpose(0, 2, 1)
        change = (slopes * layout.positions(x - other, layout.points)).sum(axis=2)
        weights = (
            np.linalg.norm(slopes, axis=2) * layout.weights * layout.deformed_volumes(x)[:, None]
        )
        square, norm = total(layout.comm, [np.vdot(weights, change**2), weights.sum()])
        return float(np.sqrt(square / norm) / np.ptp(self.body.profile.bounds))

    def lost_track(self, x: Floats, t: float) -> str | None:
        return self._phases.vanishing(x, t)


def current_gradient(reference_gradient: Any, x: Any) -> Any:
    """Return F⁻ᵀ times a gradient on the reference mesh."""
    return ufl.inv(ufl.grad(x)).T * reference_gradient


def _energy(s: Symbols) -> Any:
    slope = current_gradient(s.per_point("slope", (s.dim,)), s.x)
    return (
        (s.number("epsilon") ** 2 / 2 * ufl.dot(slope, slope) + s.per_point("well")) * s.det * s.dx
    )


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
    rough = overshoot > 0.02 * (high - low)
    values[rough] = values[rough, : dim + 1] @ barycentric(nodes).T
    return Profile(dim, _PROFILE_DEGREE, values, 1.0, (low, high))
