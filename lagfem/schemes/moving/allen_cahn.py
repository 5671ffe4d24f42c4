"""BDF2 for Allen–Cahn flows, where the map carries the value: ρ(x(X)) = ρ₀(X)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.parallel import sum_of, total
from lagfem.body.body import Body
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.geometry.quality import squared_edges
from lagfem.schemes.moving.system import MovingSystem
from lagfem.schemes.system import EnergyLaw
from lagfem.terms.allen_cahn import (
    GinzburgLandau,
    ModifiedFriction,
    StandardFriction,
    greatest_mobility,
    resistance,
)
from lagfem.terms.regularisers import LogDeterminant, Viscosity, regulariser

_R = 1.5
# In 1D, cells whose friction is below this share of the typical one are flat, and get the rest.
_FLAT = 1e-7
# Beyond 1D nothing resists motion along level sets. This share of an interface's friction
# keeps the cells regular, and slows a circle by under 1 %.
_TANGENTIAL_FRICTION = 1e-3


class CarriedSystem(MovingSystem):
    """δE + friction + the regularisers = 0. A subclass chooses the friction."""

    keeps_jacobian = False
    friction_kind: type[StandardFriction | ModifiedFriction]

    def __init__(
        self,
        equation: AllenCahn,
        body: Body,
        jit_options: Mapping[str, Any] | None,
        *,
        viscosity: float | None,
        log_det: float | None,
    ) -> None:
        super().__init__(body, jit_options)
        self._values = body.profile.at(body.layout.points)
        missing_friction = _missing_friction(equation, body)
        self.energies = [GinzburgLandau(self.assembler, body, equation.epsilon, equation.well)]
        self.friction = self.friction_kind(self.assembler, body, equation.mobility)
        self.terms = [
            *self.energies,
            self.friction,
            *regulariser(Viscosity, self.assembler, viscosity, missing_friction),
            *regulariser(LogDeterminant, self.assembler, log_det, missing_friction),
        ]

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
        slopes = self.body.slopes @ np.linalg.solve(*edges).transpose(0, 2, 1)
        change = (slopes * layout.positions(x - other, layout.points)).sum(axis=2)
        weights = (
            np.linalg.norm(slopes, axis=2) * layout.weights * layout.deformed_volumes(x)[:, None]
        )
        square, norm = total(layout.comm, [np.vdot(weights, change**2), weights.sum()])
        return float(np.sqrt(square / norm) / np.ptp(self.body.profile.bounds))


class StandardSystem(CarriedSystem):
    """The paper's standard scheme, which has no energy theorem."""

    law = EnergyLaw(_R, 0.0, proven=False)
    friction_kind = StandardFriction


class ModifiedSystem(CarriedSystem):
    """The paper's modified scheme in 1D."""

    law = EnergyLaw(_R, _R / (2 * (1 + _R)))
    symmetric = False
    friction_kind = ModifiedFriction
    friction: ModifiedFriction

    def dissipation(self, x: Floats) -> float:
        return self.friction.dissipation(x)


def _missing_friction(equation: AllenCahn, body: Body) -> Floats:
    layout = body.layout
    if layout.dim > 1:
        height = np.ptp(body.profile.bounds) / 2
        interface = height**2 / greatest_mobility(body, equation.mobility)
        return np.full(layout.cells, _TANGENTIAL_FRICTION * interface)
    friction = layout.cell_means((resistance(body, equation.mobility) ** 2).sum(axis=2))
    typical = sum_of(layout.comm, np.sqrt(friction) * layout.volumes) / body.extent
    sizes = squared_edges(body.origin, layout.cell_nodes)
    return sizes * np.maximum(_FLAT * typical**2 - friction, 0)
