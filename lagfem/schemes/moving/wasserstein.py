"""What the two schemes for a density ρ = ρ₀/J share: its energy, its mass and its measures."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.compiled import compiled
from lagfem.base.parallel import sum_of, total
from lagfem.body.body import Body
from lagfem.body.friction import missing_friction
from lagfem.fem.products import multiply
from lagfem.flows.densities import DensityEquation
from lagfem.schemes.moving.system import MovingSystem

# Where ρ₀ varies much within a cell, a constant J gives its dense end a false peak. So at
# degree 1 the peak is at most this many times the cell's mean.
_PEAK_OVER_MEAN = 1.03
# The spread about the centre is a difference of sums, known only to this share of them.
_ROUND_OFF = 1e-15


class WassersteinSystem(MovingSystem):
    """A Wasserstein flow on one body.

    Attributes:
        mass_matrix: ∫ ρ₀ φᵢφⱼ over this rank's cells.
        energies: The terms of E. Unless the equation is plain, only those that are not pointwise.
        missing_friction: For each cell, how far it lacks the friction that keeps it regular.
    """

    def __init__(
        self, equation: DensityEquation, body: Body, jit_options: Mapping[str, Any] | None
    ) -> None:
        super().__init__(body, jit_options)
        self.equation, layout = equation, body.layout
        self.mass_matrix = self.assembler.weighted_matrix(density=body.weight)
        self.energies = [
            term.on_moving_mesh(self.assembler, body, diffusive=equation.rho.diffusive)
            for term in equation.rho.terms
            if equation.is_plain or not (term.compression or term.potential)
        ]
        self.missing_friction = missing_friction(
            body, equation.rho.has_fronts(body.typical_density)
        )

        self.nodal_masses: Floats = self.mass_matrix.sum(axis=1)
        self._own_mass = float(body.masses.sum())
        self.mass = sum_of(layout.comm, self._own_mass)
        self.centre = total(layout.comm, self.nodal_masses @ body.origin) / self.mass
        self.shares = layout.det_weight(body.weight) * layout.volumes[:, None] / self.mass
        self.peak_weight = body.weight
        if layout.degree > 1:
            self.shares *= layout.weights
        else:
            greatest = body.weight.max(axis=1, keepdims=True)
            means = layout.det_weight(body.weight)
            self.peak_weight = np.minimum(greatest, _PEAK_OVER_MEAN * means)
        diagonal = self.mass_matrix.data[self.assembler.diagonal]
        self.mass_trace = sum_of(layout.comm, diagonal)
        self._node_shares = diagonal / self.mass_trace

    def dissipation(self, x: Floats) -> float:
        return self._square(x - self.step.last) / self.step.dt

    def moments(self, x: Floats) -> tuple[float, float]:
        return self._own_mass, self._square(x)

    def peak(self, x: Floats) -> float:
        return float((self.peak_weight / self.layout.det(x)).max(initial=0))

    def distance(self, x: Floats, other: Floats) -> float:
        """Return the RMS displacement over the radius of gyration, plus the L¹ change of 1/J."""
        return self.weighted_distance(x, other, self.shares, self._node_shares)

    def weighted_distance(
        self, x: Floats, other: Floats, at_points: Floats, at_nodes: Floats
    ) -> float:
        """Return `distance` for these shares of the mass, at the points of J and at the nodes."""
        layout = self.layout
        squeeze = np.vdot(at_points, np.abs(layout.det(other) / layout.det(x) - 1))
        shift, spread, *centre, squeeze = total(
            layout.comm, [*_spreads(x, other, self.centre, at_nodes), squeeze]
        )
        spread = max(spread - np.dot(centre, centre), _ROUND_OFF * spread)
        return float(np.sqrt(shift / spread) + squeeze)

    def _square(self, vectors: Floats) -> float:
        """Return ∫ ρ₀ |vectors|²."""
        return float(np.vdot(vectors, multiply(self.mass_matrix, vectors)))


@compiled()
def _spreads(x: Floats, other: Floats, centre: Floats, weights: Floats) -> Floats:
    """Return the weighted sums of |x − other|², of |x − centre|² and of x − centre."""
    sums = np.zeros(2 + x.shape[1])
    for i in range(x.shape[1]):
        shift = spread = mean = 0.0
        for node in range(len(x)):
            shift += weights[node] * (x[node, i] - other[node, i]) ** 2
            spread += weights[node] * (x[node, i] - centre[i]) ** 2
            mean += weights[node] * (x[node, i] - centre[i])
        sums[0] += shift
        sums[1] += spread
        sums[2 + i] = mean
    return sums
