"""Allen–Cahn flows on a held mesh: linear elements with lumped masses."""

from dataclasses import replace

import numpy as np

from lagfem.base.arrays import Floats
from lagfem.base.errors import StepFailure
from lagfem.base.parallel import sum_of
from lagfem.body.body import Body
from lagfem.body.boundaries import PINNED
from lagfem.fem.edge_matrix import EdgeMatrix
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.schemes.energy_law import ZERO_STABLE
from lagfem.schemes.equations import Structure
from lagfem.schemes.held.measures import PhaseMeasures
from lagfem.schemes.held.system import EdgeSystem, Range
from lagfem.time.state import VALUES, Unknowns
from lagfem.time.step import Step

# An edge of negative weight pushes its two values apart, by at most this many times the room
# that they have to the bounds. In a resolved tail, neighbours differ by less than that.
_ROOM_FACTOR = 4.0


class HeldAllenCahn(EdgeSystem):
    """Mᵢ c (ρᵢ − ρ̂ᵢ) = M(ρᵢ) (ϵ² Σⱼ wᵢⱼ (ρⱼ − ρᵢ) − Mᵢ G′(ρᵢ))."""

    constraints: Range
    measures: PhaseMeasures
    structure = Structure(moves_the_mesh=False, splits=((0,),))
    most_stages = 20

    def __init__(self, equation: AllenCahn, body: Body) -> None:
        super().__init__(equation, body)
        self._equation = equation
        self.matrix = EdgeMatrix(self.graph)
        is_proven = not self.graph.has_backward_edges
        self.law = replace(ZERO_STABLE, descends=True, proven_for_euler=is_proven)
        self._mobility_slope = equation.mobility.derivative()
        self._weights = equation.epsilon**2 * self.graph.weights
        self.measures = _LumpedMeasures(equation, body, self.graph)
        self.constraints = Range(self.matrix, *self.measures.range, body.nodes_on(PINNED)[:, None])

    def packed(self, unknowns: Unknowns) -> Floats:
        return unknowns[VALUES]

    def finished(self, x: Floats) -> Unknowns:
        return {VALUES: x}

    def refresh(self) -> None:
        self.measures.refresh()
        self.constraints.low, self.constraints.high = self.measures.range

    def begin(self, step: Step) -> None:
        super().begin(step)
        # The result stays within the bounds if this extrapolation does.
        self._target = self.constraints.retract(step.target)[:, 0]

    def residual(self, x: Floats) -> Floats:
        values = x[:, 0]
        change = self.step.rate * self.graph.shares * (values - self._target)
        return (change + self._equation.mobility(values) * self._force(values))[:, None]

    def add_jacobian(self, x: Floats) -> None:
        self._subtract_slopes(x, self.step.t)
        self.matrix.add_at_nodes(self.step.rate * self.graph.shares)

    def rates(self, x: Floats, t: float) -> tuple[Floats, Floats]:
        values = self.constraints.retract(x)[:, 0]
        rates = -self._equation.mobility(values) * self.layout.summed(self._force(values))
        return self.constraints.project((rates / self.graph.volumes)[:, None]), np.zeros(0)

    def finished_explicitly(self, step: Step, x: Floats, amounts: Floats) -> Unknowns:
        """The true values are within the bounds, so cutting off only brings them nearer."""
        self.step = step
        if not np.isfinite(sum_of(self.layout.comm, x)):
            raise StepFailure("an explicit step was unstable")
        return {VALUES: self.constraints.retract(x)}

    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        within = self.constraints.retract(x)
        return rates + self._equation.mobility(within) * self._equation.well_slope(within)

    def _subtract_slopes(self, x: Floats, t: float) -> bool:
        equation = self._equation
        matrix = self.matrix
        shares = self.graph.shares
        values = x[:, 0]
        _, by_first, by_second = self._differences(values)
        matrix.subtract_gain(self._weights * by_first, 0)
        matrix.subtract_gain(self._weights * by_second, 1)
        matrix.add_at_nodes(shares * equation.well_bend(values))
        matrix.blocks[:, 0, 0] *= equation.mobility(values)[matrix.rows]
        # A mobility such as √(1 − ρ²) has no slope at a well, where the force vanishes too.
        turning = np.nan_to_num(self._mobility_slope(values), posinf=0, neginf=0)
        matrix.add_at_nodes(turning * self._force(values))
        return False

    def _force(self, values: Floats) -> Floats:
        """Return this rank's share of Mᵢ δE/δρ."""
        pull = self.graph.gain(self._weights * self._differences(values)[0])
        return self.graph.shares * self._equation.well_slope(values) - pull

    def _differences(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the rise along each edge, limited on backward ones, and its two derivatives."""
        graph = self.graph
        edges = self.graph.backward
        bounds = self.constraints
        rise = graph.rise(values)
        by_first = -np.ones(len(rise))
        by_second = np.ones(len(rise))
        sign = np.where(rise[edges] < 0, -1.0, 1.0)
        a, b = values[graph.first[edges]], values[graph.second[edges]]
        room_a = np.where(sign > 0, a - bounds.low, bounds.high - a)
        room_b = np.where(sign > 0, bounds.high - b, b - bounds.low)
        limits = np.stack([np.abs(rise[edges]), _ROOM_FACTOR * room_a, _ROOM_FACTOR * room_b])
        rise[edges] = sign * limits.min(axis=0)
        least = limits.argmin(axis=0)
        by_first[edges] = np.array([-1, _ROOM_FACTOR, 0])[least]
        by_second[edges] = np.array([1, 0, -_ROOM_FACTOR])[least]
        return rise, by_first, by_second


class _LumpedMeasures(PhaseMeasures):
    def _own_energy(self, values: Floats) -> float:
        graph = self.graph
        equation = self._equation
        gradients = equation.epsilon**2 * graph.weights @ graph.rise(values[:, 0]) ** 2 / 2
        return float(gradients + graph.shares @ equation.well(values[:, 0]))
