"""The watch on a moving mesh that carries a phase field."""

import numpy as np
from scipy.spatial import KDTree

from lagfem.adaptivity.phases import Phases
from lagfem.adaptivity.watch import Finding, Trouble, Watch
from lagfem.base.arrays import Mask
from lagfem.base.errors import format_point
from lagfem.base.parallel import all_rows, max_of
from lagfem.body.body import Body
from lagfem.body.boundaries import PINNED, SLIDING
from lagfem.body.density import CarriedValue, at_nodes
from lagfem.fem.graph import Graph
from lagfem.flows.allen_cahn import AllenCahn
from lagfem.geometry.quality import cell_quality
from lagfem.time.history import Row
from lagfem.time.state import State

# A value that the mesh cannot change may be off by the first share of the tolerance, times the
# range. A user who allows no held mesh is stopped only at the second share of the range.
_SHIFT, _GROSS_SHIFT = 1 / 6, 0.03
# A cell is worn out when it has kept this share of its quality.
_WORN = 0.3
# After so many failed attempts at one step, it is the mesh that is at fault and not the step.
_MANY_FAILURES = 3


class PhaseWatch(Watch):
    """Motion changes a value only where it has a slope. This looks at the other places."""

    def __init__(self, equation: AllenCahn, body: Body, *, may_hold: bool) -> None:
        self._equation, self._body, self._may_hold = equation, body, may_hold
        self._phases = Phases(equation, body)
        self._values = at_nodes(CarriedValue(body, body.origin))
        self._on_wall, pinned = body.nodes_on(SLIDING), body.nodes_on(PINNED)
        self._wall = all_rows(body.layout.comm, body.origin[self._on_wall])
        # On a wall without flux there is no slope across it, as at an extreme.
        self._stuck = (self._critical_nodes() | self._on_wall) & ~pinned
        self._worn_quality = _WORN * cell_quality(body.layout, body.origin)

    def at_start(self, state: State) -> Finding | None:
        return self._stuck_value(state)

    def after_step(
        self, before: State, after: State, rows: list[Row], failures: int
    ) -> Finding | None:
        layout = self._body.layout
        if message := self._phases.vanishing(after.x, after.t) or self._near_wall(after):
            return Finding(Trouble.PHASES, message)
        if self._may_hold:
            is_worn = max_of(layout.comm, cell_quality(layout, after.x) < self._worn_quality) > 0
            if is_worn or (failures >= _MANY_FAILURES and len(before.steps) == 2):
                return Finding(Trouble.WEAR, "The cells have worn out")
        return self._stuck_value(after)

    def _critical_nodes(self) -> Mask:
        """Mark the extremes and the saddles."""
        layout, own = self._body.layout, self._values[self._body.layout.cell_nodes]
        higher = layout.to_nodes((own.max(axis=1, keepdims=True) > own).astype(float))
        lower = layout.to_nodes((own.min(axis=1, keepdims=True) < own).astype(float))
        critical = (higher == 0) | (lower == 0)
        if layout.dim == 2:
            # Going round a saddle, the value passes the saddle's own four times.
            passes = (np.roll(own, 1, axis=1) > own) != (np.roll(own, 2, axis=1) > own)
            critical |= layout.to_nodes(passes.astype(float)) >= 4
        return critical

    def _stuck_value(self, state: State) -> Finding | None:
        """Look for a value without slope that the equation would change."""
        equation, layout, values = self._equation, self._body.layout, self._values
        x, limit = state.x, _SHIFT * state.resolution.tolerance if self._may_hold else _GROSS_SHIFT
        graph, (low, high) = Graph(layout, x), self._body.profile.bounds
        pull = layout.summed(graph.gain(graph.weights * graph.rise(values))) / graph.volumes
        force = equation.epsilon**2 * pull - equation.well_slope(values)
        shifts = np.abs(force) / equation.stiffness(low, high) * (equation.mobility(values) > 0)
        wrong = self._stuck & (shifts > limit * (high - low))
        found = all_rows(layout.comm, np.column_stack([shifts, values, x])[wrong])
        if not len(found):
            return None
        _, value, *place = found[found[:, 0].argmax()]
        message = (
            f"The extreme or saddle of {value:.3g} at {format_point(place)} has to change, but a "
            "moving mesh carries its values unchanged, so its result would be wrong"
        )
        return Finding(Trouble.PHASES, message)

    def _near_wall(self, state: State) -> str | None:
        """Look for an interface that its mirror image in a wall without flux attracts."""
        if not len(self._wall):
            return None
        points = all_rows(self._body.layout.comm, self._phases.interface_points(state.x))
        near = points[2 * KDTree(self._wall).query(points)[0] < self._phases.reach(state.t)]
        if not len(near):
            return None
        return f"An interface is about to vanish into the wall at {format_point(near[0])}"
