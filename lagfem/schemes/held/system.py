"""A BDF2 step for values at the nodes of a mesh that stands still."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lagfem.base.arrays import TINY, Floats, Mask
from lagfem.base.parallel import Comm, largest, max_of
from lagfem.body.body import Body
from lagfem.fem.edge_matrix import EdgeMatrix
from lagfem.fem.graph import Graph
from lagfem.fem.modes import highest_moments
from lagfem.fem.pins import BlockMatrix, pin
from lagfem.flows.flow import Equation
from lagfem.schemes.system import System
from lagfem.time.state import State, Unknowns
from lagfem.time.step import Step

# An explicit step may carry something across so many cells.
_COURANT = 2.0
# A derivative is a difference over this share of the unknown.
_NUDGE = 1e-6


class HeldSystem(System):
    """Mᵢ c (ρᵢ − ρ̂ᵢ) = what node i gains.

    Attributes:
        carries_its_error: Whether the flow may magnify errors, and is smooth enough to know them.
    """

    constraints: "Range"

    def __init__(self, equation: Equation, body: Body) -> None:
        self.body = body
        self.layout = body.joined(equation.periodic)
        self.graph = Graph(self.layout, body.origin)
        self.carries_its_error = equation.may_magnify

    @abstractmethod
    def error_residual(self, x: Floats, of_errors: Step) -> tuple[Floats, Floats]:
        """Return a guess of the error after the step to x, and what that leaves of its equation.

        Args:
            x: The root of the step last begun.
            of_errors: That step, with the earlier errors in the place of the unknown.
        """

    @abstractmethod
    def _spreading(self, x: Floats, rates: Floats) -> Floats:
        """Return at the nodes what the flows between them add to each equation, given dx/dt."""

    def _defect(self, spreading: Floats) -> Floats:
        """Return this rank's share of how much the elements overrate that."""
        layout = self.layout
        return highest_moments(layout, layout.deformed_volumes(self.body.origin), spreading)

    def completed(self, state: State) -> State:
        if state.steps or not self.layout.is_periodic:
            return state
        evened = {name: (self._evened(u),) for name, u in state.nodal.items() if u.shape[1]}
        return replace(state, unknowns={**state.unknowns, **evened})

    def _evened(self, columns: Floats) -> Floats:
        """Return nodal columns with one value at all images of a node, and the same integrals."""
        return self.graph.evened(columns)

    def stiffness(self, trace: float) -> float:
        diagonal = np.einsum("nii->ni", self.matrix.blocks[self.matrix.diagonal])
        scaled = self.layout.summed(diagonal.copy()) / self._mass_diagonal()[:, None]
        return max_of(self.layout.comm, scaled) / self.step.rate

    def _mass_diagonal(self) -> Floats:
        return self.graph.volumes


class EdgeSystem(HeldSystem):
    """A system with lumped masses, which is also an ordinary differential equation.

    Attributes:
        most_stages: How many `rates` cost as much as an implicit step, or 0 if they do not exist.
    """

    matrix: EdgeMatrix
    most_stages: int

    @abstractmethod
    def rates(self, x: Floats, t: float) -> tuple[Floats, Floats]:
        """Return dx/dt at all nodes, and this rank's share of the mass that enters per time.

        That may write given values into x.
        """

    @abstractmethod
    def finished_explicitly(self, step: Step, x: Floats, amounts: Floats) -> Unknowns:
        """Return all unknowns, given the result of an explicit step and what has entered in it.

        Raises:
            StepFailure: If it has left the bounds.
        """

    def fastest_rate(self, step: Step) -> float:
        """Return a bound on the rate at which any mode decays, at the start of a step.

        It is infinite if the step carries something further than one cell, for an explicit step is
        stable only near the real axis.
        """
        matrix = self.matrix
        matrix.blocks[:] = 0
        is_carried = self._subtract_slopes(step.last, step.t)
        capacities = self._capacities()
        # The columns have units of their own, in which only the sizes of their values compare.
        sizes = largest(self.layout.comm, np.abs(step.last).max(axis=0, initial=0))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        sums, skew_sums = (self.layout.summed(each) for each in matrix.row_sums(sizes))
        if is_carried and max_of(self.layout.comm, skew_sums / capacities) * step.dt > _COURANT:
            return np.inf
        return max_of(self.layout.comm, sums / capacities)

    def defect_per_volume(self, x: Floats, rates: Floats) -> Floats:
        """Return by how much the scheme overrates dx/dt, given that."""
        return self.layout.summed(self._defect(self._spreading(x, rates))) / self._capacities()

    def error_residual(self, x: Floats, of_errors: Step) -> tuple[Floats, Floats]:
        step = self.step
        defect = self._defect(self._spreading(x, step.rate * (x - step.target)))
        return np.zeros(x.shape), defect - step.rate * self._own_capacities(x) * of_errors.target

    def _defect(self, spreading: Floats) -> Floats:
        """Lumped masses underrate it, by half the difference of the two mass matrices."""
        return -(self.layout.dim + 1) / 2 * super()._defect(spreading)

    @abstractmethod
    def _subtract_slopes(self, x: Floats, t: float) -> bool:
        """Subtract the slopes of the nodes' gains from the matrix. Tell if any is carried."""

    def _own_capacities(self, x: Floats) -> Floats:
        """Return this rank's share of what each node stores, for each unit of each column."""
        return self.graph.shares[:, None]

    def _capacities(self) -> Floats:
        """Return that over all ranks, for a system that has `rates`."""
        return self.graph.volumes[:, None]


class Range:
    """Keeps Newton's iterates within bounds, and pinned values fixed.

    The equations have their root within the bounds, so this only keeps the way there safe.
    """

    def __init__(self, matrix: BlockMatrix, low: float, high: float, pinned: Mask) -> None:
        self._matrix = matrix
        self._pinned = pinned
        self.low = low
        self.high = high

    @property
    def pinned(self) -> Mask:
        """The entries of the unknown that an update leaves alone."""
        return self._pinned

    def project(self, vectors: Floats) -> Floats:
        vectors[self.pinned] = 0
        return vectors

    def reduce(self, x: Floats, residual: Floats) -> Floats:
        return self.project(residual)

    def reduce_matrix(self, x: Floats) -> Floats:
        return pin(self._matrix, self.pinned, self._ties(x))

    def retract(self, x: Floats) -> Floats:
        return np.clip(x, self.low, self.high)

    def volume_change(self, old: Floats, new: Floats, *, proven: bool = True) -> Floats:
        return np.ones(2)

    def admits(self, x: Floats) -> bool:
        return True

    def _ties(self, x: Floats) -> Iterable[tuple[int, int, Floats]]:
        return ()


def nudge_for(comm: Comm, x: Floats, direction: Floats) -> float:
    """Return the factor on a direction over which to take a difference from x. Collective."""
    sizes, lengths = largest(comm, [np.abs(each).max(axis=0, initial=0) for each in (x, direction)])
    greatest_share = (lengths / (sizes + lengths + TINY)).max()
    return float(_NUDGE / greatest_share) if greatest_share > _NUDGE else 1.0
