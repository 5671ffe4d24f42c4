"""The monitor of a moving mesh that carries a phase field."""

import numpy as np
import scipy

from lagfem.adaptivity import places
from lagfem.adaptivity.facts import Approach, Facts, Located
from lagfem.adaptivity.monitor import Monitor, TakenStep
from lagfem.adaptivity.phases import Phases
from lagfem.base.arrays import Mask
from lagfem.base.parallel import all_rows
from lagfem.body.body import Body
from lagfem.body.boundaries import PINNED, SLIDING
from lagfem.body.density import CarriedValue, at_nodes
from lagfem.fem.graph import Graph
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.time.history import Row
from lagfem.time.state import State


class PhaseMonitor(Monitor):
    """Motion changes a value only where it has a slope. This looks at the other places."""

    def __init__(self, equation: AllenCahn, body: Body) -> None:
        self._equation = equation
        self._body = body
        self._phases = Phases(equation, body)
        self._values = at_nodes(CarriedValue(body, body.origin))
        on_wall = body.nodes_on(SLIDING)
        self._wall = all_rows(body.layout.comm, body.origin[on_wall])
        # On a wall without flux there is no slope across it, as at an extreme.
        self._is_stuck = (self._critical_nodes() | on_wall) & ~body.nodes_on(PINNED)

    def at_start(self, facts: Facts, state: State, row: Row) -> Facts:
        return facts._replace(stuck_value=self.stuck_value(state))

    def after_step(self, facts: Facts, step: TakenStep) -> Facts:
        state = step.after
        return facts._replace(
            failures=step.failures_of_the_mesh,
            thin_phase=self._phases.thinnest(state.x, state.t),
            interface_at_wall=self._interface_at_wall(state),
            stuck_value=self.stuck_value(state),
        )

    def _critical_nodes(self) -> Mask:
        """Mark the extremes and the saddles."""
        layout = self._body.layout
        own = self._values[layout.cell_nodes]
        higher = layout.to_nodes((own.max(axis=1, keepdims=True) > own).astype(float))
        lower = layout.to_nodes((own.min(axis=1, keepdims=True) < own).astype(float))
        critical = (higher == 0) | (lower == 0)
        if layout.dim == 2:
            # Going round a saddle, the value passes the saddle's own four times.
            passes = (np.roll(own, 1, axis=1) > own) != (np.roll(own, 2, axis=1) > own)
            critical |= layout.to_nodes(passes.astype(float)) >= 4
        return critical

    def stuck_value(self, state: State) -> Located | None:
        """Return how far the equation would change a value without slope, over the range."""
        equation = self._equation
        layout = self._body.layout
        values = self._values
        low, high = self._body.profile.bounds
        graph = Graph(layout, state.x)
        laplacian = layout.summed(graph.gain(graph.weights * graph.rise(values))) / graph.volumes
        force = equation.epsilon**2 * laplacian - equation.well_slope(values)
        shifts = np.abs(force) / equation.stiffness(low, high) * (equation.mobility(values) > 0)
        stuck = self._is_stuck
        return places.greatest(self._body, shifts[stuck] / (high - low), state.x[stuck])

    def _interface_at_wall(self, state: State) -> Approach | None:
        """Look for an interface that its mirror image in a wall without flux attracts."""
        if not len(self._wall):
            return None
        points = self._phases.interface_points(state.x)
        distances = scipy.spatial.KDTree(self._wall).query(points)[0]
        return places.closest(self._body, distances, self._phases.reach(state.t) / 2, points)
